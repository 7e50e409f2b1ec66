"""What a Pyro message or a return value means to a simulator, and the refusals that go with it."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import MaskedDistribution
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from cesis_torch.model.errors import ModelError
from cesis_torch.model.maps import NoMap, find_map
from cesis_torch.model.maps.density import is_continuous, unwrap

DERIVED = "cesis_derived"
"""In ``infer``: a Delta site that is recorded as an input, though other sites decide its value."""

DRIVES = "cesis_drives"
"""In ``infer``: the derived sites that this one decides. Naming one of them names this too."""

NOISE = "cesis_noise"
"""In ``infer``: a site that is no input by default."""


def is_latent(msg: Any) -> bool:
    """Whether the site is still to be drawn, and is not a plate's own."""
    return not msg["is_observed"] and msg["value"] is None and not site_is_subsample(msg)


def distribution_of(msg: Any) -> Any:
    """The site's distribution, expanded by any sample shape that came with it."""
    d = msg["fn"]
    shape = msg["args"][0] if msg["args"] else msg["kwargs"].get("sample_shape")
    if shape and isinstance(d, torch.distributions.Distribution):
        return d.expand(torch.Size(shape) + d.batch_shape)
    return d


def is_default_input(msg: Any) -> bool:
    """Whether a latent site is continuous and has a map."""
    if msg["infer"].get(DERIVED):
        return True
    if msg["infer"].get(NOISE):
        return False
    try:
        find_map(msg["fn"])
    except NoMap:
        return False
    return is_continuous(msg["fn"])


def check_unconditioned(msg: Any) -> None:
    """Refuse an observed site, unless it only records a value, as ``pyro.deterministic`` does."""
    d, core = msg["fn"], unwrap(msg["fn"])
    hidden = msg["mask"] is False or (isinstance(d, MaskedDistribution) and d._mask is False)
    if hidden or only_records(d, msg["value"]):
        return
    what = "is a pyro.factor" if isinstance(core, dist.Unit) else "is observed"
    raise ModelError(
        f"The site {msg['name']!r} {what}. Data and factors do not condition a forward run, so the "
        "answer would be the probability under the prior. For the one under the posterior, fit the "
        "model and study cesis_torch.posterior_predictive(model, guide=guide), which replays the "
        "fitted guide, or posterior_predictive(model, samples=mcmc.get_samples()). For the prior, "
        "pass obs=None. To fix a site at a value, use a constant or poutine.do."
    )


def only_records(d: Any, value: Tensor) -> bool:
    """Whether observing ``value`` says nothing, because ``d`` is a point mass at it."""
    delta = unwrap(d)
    if not isinstance(delta, dist.Delta):
        return False
    if isinstance(d, MaskedDistribution) and d._mask is False:
        return True
    differs = (delta.v != value) & ~delta.v.isnan()
    return not differs.any() and not delta.log_density.any()


def check_callable(msg: Any) -> None:
    if not callable(msg["fn"]):
        raise ModelError(
            f"The site {msg['name']!r} was given a {type(msg['fn']).__name__} that Pyro cannot "
            "call. Take distributions from pyro.distributions, not from torch.distributions."
        )


def read_output(value: Any, name: str | None, rows: int | None) -> Tensor:
    """The output as a float64 vector, an entry a run. ``rows`` is None for a plain call."""
    what = "The model's return value" if name is None else f"The output {name!r}"
    if value is None:
        raise ModelError(
            "The model returned None, so there is no output. Return one number a run, or name the "
            "site that holds it with output=."
        )
    output = _as_tensor(value)
    if output is None or output.is_complex():
        kind = type(value).__name__ if output is None else "complex number"
        raise ModelError(
            f"{what} is a {kind}, but the output must be one real number a run. Return that number "
            "alone, or record it with pyro.deterministic and name it with output=."
        )
    shape = tuple(output.shape)
    if rows is None and output.numel() != 1:
        raise ModelError(
            f"{what} has shape {shape}, but the output must be a scalar: one number a run. "
            "Reduce it to the quantity that decides failure, such as its maximum."
        )
    if rows is not None and (output.numel() != rows or (rows > 1 and rows not in shape)):
        raise ModelError(
            f"{what} has shape {shape} for {rows} runs at once, but the output must be a scalar a "
            "run. Runs are stacked on the left: index with x[..., 0], reduce with x.sum(-1), and "
            "reduce over a plate with keepdim=True. Or pass vectorized=False."
        )
    return output.reshape(-1).to(torch.float64, copy=True)


def _as_tensor(value: Any) -> Tensor | None:
    if isinstance(value, Tensor):
        return value
    if isinstance(value, numbers.Real | np.bool_):
        return torch.tensor(float(value), dtype=torch.float64, device="cpu")
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return torch.from_numpy(np.ma.filled(value.astype(np.float64, order="C"), np.nan))
    return None
