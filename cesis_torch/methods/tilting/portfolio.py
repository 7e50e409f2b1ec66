"""The components of all fits as one mixture, with mixing weights that follow their success."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from cesis_torch.methods.missing_mass import MissingMass
from cesis_torch.methods.shares import fitted_shares
from cesis_torch.methods.tilting.elite import Elite
from cesis_torch.methods.tilting.history import Family, History, Table
from cesis_torch.methods.tilting.roles import LOOKING, UNGUIDED, Role
from cesis_torch.mixtures.categorical import CategoricalMixture
from cesis_torch.mixtures.tilt import Kind, Network, Tilt
from cesis_torch.mixtures.tilted_laws import LARGEST_TILT, LEAST_FLATTENED

MOST_SHOWN = 2**18  # Numbers in a proposal that is also given as a distribution.
MOST_FIXED = 0.85  # All fixed shares together, so that the fits still get runs to be judged by.


class Component(NamedTuple):
    """``share`` is relative to the others of its part. See ``Tilt`` for the rest."""

    share: float
    table: Table | None = None
    flattening: float = 0.0
    gain: float = 0.0


class Part(NamedTuple):
    """The components of one role, with any sign of missing mass that their fit came across.

    Attributes:
        share: Of the round, if it is fixed. The parts with None share out the rest by success.
        networks: Those that the components follow.
        pieces: A max-affine fit's parameters, from which the next round's starts.
        explained: Flags of the runs that hold one of its rules.
    """

    role: Role
    components: list[Component]
    share: float | None = None
    missing: MissingMass = MissingMass()
    networks: Mapping[Kind, Network] = {}
    pieces: np.ndarray | None = None
    explained: np.ndarray | None = None


class LastRound(NamedTuple):
    """What the last round drew from, with the role of each component. See ``Part.pieces``."""

    tilt: Tilt
    roles: np.ndarray
    pieces: np.ndarray

    def share_of(self, role: Role) -> float:
        """Among the fits."""
        fitted = self.tilt.shares * ~np.isin(self.roles, [Role.PRIOR, *LOOKING])
        return float(fitted[self.roles == role].sum() / max(fitted.sum(), 1e-300))


def with_shares(parts: Sequence[Part], elite: Elite, last: LastRound, number: int) -> list[Part]:
    """The parts, each with a share of the round. ``number`` is that of the last round."""
    fixed = [part for part in parts if part.components and part.share is not None]
    fits = [part for part in parts if part.components and part.share is None]
    asked = np.array([part.share for part in fixed])
    given = asked * min(1.0, MOST_FIXED / asked.sum())

    weights = elite.weights * (elite.runs.round == number)
    members = np.array([elite.runs.role == part.role for part in fits]).reshape(-1, len(weights))
    fitted = fitted_shares(np.array([last.share_of(part.role) for part in fits]), members, weights)
    shares = np.r_[given, (1 - given.sum()) * fitted].tolist()
    idle = [part._replace(share=0.0) for part in parts if not part.components]
    return [p._replace(share=share) for p, share in zip(fixed + fits, shares, strict=True)] + idle


def assemble(parts: Sequence[Part], families: list[Family]) -> tuple[dict, np.ndarray]:
    """The fields of a ``Tilt`` that describe its components, and the role of each."""
    components = [c for part in parts for c in part.components]
    roles = np.array([part.role for part in parts for _ in part.components])
    own = [np.array([c.share for c in part.components]) for part in parts]
    weights = np.concatenate([p.share * w / w.sum() for p, w in zip(parts, own, strict=True)])
    distinct = {id(c.table): c.table or {} for c in components}
    numbers = {key: number for number, key in enumerate(distinct)}
    fields = {
        "shares": weights / weights.sum(),
        "flattening": np.array([c.flattening for c in components]),
        "gains": np.array([c.gain for c in components]),
        "table_of": np.array([numbers[id(c.table)] for c in components]),
        "fitted": ~np.isin(roles, [Role.PRIOR, *LOOKING]),
        "exploring": np.isin(roles, UNGUIDED) & np.array([c.table is None for c in components]),
        "networks": {kind: each for part in parts for kind, each in part.networks.items()},
        "tables": {f.kind: _stacked(f, list(distinct.values())) for f in families},
    }
    return fields, roles


def _stacked(f: Family, tables: list[Table]) -> np.ndarray:
    """One family's ``Tilt.tables``. In float16, since any ``θ`` is valid, and they can be large."""
    stack: np.ndarray = np.zeros((len(tables), f.slots, f.width), np.float32)
    for row, table in zip(stack, tables, strict=True):
        if f.kind in table:
            row[:] = table[f.kind]
    stack = stack.reshape(len(tables), -1, f.kind.size, f.width)
    if (stack == stack[:, :1]).all():
        stack = stack[:, :1]
    return (stack[:, :, :1] if (stack == stack[:, :, :1]).all() else stack).astype(np.float16)


def as_distribution(
    tilt: Tilt, history: History, device: torch.device
) -> CategoricalMixture | None:
    """The tilt over the flattened inputs, if those are always the same categorical variables."""
    families = {f.kind: f for f in history.families if f.is_fixed}
    size = sum(step.size for step in tilt.steps)
    if tilt.networks or size != history.draws or any(s.kind not in families for s in tilt.steps):
        return None
    shape = len(tilt.shares), size, max(kind.categories for kind in families)
    if np.prod(shape) > MOST_SHOWN:
        return None
    probs, chance, start = np.zeros(shape), tilt.flattening[:, None, None], 0
    for step in tilt.steps:
        f, table = families[step.kind], tilt.tables[step.kind]
        site = tilt.places[step][1] * (f.sites > 1)
        assert f.prior is not None
        prior = f.prior[site * step.size :][: step.size]
        theta = table[tilt.table_of, site % table.shape[1]].astype(float)
        q, flat = prior * np.exp(theta.clip(-LARGEST_TILT, LARGEST_TILT)), prior > LEAST_FLATTENED
        q = (1 - chance) * q / q.sum(2, keepdims=True) + chance * flat / flat.sum(1, keepdims=True)
        probs[:, start : (start := start + step.size), : step.categories] = q
    logits = torch.tensor(np.log(tilt.shares), device=device)
    return CategoricalMixture(logits, torch.tensor(probs, device=device))
