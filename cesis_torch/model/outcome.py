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
from cesis_torch.model.outputs import precision_of
from cesis_torch.model.seeding import run_seed, start_run

_OUT_OF_MEMORY = (MemoryError, torch.OutOfMemoryError)


@dataclass(frozen=True)
class Outcome:
    """The result of ``n`` runs. Tensors are float64, on the device of the points.

    Attributes:
        values: ``(n, width)``, the inputs as the model got them. NaN where a run broke first.
        outputs: ``(n,)``, NaN for a run that raised.
        log_ratios: ``(n,)``, or None if all are zero. They add to the log weights.
        gradients: ``(n, dimension)``, zero for a broken run, or None if not asked for.
        precisions: ``(n,)``, the dtype that each output had.
        errors: An entry for each NaN output, in order.
        repeats: The rows of vectorized calls that raised, each of which was then run alone.
    """

    values: Tensor
    outputs: Tensor
    log_ratios: Tensor | None = None
    gradients: Tensor | None = None
    precisions: Tensor | None = None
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
            torch.cat([p.precisions for p in parts if p.precisions is not None]),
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
    """Keeps the noise that it draws, and reuses any that a larger call drew before it raised."""

    def __init__(
        self, runner: Runner, points: Tensor, noise: Mapping[tuple[str, int], Tensor]
    ) -> None:
        super().__init__(runner.program, runner.layout, points, runner.space)
        self.noise = dict(noise)
        self._visits: dict[str, int] = {}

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
        return self._call(Run(self.program, self.layout, self._leaf(point), self.space))[0]

    def piece(self, points: Tensor, seed: int) -> Outcome:
        """Rows at once. If the call raises, each row is run alone to find those at fault.

        Rows keep their noise. With fresh noise, a crash that noise caused would simply vanish.
        """
        start_run(seed)
        call = _Replay(self, self._leaf(points), {})
        outcome, error = self._call(call)
        if error is None or len(points) == 1:
            return outcome
        traceback.clear_frames(error.__traceback__)  # They hold the memory of the whole call.
        parts, found = [], isinstance(error, _OUT_OF_MEMORY)
        for row, point in enumerate(points.split(1)):
            start_run(run_seed(seed, row))
            noise = {key: value[row : row + 1] for key, value in call.noise.items()}
            part, raised = self._call(_Replay(self, self._leaf(point), noise))
            parts.append(part)
            found = found or raised is not None
        if not found:
            raise ModelError(
                f"A vectorized call raised ({type(error).__name__}: {error}), but none of its rows "
                "does so again, so the run at fault cannot be found. Draw all noise with "
                "pyro.sample, or give NaN for a broken row, or pass vectorized=False."
            ) from error
        return replace(Outcome.join(parts), repeats=len(points))

    def _leaf(self, points: Tensor) -> Tensor:
        return points.detach().requires_grad_() if self.gradients else points

    def _call(self, call: Run) -> tuple[Outcome, Exception | None]:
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

        gradients = self._gradients(outputs, points).reshape(rows, -1) if self.gradients else None
        log_ratios = call.log_ratio
        if log_ratios is None and self.layout.weighted and self.space == "normal":
            log_ratios = points.new_zeros(rows)
        values = call.values().reshape(rows, -1)
        errors: tuple[RunError, ...] = ()
        if math.isnan(outputs.item()) if rows == 1 else error is None and outputs.isnan().any():
            errors = _errors(outputs, error)
        log_ratios = None if log_ratios is None else log_ratios.reshape(rows)
        precisions = torch.full_like(outputs, precision_of(outputs), dtype=torch.uint8)
        outputs = outputs.detach().double()
        return Outcome(values, outputs, log_ratios, gradients, precisions, errors), error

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


def _errors(outputs: Tensor, error: Exception | None) -> tuple[RunError, ...]:
    summary, text = "the output is NaN", ""
    if error is not None:
        summary = f"{type(error).__name__}: {error}"
        text = "".join(traceback.format_exception(error))
    return tuple(RunError(row, summary, text) for row in outputs.isnan().nonzero()[:, 0].tolist())


def _no_gradient(reason: str) -> ModelError:
    return ModelError(
        f"gradients=True, but the output has no gradient: {reason}. Keep the path from the inputs "
        "to the output in torch, without .item(), NumPy or a comparison, or pass gradients=False."
    )
