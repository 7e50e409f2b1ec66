"""A tilt that depends on the state: a small network, by weighted maximum likelihood.

The best proposal of a Markov chain is its law given failure, which is Markov in the same state
(Doob's h-transform). So one network serves every way of failing, where tables need a mixture.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from cesis_torch.methods.tilting.elite import Elite
from cesis_torch.methods.tilting.history import Family
from cesis_torch.mixtures.tilt import Network

UNITS = 32
STEPS, BATCH, RATE = 300, 1024, 0.02
DECAY = 1.0  # The precision of a normal prior on each weight.
MOST_OUTPUTS = 256


def suits_network(f: Family) -> bool:
    """Whether it is a loop's step, and narrow enough."""
    outputs = f.kind.size * f.width
    return f.sites > 1 and outputs <= MOST_OUTPUTS and f.width <= 16 and len(f.run) > 0


def fit_network(
    f: Family, elite: Elite, start: Network | None, rng: np.random.Generator
) -> Network:
    weights = elite.weights[f.run]
    network = _initial(f, weights, rng) if start is None else _recentred(start, f, weights)
    standard = np.fmax(np.fmin((f.features - network.centre) / network.scale, 6.0), -6.0)
    x, value = _tensor(standard), torch.as_tensor(f.value, device="cpu")
    element = torch.as_tensor(f.slot % f.kind.size, device="cpu")
    if f.prior is not None:
        log_chances = _tensor(
            np.log((f.prior[f.slot] if f.chances is None else f.chances) + 1e-300)
        )
    parameters = [_tensor(array).requires_grad_() for array in network[2:]]
    inner, inner_bias, outer, outer_bias = parameters
    optimiser = torch.optim.Adam(parameters, RATE, betas=(0.9, 0.99), foreach=True)
    batches = torch.as_tensor(rng.choice(len(x), (STEPS, BATCH), p=weights / weights.sum()))
    everyone = torch.arange(BATCH, device="cpu")
    with torch.enable_grad():
        for step, rows in enumerate(batches):
            hidden = torch.addmm(inner_bias, x[rows], inner).tanh()
            theta = torch.addmm(outer_bias, hidden, outer)
            if f.kind.size > 1:
                theta = theta.view(BATCH, f.kind.size, -1)[everyone, element[rows]]
            if f.prior is None:
                loss = 0.5 * (theta[:, 0] - value[rows]).square().mean()
            else:
                loss = torch.nn.functional.cross_entropy(theta + log_chances[rows], value[rows])
            size = inner.square().sum() + 4 * outer.square().sum()
            optimiser.zero_grad()
            (loss + 0.5 * DECAY * size / weights.sum()).backward()
            optimiser.param_groups[0]["lr"] = RATE * (1 - step / STEPS)
            optimiser.step()
    return Network(*network[:2], *(p.detach().double().numpy() for p in parameters))


def _tensor(array: np.ndarray) -> Tensor:
    return torch.tensor(array, dtype=torch.float32, device="cpu")


def _moments(f: Family, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = np.isfinite(f.features)
    shares = weights[:, None] * known / np.maximum(weights @ known, 1e-300)
    features = np.where(known, f.features, 0).astype(np.float64)
    centre = (shares * features).sum(0)
    scale = np.sqrt((shares * (features - centre) ** 2).sum(0))
    return centre, np.where(scale > 1e-6 * abs(centre), scale, 1.0)


def _initial(f: Family, weights: np.ndarray, rng: np.random.Generator) -> Network:
    width, outputs = f.features.shape[1], f.kind.size * f.width
    inner = rng.normal(size=(width, UNITS)) / np.sqrt(width)
    zeros = np.zeros((UNITS, outputs))
    return Network(*_moments(f, weights), inner, rng.normal(size=UNITS), zeros, zeros[0])


def _recentred(network: Network, f: Family, weights: np.ndarray) -> Network:
    """The same function, on features that are standardised for today's runs."""
    centre, scale = _moments(f, weights)
    bias = network.inner_bias + (centre - network.centre) / network.scale @ network.inner
    inner = network.inner * (scale / network.scale)[:, None]
    return network._replace(centre=centre, scale=scale, inner=inner, inner_bias=bias)
