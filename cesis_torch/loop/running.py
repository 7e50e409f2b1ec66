"""Drives a loop to its end by running the model, and explains any stop on the way."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from cesis_torch.estimation.records import Round
from cesis_torch.loop.advice import with_advice, with_idle_workers
from cesis_torch.loop.errors import SimulationError
from cesis_torch.loop.loop import Loop
from cesis_torch.loop.progress import progress_bar, show_round
from cesis_torch.methods.adaptive import Adaptive
from cesis_torch.model.errors import RunError
from cesis_torch.model.noise import copied_noise
from cesis_torch.model.noise.seeding import run_seed
from cesis_torch.model.outcome import Outcome
from cesis_torch.model.spaces.late_sites import settled
from cesis_torch.storage.open_round import OpenRound
from cesis_torch.workers.dispatch import Dispatcher, run_here
from cesis_torch.workers.pools import Pool
from cesis_torch.workers.tasks import Job, Piece, piece_with

SHOWN_VALUES, SHOWN_SITES = 12, 30
UNKNOWN_CAUSE = "it raised or gave NaN"


def run_to_end(loop: Loop, pool: Pool | None, show_progress: bool) -> None:
    """Call inside a session of the loop."""
    if loop.done:
        return
    errors: list[RunError] = []

    def deliver(current: OpenRound, finished: list[Outcome]) -> None:
        # A vectorized piece is done again whole, but a run that is stored is never replaced.
        fresh = [o.select(current.outstanding(loop.settings.on_error, o.ids)) for o in finished]
        if fresh := [outcome for outcome in fresh if len(outcome)]:
            loop.add(fresh)
            bar.update(sum(map(len, fresh)))
        for outcome in fresh if loop.settings.on_error == "raise" else ():
            broken = outcome.ids[outcome.runs.broken.numpy()][:1].tolist()
            errors.extend(outcome.errors or [RunError(run, UNKNOWN_CAUSE) for run in broken])

    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar(loop.settings.budget, loop.spent, show_progress))
        stack.enter_context(_watching_the_model(loop))
        bundle = loop.journal is None  # A checkpoint gets each run as it finishes.
        run: Callable[..., None] = partial(run_here, loop.simulator, bundle=bundle)
        if pool is not None:
            # Where runs alter the model, a worker's copy may differ from the caller's.
            drift = loop.record.fingerprint.drift if loop.record.fingerprint else ()
            unchecked = {"model", "args", "kwargs"} if loop.same_model else drift
            warn = partial(_warn_of_copies, loop)
            dispatcher = Dispatcher(loop.simulator, pool, unchecked, warn, bundle=bundle)
            run = stack.enter_context(dispatcher).run
        if loop.resumed or (pool is not None and not pool.shares_memory):
            _warn_of_copies(loop, loop.record.layout.unseeded)
        watch = loop.resumed and (pool is None or pool.shares_memory)
        while not loop.done:
            current = loop.current()
            show_round(bar, loop.record, current.plan)
            if pool is not None and isinstance(loop.settings.method, Adaptive):
                loop.amend(notes=with_idle_workers(loop.record, len(current.plan), pool.workers()))
            job = Job.of(current.plan, loop.record)
            with loop.simulator.watching_noise(watch):
                run(job, _pieces(loop, current), partial(deliver, current))
            _warn_of_copies(loop, loop.simulator.unseeded if watch else ())
            layout, rounds = settled(loop.record.layout, loop.record.rounds)
            loop.amend(layout=layout, rounds=rounds)
            loop.simulator.feed(job.space).release()
            if errors:
                raise broken_run(loop, current, min(errors, key=lambda error: error.run))
            if loop.open is current:
                loop.add([])  # Ctrl-C fell between its last run and its closing.
        show_round(bar, loop.record)
    if isinstance(loop.settings.method, Adaptive):  # No other method gains by naming them.
        loop.amend(notes=with_advice(loop.record))


@contextmanager
def _watching_the_model(loop: Loop) -> Iterator[None]:
    """Keep track of what runs do to the model itself, so that it is not taken for an edit."""
    before = loop.simulator.latest_reach()  # The session began by comparing it.
    try:
        yield
    finally:
        after, record = loop.simulator.reach(), loop.record
        if record.fingerprint is not None:
            loop.amend(fingerprint=record.fingerprint.after_runs(before.digests, after.digests))
        unseeded = record.layout.unseeded or loop.simulator.unseeded
        if unseeded != record.layout.unseeded:  # For whichever process goes on with the study.
            loop.amend(layout=replace(record.layout, unseeded=unseeded))


def _warn_of_copies(loop: Loop, sources: Sequence[str]) -> None:
    if sources:
        loop.amend(
            notes=tuple(dict.fromkeys([*loop.record.notes, *copied_noise.notes_on(sources)]))
        )


def broken_run(loop: Loop, current: OpenRound, cause: RunError) -> SimulationError:
    """The error for a run that broke under ``on_error="raise"``."""
    simulator, run = loop.simulator, cause.run
    alone = simulator.inputs_only or loop.one_row_a_call
    start = run if alone else piece_with(simulator, current.plan, current.first_run, run).first_run
    seed = run_seed(loop.record.settings["seed"], start)
    alone_run = Round(current.plan, run, current.outcome(np.array([run])).runs)
    layout, (alone_run,) = settled(simulator.layout, [alone_run])
    inputs = layout.unflatten(alone_run.values[0])
    shown = ", ".join(
        f"{name}={_exactly(value)}" for name, value in [*inputs.items()][:SHOWN_SITES]
    )
    shown += " and more, in error.inputs" * (len(inputs) > SHOWN_SITES)
    remedy = "Repeat it with repeat_run(model, error.inputs, error.seed). Then mend the model,"
    if simulator.inputs_only:
        remedy = "Tell its output again when you have one,"
    error = SimulationError(
        f"Run {run} broke: {cause.exception}\nIts seed was {seed} and its inputs were {shown}. "
        f"{remedy} or count such runs with on_error='failure' or on_error='safe'.",
        run,
        seed,
        inputs,
    )
    if cause.traceback:
        error.__cause__ = _RunTraceback(f"\n{cause.traceback.rstrip()}")
    return error


class _RunTraceback(Exception):
    """Shows a run's own traceback, which may come from another process, above the error."""


def _pieces(loop: Loop, current: OpenRound) -> Iterator[Piece]:
    points = current.plan.points.numpy(force=True)
    outstanding = current.outstanding(loop.settings.on_error)
    if loop.one_row_a_call:
        return (
            Piece(current.first_run + int(row), points[row : row + 1])
            for row in np.flatnonzero(outstanding)
        )
    pieces = loop.simulator.pieces(len(points), gradients=current.plan.wants_gradients)
    spans = (slice(piece.start, piece.stop) for piece in pieces)
    return (
        Piece(current.first_run + span.start, points[span])
        for span in spans
        if outstanding[span].any()
    )


def _exactly(value: Tensor) -> str:
    if value.numel() > SHOWN_VALUES:
        return f"<shape {tuple(value.shape)}, in error.inputs>"
    return repr(value.tolist())
