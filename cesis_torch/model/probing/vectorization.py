"""The check that the rows of a vectorized call are separate runs.

One row is held at the values of an earlier call, site by site. If what it sees changes with the
other rows, they mix. If a draw takes no more from its generator for more rows, they share it.
"""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from pyro.distributions import Delta
from torch import Tensor

from cesis_torch.model.calls.handlers import GivenInputs
from cesis_torch.model.calls.layout import Layout
from cesis_torch.model.errors import ModelError, misshapen_site
from cesis_torch.model.maps import log_density
from cesis_torch.model.noise.seeding import (
    other_states,
    run_seed,
    start_run,
    torch_aside,
    torch_state,
)
from cesis_torch.model.probing.discovery import Discovery
from cesis_torch.model.probing.torch_watch import Memory, Watch

ROWS = 4
_HELD = 1  # Not at an end, so that running sums show, and not in the middle, so that flips do.
_MORE_ROWS, _MANY_ROWS, _CONFIRMATIONS = 7, 32, 5
_REMEDY = "or pass vectorized=False."


class _Held(GivenInputs):
    """Gives one row, or all of them, the values of an earlier call, and scores that row."""

    def __init__(self, check: Check, points: Tensor, watch: Watch, *, twins: bool) -> None:
        super().__init__(check.bound, check.layout, points, "normal")
        self.twins, self.watch = twins, watch
        self.scores: list[tuple[str, float]] = []
        self._earlier: dict[str, list[Tensor]] = {}
        for name, value in reversed(check.latent):
            self._earlier.setdefault(name, []).append(value)

    def draw(self, msg: Any) -> None:
        self.watch.paused = True
        try:
            self._hold(msg)
        finally:
            self.watch.paused = False

    def _hold(self, msg: Any) -> None:
        super().draw(msg)
        name, d = msg["name"], msg["fn"]
        if not isinstance(d, torch.distributions.Distribution):
            return
        if msg["value"] is None:
            # Samplers that reject would shift the stream under any later draw.
            # And the same draw at every step might never end a loop.
            is_new = not self._earlier.get(name)
            with torch_aside(torch.initial_seed() + len(self.names) + 1 if is_new else None):
                msg["value"] = msg["fn"](*msg["args"], **msg["kwargs"]).clone()
        value = msg["value"]
        if self.watch.memory is not None:
            self.watch.memory.add(2 * value.nbytes)  # A run keeps a copy of each site's value.
        if not self._earlier.get(name):
            return
        earlier = self._earlier[name].pop()
        if value.shape[:1] != (self.rows,) or value[0].numel() != earlier.numel():
            padding = (1,) * (self.nesting + len(d.event_shape) - earlier.dim())
            raise misshapen_site(
                name, tuple(value.shape), (len(self.points), *padding, *earlier.shape)
            )
        value[slice(None) if self.twins else _HELD] = earlier.reshape(value.shape[1:])
        self.scores.append((f"the distribution of the site {name!r}", _score(d, value)))

    def _pyro_param(self, msg: Any) -> None:
        # In pyro.param("w", torch.randn(3)) the draw is made at every call, and not used.
        initial = msg["args"][1] if len(msg["args"]) > 1 else None
        draws = self.watch.draws
        if isinstance(initial, Tensor) and draws and draws[-1][1] == initial.numel():
            draws.pop()


def _score(d: Any, value: Tensor) -> float:
    """A number that changes with the held row's parameters."""
    if isinstance(d, Delta):
        return float(d.v[_HELD].double().sum())
    try:
        return float(log_density(d, value)[_HELD].sum())
    except (NotImplementedError, ValueError):
        return math.nan


@dataclass
class _Trial:
    outputs: Tensor
    seen: dict[tuple[int, str], float]
    used: dict[Hashable, Any]
    states: tuple[Any, ...]
    is_verdict: bool
    first_output: int

    @property
    def tied(self) -> bool:
        return _same(self.outputs, self.outputs[:1].expand_as(self.outputs))

    def in_step_with(self, other: _Trial) -> bool:
        """Whether both took as much from the generators, as a sampler that rejects may not."""
        return self.states == other.states


def _same(a: Tensor, b: Tensor) -> bool:
    return torch.allclose(a, b, rtol=1e-6, atol=0.0, equal_nan=True)


def _first_difference(a: _Trial, b: _Trial) -> str | None:
    """What the held row saw differently, beyond the tolerance of an iterative solver."""
    spreads = (b.outputs - b.outputs[_HELD]).abs().nan_to_num(0, 0).amax(0).tolist()
    for key, one in a.seen.items():
        other = b.seen.get(key, one)
        if one == other or (math.isnan(one) and math.isnan(other)):
            continue
        scale = max(abs(one), 1.0)
        if key[1] == "the output":
            scale = min(abs(one), spreads[(key[0] - a.first_output) % len(spreads)])
        if not abs(one - other) <= 1e-4 * scale + 1e-6 * abs(one) or math.isinf(one):
            return key[1]
    return None


class Check:
    """Checks a model against one run that did not raise.

    ``spend`` is told the rows of each call before it is made.
    """

    def __init__(
        self, earlier: Discovery, layout: Layout, seed: int, spend: Callable[[int], None]
    ) -> None:
        self.bound, self.layout, self.latent = earlier.bound, layout, earlier.latent
        self.point = torch.cat(
            [torch.empty(0, dtype=torch.float64, device="cpu"), *earlier.coordinates]
        )
        self.seed, self.spend, self._calls = seed, spend, 0
        self._generator = torch.Generator().manual_seed(seed)
        self._memory, self._watching = Memory(ROWS), True

    def run(self) -> Memory:
        """Refuse the model, or return the memory that a call takes."""
        twins = self._first_twins()
        self._check_shared_draws(twins)
        self._watching = twins.is_verdict  # The rest needs nothing else that a watch sees.
        for side in (1.0, -1.0):
            noise = torch.rand(
                ROWS,
                self.layout.dimension,
                generator=self._generator,
                dtype=torch.float64,
                device="cpu",
            )
            self._check_mixing(twins, self.point + side * (1.0 + noise))
        return self._memory

    def _trial(self, rows: int, others: Tensor | None = None, stream: int = 0) -> _Trial:
        """One call, whose rows are twins of the held run unless ``others`` gives their points."""
        self.spend(rows)
        self._calls += 1
        points = self.point.expand(rows, -1) if others is None else others
        start_run(run_seed(self.seed, stream), announced=run_seed(self.seed + 1, self._calls))
        watch = Watch(rows, self._memory if self._calls == 1 else None)
        call = _Held(self, points.to(self.layout.device), watch, twins=others is None)
        before = other_states()
        with watch if self._watching else nullcontext():
            returned = call.execute()
        for name, terms in call.likelihoods:
            call.scores.append((f"the likelihood of the site {name!r}", float(terms[_HELD])))
        outputs = call.output(returned).double().reshape(rows, -1)
        seen = [*call.scores, *(("the output", y) for y in outputs[_HELD].tolist())]
        is_verdict = returned is not None and returned is watch.verdict
        if is_verdict:
            # A pass or fail hides what it was made from, so look at the two sides as well.
            seen += [("the output", float(side.reshape(-1)[_HELD])) for side in watch.compared]
        after = other_states()
        used = {name: state for name, state in after.items() if state != before[name]}
        if watch.unseen is not None:
            used["torch"] = watch.unseen
        counts: Counter[Hashable] = Counter()
        for lines, variates in watch.draws:
            counts[lines] += variates
        numbered = {(i, what): number for i, (what, number) in enumerate(seen)}
        states = after, torch_state()
        return _Trial(outputs, numbered, {**used, **counts}, states, is_verdict, len(call.scores))

    def _try(self, rows: int, others: Tensor | None = None, stream: int = 0) -> _Trial | None:
        try:
            return self._trial(rows, others, stream)
        except ModelError:
            raise
        except Exception:
            return None  # The simulator crashed at these inputs, which is not the check's concern.

    def _first_twins(self) -> _Trial:
        try:
            return self._trial(ROWS)
        except ModelError:
            raise
        except Exception as error:
            raise ModelError(
                f"The model runs alone but not with vectorized=True ({type(error).__name__}: "
                f"{error}). Runs are stacked on the left, so use torch.where for `if`, torch "
                f"functions for .item() and math, and x[..., 0] for x[0]; {_REMEDY}"
            ) from error

    def _check_shared_draws(self, twins: _Trial) -> None:
        more = self._try(_MORE_ROWS) if twins.used else None
        if more is None:
            return
        shared = [source for source, used in twins.used.items() if more.used.get(source) == used]
        # If twins differ and nothing else explains it, the one draw seeded a generator of its own.
        seeded = len(shared) == len(twins.used) and not (twins.tied and more.tied)
        if shared and not seeded:
            raise _shared_noise(_describe(shared[0]))

    def _check_mixing(self, twins: _Trial, others: Tensor) -> None:
        mixed = self._try(ROWS, others)
        changed = None if mixed is None else _first_difference(twins, mixed)
        if mixed is None or changed is None or not mixed.in_step_with(twins):
            return
        # Noise that the check cannot hold still would look the same, so rule that out first.
        for stream in range(_CONFIRMATIONS):
            first = twins if stream == 0 else self._try(ROWS, None, stream)
            again = self._try(ROWS, None, stream)
            if first is None or again is None:
                return
            if not _same(first.outputs, again.outputs) or _first_difference(first, again):
                self._check_private_generator(first, again)
                return
            other = self._try(ROWS, others, stream)
            if (
                other is None
                or not other.in_step_with(first)
                or not _first_difference(first, other)
            ):
                return
        raise ModelError(
            f"With vectorized=True the rows mix: {changed} changes in one run when only the other "
            "runs do. Runs are stacked on the left, so reduce with x.sum(-1), not x.sum(), and "
            f"index with x[..., 0], not x[0]; {_REMEDY}"
        )

    def _check_private_generator(self, first: _Trial, again: _Trial) -> None:
        if first.tied and again.tied and not _same(first.outputs, again.outputs):
            many = self._try(_MANY_ROWS)
            if many is not None and many.tied:
                raise _shared_noise("a generator of the model's own")


def _describe(source: Any) -> str:
    if isinstance(source, str):
        return source
    libraries = tuple(sys.modules[name].__path__[0] for name in ("torch", "pyro"))
    file, line, _ = next((at for at in source if not at[0].startswith(libraries)), source[0])
    return f"torch, at line {line} of {file}"


def _shared_noise(source: str) -> ModelError:
    return ModelError(
        f"With vectorized=True the rows share their noise: one draw from {source} serves every "
        "run of a call. Draw it with pyro.sample, or with the shape of the batch, as in "
        f"torch.randn_like(x); {_REMEDY}"
    )
