"""Runs of a model, plain or vectorized, and what is known of those that break."""

from __future__ import annotations

import math
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from cesis_torch.estimation.records import Space
from cesis_torch.model.errors import ModelError, RunError
from cesis_torch.model.handlers import Program, Run
from cesis_torch.model.layout import Layout
from cesis_torch.model.seeding import run_seed, start_run

_PARTS = 16
_OUT_OF_MEMORY = (MemoryError, torch.OutOfMemoryError)


@dataclass(frozen=True)
class Outcome:
    """The result of ``n`` runs. Tensors are float64, on the device of the points.

    Attributes:
        values: ``(n, width)``, the inputs as the model got them. NaN where a run broke first.
        outputs: ``(n,)``, NaN for a run that raised.
        log_ratios: ``(n,)``, or None if all are zero. They add to the log weights.
        gradients: ``(n, dimension)``, zero for a broken run, or None if not asked for.
        errors: An entry for each NaN output, in order.
        repeats: Rows of a vectorized piece that were computed again, with the same inputs and
            noise, to find which of them raised.
    """

    values: Tensor
    outputs: Tensor
    log_ratios: Tensor | None = None
    gradients: Tensor | None = None
    errors: tuple[RunError, ...] = ()
    repeats: int = 0

    @classmethod
    def join(cls, parts: Sequence[Outcome]) -> Outcome:
        """The runs of one or more outcomes, in order."""
        if len(parts) == 1:
            return parts[0]
        errors, start = [], 0
        for part in parts:
            errors += [replace(error, row=start + error.row) for error in part.errors]
            start += len(part.outputs)
        log_ratios = None
        if any(p.log_ratios is not None for p in parts):
            log_ratios = torch.cat(
                [
                    torch.zeros_like(p.outputs) if p.log_ratios is None else p.log_ratios
                    for p in parts
                ]
            )
        gradients = [p.gradients for p in parts if p.gradients is not None]
        return cls(
            torch.cat([p.values for p in parts]),
            torch.cat([p.outputs for p in parts]),
            log_ratios,
            torch.cat(gradients) if gradients else None,
            tuple(errors),
            sum(p.repeats for p in parts),
        )

    def to(self, device: torch.device) -> Outcome:
        if self.outputs.device == device:
            return self
        moved: dict[str, Any] = {
            name: value.to(device) for name, value in vars(self).items() if torch.is_tensor(value)
        }
        return replace(self, **moved)


class _Replay(Run):
    """Reuses the rows of noise that a larger call drew before it raised, and keeps its own."""

    noise: dict[tuple[str, int], Tensor]

    def recording(self, noise: Mapping[tuple[str, int], Tensor]) -> _Replay:
        self.noise, self._visits = dict(noise), dict.fromkeys((name for name, _ in noise), 0)
        return self

    def draw_noise(self, msg: Any) -> None:
        super().draw_noise(msg)
        name = msg["name"]
        key = name, self._visits.get(name, 0)
        self._visits[name] = key[1] + 1
        # Drawn in any case, so that the stream, and the graph for gradients, stay as they were.
        fresh = msg["value"] = msg["fn"](*msg["args"], **msg["kwargs"])
        if not isinstance(fresh, Tensor) or fresh.shape[:1] != (self.rows,):
            return
        if key not in self.noise or self.noise[key].shape != fresh.shape:
            self.noise[key] = fresh.detach().clone()
        elif fresh.requires_grad:
            msg["value"] = self.noise[key] + (fresh - fresh.detach())
        else:
            msg["value"] = self.noise[key].clone()


@dataclass(frozen=True)
class Runner:
    """Makes the calls. Use it only inside :func:`~cesis_torch.model.seeding.isolated`."""

    program: Program
    layout: Layout
    space: Space
    gradients: bool

    def plain(self, point: Tensor, seed: int) -> Outcome:
        start_run(seed)
        return self._call(Run(self.program, self.layout, self._leaf(point), self.space), seed)[0]

    def piece(self, points: Tensor, seed: int) -> Outcome:
        """Rows at once. If the call raises, it is split until the rows at fault stand alone."""
        start_run(seed)
        call = Run(self.program, self.layout, self._leaf(points), self.space)
        outcome, error = self._call(call, seed)
        if error is None or len(points) == 1:
            return outcome
        del call
        return _with_repeats(self._split(points, seed, seed, {})[0], len(points))

    def _split(
        self, points: Tensor, seed: int, stream: int, noise: Mapping[tuple[str, int], Tensor]
    ) -> tuple[Outcome, bool]:
        """The outcome, and whether any row raised.

        Rows keep their noise. With fresh noise, a crash that noise caused would simply vanish.
        """
        start_run(stream)
        call = _Replay(self.program, self.layout, self._leaf(points), self.space).recording(noise)
        outcome, error = self._call(call, seed)
        if error is None or len(points) == 1:
            return outcome, error is not None
        size, parts = -(-len(points) // _PARTS), []
        for start in range(0, len(points), size):
            rows = slice(start, start + size)
            theirs = {key: value[rows] for key, value in call.noise.items()}
            parts.append(self._split(points[rows], seed, run_seed(stream, start), theirs))
        if not any(raised for _, raised in parts) and not isinstance(error, _OUT_OF_MEMORY):
            raise ModelError(
                f"A vectorized call raised ({type(error).__name__}: {error}), but none of its rows "
                "does so again, so the run at fault cannot be found. Draw all noise with "
                "pyro.sample, or give NaN for a broken row, or pass vectorized=False."
            ) from error
        return _with_repeats(Outcome.join([part for part, _ in parts]), len(points)), True

    def _leaf(self, points: Tensor) -> Tensor:
        return points.detach().requires_grad_() if self.gradients else points

    def _call(self, call: Run, seed: int) -> tuple[Outcome, Exception | None]:
        """One call. If it raises with several rows, the outcome names none of them."""
        points, rows, error = call.points, call.rows or 1, None
        try:
            returned = call.execute()
        except ModelError:
            raise
        except Exception as raised:
            if self.gradients and "requires grad" in str(raised):
                raise _no_gradient(f"it leaves torch ({raised})") from raised
            error, outputs = raised, points.new_full((rows,), math.nan)
        else:
            outputs = call.output(returned).to(points.device)

        broken = outputs.isnan()
        gradients = self._gradients(outputs, points).reshape(rows, -1) if self.gradients else None
        log_ratios = call.log_ratio
        if log_ratios is None and self.layout.weighted and self.space == "normal":
            log_ratios = points.new_zeros(rows)
        values = call.values().reshape(rows, -1)
        errors: tuple[RunError, ...] = ()
        if (error is None or rows == 1) and broken.any():
            errors = self._errors(call, values, broken, error, seed)
        log_ratios = None if log_ratios is None else log_ratios.reshape(rows)
        return Outcome(values, outputs.detach(), log_ratios, gradients, errors), error

    def _gradients(self, outputs: Tensor, points: Tensor) -> Tensor:
        finite = outputs.isfinite()
        if not finite.any():
            return torch.zeros_like(points)
        if not outputs.requires_grad:
            raise _no_gradient("it is not computed from the inputs by differentiable torch code")
        try:
            (gradients,) = torch.autograd.grad(outputs[finite].sum(), points, allow_unused=True)
        except RuntimeError as error:
            raise _no_gradient(f"autograd failed ({error})") from error
        if gradients is None:
            raise _no_gradient("no differentiable path leads to it from the inputs")
        return torch.where(finite.unsqueeze(-1), gradients.nan_to_num(0, 0, 0), 0.0)

    def _errors(
        self, call: Run, values: Tensor, broken: Tensor, error: Exception | None, seed: int
    ) -> tuple[RunError, ...]:
        summary, text = "the output is NaN", ""
        if error is not None:
            summary = f"{type(error).__name__}: {error}"
            text = "".join(traceback.format_exception(error))
        rows = broken.nonzero().flatten().tolist()
        inputs = self.layout.unflatten(values[broken])
        return tuple(
            RunError(
                row, summary, text, {name: inputs[name][i].clone() for name in call.inputs}, seed
            )
            for i, row in enumerate(rows)
        )


def _with_repeats(outcome: Outcome, repeats: int) -> Outcome:
    return replace(outcome, repeats=outcome.repeats + repeats)


def _no_gradient(reason: str) -> ModelError:
    return ModelError(
        f"gradients=True, but the output has no gradient: {reason}. Keep the path from the inputs "
        "to the output in torch, without .item(), NumPy or a comparison, or pass gradients=False."
    )
