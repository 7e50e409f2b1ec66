"""Runs of a model, plain or vectorized, and what is known of those that break."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cesis_torch.estimation.event import Event, SystemEvent
from cesis_torch.estimation.runs import HasRuns, Runs
from cesis_torch.model.errors import ModelError, RunError, no_gradient
from cesis_torch.model.kept_noise import KeptNoise
from cesis_torch.model.noise.seeding import run_seed, start_run
from cesis_torch.model.probing.discrete_noise import as_column
from cesis_torch.model.spaces.feeds import Feed, Handler

MOST_PASSES = 12  # Where one call in three raises, these trace 99% of the crashes.
_OUT_OF_MEMORY = (MemoryError, torch.OutOfMemoryError)


@dataclass(frozen=True)
class Outcome(HasRuns):
    """Some runs of a study, by their numbers ``ids``, with the cause of each that broke."""

    ids: np.ndarray
    runs: Runs
    errors: tuple[RunError, ...] = ()

    @classmethod
    def join(cls, parts: Sequence[Outcome]) -> Outcome:
        ids = np.concatenate([part.ids for part in parts])
        errors = tuple(error for part in parts for error in part.errors)
        return cls(ids, Runs.join([part.runs for part in parts]), errors)

    def select(self, mask: np.ndarray) -> Outcome:
        if mask.all():
            return self
        errors = tuple(error for error in self.errors if error.run in self.ids[mask])
        return Outcome(self.ids[mask], self.runs[torch.from_numpy(mask)], errors)


@dataclass(frozen=True)
class Runner:
    """Makes the calls. Use it only inside :meth:`~cesis_torch.model.host.Host.running`."""

    feed: Feed
    gradients: bool
    event: Event | None = None

    def plain(self, point: Tensor, seed: int, run: int) -> Outcome:
        start_run(seed)
        return self._call(self._handler(point), run)[0]

    def piece(self, points: Tensor, seed: int, first_run: int) -> Outcome:
        """Rows at once. If the call raises, each row is run alone to find those at fault.

        The reruns must follow the law of the rows given that one of them raises, or a crash that
        noise caused would vanish. So they keep what noise they can, and any other is drawn anew
        for all rows until one raises. That is rejection sampling, and exact.
        """
        start_run(seed)
        kept = KeptNoise(len(points))
        outcome, error = self._call(self._handler(points, kept.note), first_run)
        if error is None or len(points) == 1:
            return outcome
        traceback.clear_frames(error.__traceback__)  # They hold the memory of the whole call.
        for done in range(0, MOST_PASSES * len(points), len(points)):
            seeds = [run_seed(seed, done + row) for row in range(len(points))]
            outcome, raised = self._one_by_one(points, kept, seeds, first_run)
            if raised or isinstance(error, _OUT_OF_MEMORY):
                # The reruns are put down to the first broken run, and lapse if that is mended.
                reruns = torch.zeros(len(points), dtype=torch.int64, device=points.device)
                blamed = outcome.errors[0].run - first_run if outcome.errors else 0
                reruns[blamed] = done + len(points)
                return replace(outcome, runs=replace(outcome.runs, reruns=reruns))
            if kept.is_all:
                break
        raise ModelError(
            f"A vectorized call raised ({type(error).__name__}: {error}), but none of its rows "
            "does so again, so the run at fault cannot be found. Draw all noise with "
            "pyro.sample, or give NaN for a broken row, or pass vectorized=False."
        ) from error

    def _one_by_one(
        self, points: Tensor, kept: KeptNoise, seeds: list[int], first_run: int
    ) -> tuple[Outcome, bool]:
        """Each row alone, and whether any of them raised."""
        parts, raised = [], False
        for row, (point, seed) in enumerate(zip(points.split(1), seeds, strict=True)):
            start_run(seed)
            with kept.replayed(row) as replay:
                part, error = self._call(self._handler(point, replay), first_run + row)
            parts.append(part)
            raised = raised or error is not None
        return Outcome.join(parts), raised

    def _handler(self, points: Tensor, on_noise: Callable[[Any], None] | None = None) -> Handler:
        call = self.feed.whole_call(points, gradients=self.gradients)
        call.on_noise, call.noise_names = on_noise, call.layout.noise_names
        call.rare_chances = []
        return call

    def _call(self, call: Handler, first_run: int) -> tuple[Outcome, Exception | None]:
        points, rows, error = call.points, call.rows or 1, None
        try:
            returned = call.execute()
        except ModelError:
            raise
        except Exception as raised:
            if self.gradients and "requires grad" in str(raised):
                raise no_gradient(f"it leaves torch ({raised})") from raised
            error, outputs = raised, points.new_full((rows, call.bound.output_count), math.nan)
        else:
            outputs = call.output(returned).to(points.device)

        ids, columns = np.arange(first_run, first_run + rows), {}
        if self.gradients:
            columns = self._differentiated(call, outputs.reshape(rows, -1), ids)
        if call.layout.noise:
            columns["noise"] = as_column(call.noise, call.layout.noise, rows, points)
        if chances := [each for each in call.rare_chances or () if each is not None]:
            columns["rare_chances"] = points.new_tensor(sum(chances))
        if call.precisions is not None:
            columns["precisions"] = points.new_tensor(call.precisions).byte().repeat(rows, 1)
        runs = replace(call.runs(outputs), **columns) if columns else call.runs(outputs)
        if call.bound.condition:
            runs = _with_likelihood(runs, call, raised=error is not None)
            outputs = runs.outputs
        # If a call of several rows raises, none of them is yet to blame.
        broken = math.isnan(outputs.item()) if outputs.numel() == 1 else outputs.isnan().any()
        blamed = broken and (rows == 1 or not error)
        errors = _errors(ids[runs.broken.numpy(force=True)], error, call) if blamed else ()
        return Outcome(ids, runs, errors), error

    def _differentiated(self, call: Handler, outputs: Tensor, ids: np.ndarray) -> dict[str, Tensor]:
        """One backward pass a call. Among several outputs a run takes the one that decides its
        system's margin, or each in turn while their scales are unknown."""
        if not isinstance(event := self.event, SystemEvent):
            return self.feed.gradients(call, outputs[:, 0], outputs[:, 0])
        margins = event.standardised(event.excess(outputs))
        chosen = event.combined(margins.detach().nan_to_num(-math.inf))[1]
        if not event.scales:
            chosen = chosen.new_tensor(ids % outputs.shape[1])
        output, margin = (each.gather(1, chosen[:, None])[:, 0] for each in (outputs, margins))
        return self.feed.gradients(call, output, margin) | {"differentiated": chosen}


def _with_likelihood(runs: Runs, call: Handler, *, raised: bool) -> Runs:
    """It is a part of the weight, and NaN if unknown. Such a run is broken."""
    total = runs.outputs.new_zeros(len(runs)) if runs.log_ratios is None else runs.log_ratios
    total = sum((terms.to(total) for _, terms in call.likelihoods), total)
    known = (total < math.inf) & (not raised)
    outputs = runs.outputs.where(known[:, None], math.nan)
    return replace(runs, outputs=outputs, log_ratios=total.where(known, math.nan))


def _errors(ids: np.ndarray, error: Exception | None, call: Handler) -> tuple[RunError, ...]:
    summary, text = "the output is NaN", ""
    for name in (name for name, terms in call.likelihoods if not (terms < math.inf).all()):
        summary = f"the likelihood of the site {name!r} is NaN or infinite (mask any missing data)"
    if error is not None:
        summary = f"{type(error).__name__}: {error}"
        text = "".join(traceback.format_exception(error))
    return tuple(RunError(run, summary, text) for run in ids.tolist())
