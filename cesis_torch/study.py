"""A study that the caller drives, by asking for runs and telling their outputs."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch

from cesis_torch.answers.reweighting import is_reweighted
from cesis_torch.estimation.event import OnError
from cesis_torch.limits import System, Tails, Thresholds, shapes
from cesis_torch.loop import progress as progress_bars
from cesis_torch.loop import running
from cesis_torch.loop.batch import Batch
from cesis_torch.loop.errors import interruption
from cesis_torch.loop.known import Known, KnownRuns
from cesis_torch.loop.loop import Loop
from cesis_torch.loop.posterior_start import PosteriorStart
from cesis_torch.loop.telling import Desk
from cesis_torch.methods.adaptive import Adaptive
from cesis_torch.methods.base import Method
from cesis_torch.model.simulator import DEFAULT_MEMORY_LIMIT, Simulator
from cesis_torch.proposals.given import Earlier, source_for
from cesis_torch.proposals.source import Source
from cesis_torch.result import Result
from cesis_torch.settings import Settings, flag, usable_device, whole_number
from cesis_torch.storage import files
from cesis_torch.storage.entries import as_path
from cesis_torch.storage.errors import CheckpointMismatchError
from cesis_torch.storage.journal import Journal
from cesis_torch.workers.pools import pool_for

CHANGEABLE = ("budget", "target_cov", "on_error", "same_model", "frozen_noise")


class Study:
    """The loop of :func:`~cesis_torch.estimate` turned inside out, for a simulator outside Python.

    The model only declares the inputs. The arguments are those of ``estimate``, without
    ``executor`` and ``progress``. With ``checkpoint``, any process on any day can make the same
    ``Study`` and go on; the file is locked only during a call.

    Args:
        inputs_only: False if the model is the simulator too, for :meth:`run`.
        expectation: Study the mean output, as :func:`~cesis_torch.expectation` does.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> from cesis_torch import Crude
        >>> def inputs():
        ...     pyro.sample("load", dist.Uniform(0.0, 1.0))
        >>> study = Study(inputs, 1.5, budget=500, method=Crude(), seed=0)
        >>> while not study.done:
        ...     batch = study.ask()
        ...     study.tell(batch, 2 * batch["load"])
        >>> result = study.result()
        >>> result.runs, abs(result.probability - 0.25) < 4 * result.std_error
        (500, True)
    """

    def __init__(
        self,
        model: Callable[..., Any],
        threshold: Thresholds | None = None,
        *,
        budget: int,
        probability: float | None = None,
        inputs: Sequence[str] | None = None,
        state: str | Sequence[str] | None = None,
        output: str | None = None,
        tail: Tails = "upper",
        system: System = "any",
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        vectorized: bool = False,
        memory_limit: int = DEFAULT_MEMORY_LIMIT,
        method: Method | None = None,
        target_cov: float | None = None,
        seed: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        same_model: bool = False,
        on_error: OnError = "raise",
        device: torch.device | str | None = None,
        frozen_noise: bool = False,
        inputs_only: bool = True,
        known_runs: Any = None,
        proposal: Any = None,
        condition: bool = False,
        posterior: Any = None,
        expectation: bool = False,
    ) -> None:
        method = Adaptive() if method is None else method
        source = _source(proposal, args, kwargs)
        proposal = source and source.description
        settings = Settings.among(locals())
        simulator = Simulator(
            model,
            inputs=inputs,
            state=settings.state,
            output=output,
            shapes=shapes(settings.threshold),
            args=args,
            kwargs=kwargs,
            vectorized=vectorized,
            memory_limit=settings.memory_limit,
            inputs_only=settings.inputs_only,
            guided=frozenset() if source is None else source.stems,
            condition=settings.condition,
        )
        path = None if checkpoint is None else as_path(checkpoint, "checkpoint")
        self._loop = Loop(
            simulator,
            settings,
            None if device is None else usable_device(device),
            None if path is None else Journal(path, patient=inputs_only),
            same_model=flag("same_model", same_model),
            known=_known(known_runs, posterior, settings),
            source=source,
        )
        self._vouched = self._loop.same_model
        self._desk = Desk(self._loop)
        self._loop.refresh()

    @classmethod
    def open(
        cls,
        path: str | os.PathLike[str],
        model: Callable[..., Any],
        *,
        method: Method | None = None,
        **changes: Any,
    ) -> Study:
        """Go on from a checkpoint or a saved result, with the settings that it holds.

        Args:
            method: Needed only for one that holds code or a distribution, which no file keeps.
            changes: The model's ``args`` and ``kwargs``, a ``device``, the ``proposal``, and what
                :meth:`run` can change.
        """
        stored = files.read(path)[0].settings
        if is_reweighted(stored):
            raise CheckpointMismatchError(
                f"{path} holds a reweighted result, to which no run can be added. Read it with "
                "Result.load, or open the study that it came from."
            )
        if stored.get("proposal") and "proposal" not in changes:
            raise ValueError(
                f"The study's proposal, {stored['proposal']}, is not kept in its file. Give it "
                "again as proposal=."
            )
        return cls(model, checkpoint=path, **vars(Settings.from_json(stored, method)) | changes)

    @property
    def done(self) -> bool:
        """Whether the budget is spent or ``target_cov`` is met."""
        self._loop.refresh()
        return self._loop.done

    def ask(self, n: int | None = None) -> Batch:
        """Runs to do, all from the round under way.

        ``ask()`` gives every run of the round that has no output yet, asked for before or not.
        ``ask(n)`` gives up to ``n`` of them that this object has not yet given out, so it is empty
        while the round waits for outputs. Both are empty once the study is done.
        """
        count = None if n is None else whole_number("n", n, 1)
        with self._loop.session():
            return self._desk.ask(count)

    def tell(self, batch: Any, outputs: Any, *, replace: bool = False) -> None:
        """Enter outputs, in any order and in any parts. To tell the same twice does no harm.

        Args:
            batch: A batch, a part of one, a single run, or run ids.
            outputs: One number for each. NaN or None marks a broken run. Several outputs come as
                a row for each run, a dict for each run, or one dict of columns.
            replace: Correct outputs that are already entered. Rounds that were planned from them
                stand, and the estimate stays unbiased.

        Raises:
            ValueError: A run is unknown, or already has another output. Nothing is entered.
            SimulationError: A run is broken and ``on_error`` is ``"raise"``. The others are
                entered, and the broken one can be asked for and told again.
        """
        with self._carried(), self._loop.session():
            self._desk.tell(batch, outputs, correct=flag("replace", replace))

    def tell_csv(
        self, path: str | os.PathLike[str], *, replace: bool = False, decimal: str | None = None
    ) -> int:
        """Enter the outputs in a sheet from :meth:`Batch.to_csv`, and return how many it has.

        An empty output is still to come, and "crashed" marks a broken run. It raises as
        :meth:`tell` does, and for a cell that is ambiguous or a sheet of another study.

        Args:
            decimal: ``"."`` or ``","``, where the sheet leaves the decimal mark in doubt.
        """
        source, correct = as_path(path, "path"), flag("replace", replace)
        with self._carried(), self._loop.session():
            return self._desk.tell_sheet(source, decimal, correct=correct)

    def run(self, *, executor: Any = None, progress: bool | None = None, **changes: Any) -> Result:
        """Run the model until the study is done. This goes on after an error or Ctrl-C too.

        Args:
            changes: New values for ``on_error``, ``target_cov``, ``same_model``, ``frozen_noise``
                or, if larger, ``budget``.
        """
        loop, pool, shown = self._loop, pool_for(executor), progress_bars.wanted(progress)
        if loop.simulator.inputs_only:
            raise RuntimeError(
                "This study's model only declares the inputs. Use ask() and tell(), or make the "
                "study with inputs_only=False."
            )
        if not changes.keys() <= set(CHANGEABLE):
            fixed = ", ".join(sorted(changes.keys() - set(CHANGEABLE)))
            raise TypeError(f"A study can change {', '.join(CHANGEABLE)}; but not {fixed}.")
        loop.same_model = flag("same_model", changes.pop("same_model", False)) or self._vouched
        self._vouched = False  # The word given at the start does not cover later changes.
        settings = dataclasses.replace(loop.settings, **changes)
        if settings.budget < loop.settings.budget:
            raise ValueError(f"The budget of {loop.settings.budget} can grow but not shrink.")
        with self._carried(), loop.session(settings):
            running.run_to_end(loop, pool, shown)
        return Result(loop.record, loop.simulator, loop.source)

    def result(self) -> Result:
        """The result of the rounds that have finished, in mid-study too."""
        self._loop.refresh()
        if not self._loop.record.rounds:
            raise RuntimeError(
                "There is no estimate until the first round has finished. "
                "Go on with run(), or tell the outputs of all the runs that ask() gives."
            )
        return Result(self._loop.record, self._loop.simulator, self._loop.source)

    def __repr__(self) -> str:
        loop = self._loop
        state = "done" if loop.done else "unfinished"
        return f"<Study, {state}: {loop.spent:,} of {loop.settings.budget:,} runs>"

    @contextmanager
    def _carried(self) -> Iterator[None]:
        """Let any exception carry the study, and say how to go on."""
        try:
            yield
        except KeyboardInterrupt as error:
            interrupt = interruption(self._way_on(), self._way_on(exiting=True))
            interrupt.study = self
            raise interrupt.with_traceback(error.__traceback__) from None
        except BaseException as error:
            with suppress(AttributeError):
                error.study = self  # type: ignore[attr-defined]
            if not self._loop.simulator.inputs_only:
                error.add_note(self._way_on())
            raise

    def _way_on(self, *, exiting: bool = False) -> str:
        loop = self._loop
        kept = f"No finished run is lost ({loop.spent:,} of {loop.settings.budget:,})."
        if not loop.finished_runs:
            kept = "No run of the study had finished."
        if loop.journal is not None and loop.journal.is_current:
            return f"{kept} Make the same call again to resume from {loop.journal.path}."
        if exiting:
            return (
                f"The study's runs ({loop.spent:,} of {loop.settings.budget:,}) end with this "
                "process. To keep them, give it a `checkpoint` that can be written."
            )
        return (
            f"{kept} The exception's attribute `study` holds the study (in a console or notebook, "
            "sys.last_value.study): study.run() resumes, and study.result() gives the estimate "
            "so far."
        )


def _known(runs: Any, posterior: Any, settings: Settings) -> Known | None:
    if posterior is not None and not settings.condition:
        raise ValueError("posterior= is a place to start for condition=True. Pass that too.")
    if runs is None:
        return None if posterior is None else PosteriorStart(posterior)
    if settings.condition or settings.expectation:
        raise ValueError("known_runs serve neither an expectation nor condition=True.")
    if not isinstance(settings.method, Adaptive):
        raise ValueError("Only Adaptive() learns from known_runs. Use it, or leave them out.")
    return KnownRuns(runs.record if isinstance(runs, Result) else runs, settings.event())


def _source(proposal: Any, args: Sequence[Any], kwargs: Mapping[str, Any] | None) -> Source | None:
    if isinstance(proposal, Result):
        guided = proposal.record.rounds[-1].plan.space == "guided"
        try:
            proposal = proposal.guide if guided else Earlier(proposal.record, proposal.reliable)
        except ValueError:
            raise ValueError(
                "The earlier result drew from a guide, which its file does not hold. Give that "
                "guide itself as proposal=."
            ) from None
    return None if proposal is None else source_for(proposal, args, kwargs or {})
