"""The one loop of a study: plan a round, collect its runs, close it, decide whether to stop."""

from __future__ import annotations

import math
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np
import torch

from cesis_torch.estimation import diagnostics, estimator
from cesis_torch.estimation.records import Event, Note, Plan, Round
from cesis_torch.execution import identity
from cesis_torch.execution.dask_noise import keep_dask_apart
from cesis_torch.execution.journal import Journal
from cesis_torch.execution.open_round import OpenRound, Runs
from cesis_torch.execution.record import StudyRecord
from cesis_torch.execution.repeats import Repeats
from cesis_torch.execution.settings import Settings
from cesis_torch.methods.base import Context
from cesis_torch.model import seeding
from cesis_torch.model.simulator import Simulator


class Loop:
    """A study's state. Change it only inside :meth:`session`, which keeps the checkpoint in step.

    Attributes:
        record: The finished rounds.
    """

    record: StudyRecord

    def __init__(
        self,
        simulator: Simulator,
        settings: Settings,
        device: torch.device | None,
        journal: Journal | None,
        *,
        same_model: bool,
    ) -> None:
        self.simulator = simulator
        self.settings = settings
        self.journal = journal
        self._device = device
        self._same_model = same_model
        self._started = False
        self._open: OpenRound | None = None

    @property
    def done(self) -> bool:
        return self.record.stop_reason != "unfinished"

    @property
    def open(self) -> OpenRound | None:
        """The round under way, if one is planned."""
        return self._open_after(self.record)

    @property
    def one_row_a_call(self) -> bool:
        """True for a vectorized model too, once it has raised: a row alone is never repeated."""
        return bool(self.record.repeats.count) or not self.simulator.vectorized

    @property
    def spent(self) -> int:
        """The runs that have finished, probes and the round under way included."""
        latest = int((~self.open.outstanding(self.settings.on_error)).sum()) if self.open else 0
        return self.record.probe_runs + self.record.round_runs + latest

    @contextmanager
    def session(self, settings: Settings | None = None) -> Iterator[None]:
        """Hold the checkpoint, starting from what other processes have added to it.

        ``settings`` may bring another budget, target or treatment of broken runs.
        """
        keep_dask_apart()
        with self.journal.held() if self.journal else nullcontext(), torch.inference_mode(False):
            self._catch_up(settings or self.settings)
            self._store()
            try:
                yield
            finally:
                self._store()

    def refresh(self) -> None:
        """Start the study, or read what other processes have added to its checkpoint."""
        # Runs that a full disk refused must not keep the user from their result.
        if not self._started or (self.journal and self.journal.is_current):
            with self.session():
                pass

    def current(self) -> OpenRound:
        """The round under way, planned now if need be. The study must not be done."""
        if self.open is None:
            self._open = OpenRound(self._plan(self.record), self.record.round_runs)
            self._store()
        assert self._open is not None
        return self._open

    def fix_inputs(self, runs: Runs) -> None:
        """Enter and store the inputs of the outstanding runs, before they are handed out."""
        assert self._open is not None
        self._open.fix_inputs(runs.select(self._open.outstanding(self.settings.on_error)))
        self._store()

    def add(self, finished: Sequence[Runs]) -> None:
        """Enter and store runs of the round under way, and close it if they are its last."""
        assert self._open is not None
        if self.journal is not None:
            self.journal.queue(len(self.record.rounds), finished)
        for runs in finished:
            self._open.add(runs)
        if self._open.is_complete(self.settings.on_error):
            self._settle(self.record)
            self._store()
        elif self.journal is not None and not self.journal.spool(finished):
            self._store()

    def _catch_up(self, settings: Settings) -> None:
        news = self.journal.news(self._device) if self.journal else None
        if self.journal and news:
            self._resume(self.journal, settings, *news)
        elif not self._started:
            self._start()
        elif settings is not self.settings:
            _check_broken(self.record, settings)
            self.settings = settings
            self._settle(self.record)

    def _start(self) -> None:
        if self.settings.seed is None:
            self.settings = replace(self.settings, seed=secrets.randbits(32))
        assert self.settings.seed is not None
        budget = self.settings.budget
        probe_runs = self.simulator.probe(self.settings.seed, budget=budget)
        if probe_runs >= budget:
            raise ValueError(f"Checking the model took the whole budget of {budget}. Raise it.")
        stored = self.settings.to_json() | identity.model_settings(self.simulator)
        layout = self.simulator.layout
        self._settle(StudyRecord(self.settings.event(), layout, (), probe_runs, "", (), stored))
        # A method that refuses the study does so now, before there is a file to remove.
        self._open = OpenRound(self._plan(self.record), 0)
        self._started = True

    def _resume(
        self,
        journal: Journal,
        settings: Settings,
        record: StudyRecord,
        open_round: OpenRound | None,
    ) -> None:
        conflicts = settings.conflicts(record.settings)
        if conflicts:
            raise identity.mismatch(journal.path, "; ".join(conflicts), "Give the same settings")
        _check_broken(record, settings)
        if not self._started:
            self.simulator.adopt(record.layout)
        notes = identity.checked_notes(
            journal.path, self.simulator, record, open_round, same_model=self._same_model
        )
        journal.accept(record, open_round)
        self.settings = replace(settings, seed=record.settings["seed"])
        stored = {**record.settings, "model": self.simulator.fingerprint()}
        self._open, self._started = open_round, True
        self._settle(replace(record, notes=notes, settings=stored))

    def _settle(self, record: StudyRecord) -> None:
        """Close a complete round, then update the threshold, the verdict and the notes."""
        settings, waiting = self.settings, self._open_after(record)
        if waiting and waiting.is_complete(settings.on_error):
            record, waiting = _closed(record, waiting), None
        event = settings.event()
        if settings.probability is not None and record.rounds:
            event = _aimed(record.rounds, event, settings.probability)
        record = replace(record, event=event, settings={**record.settings, **settings.to_json()})
        reason, verdict = _verdict(record, settings, may_stop=bool(record.rounds) and not waiting)
        standing = [note for note in record.notes if note.code == identity.CHANGED_MODEL.code]
        standing += _seed_notes(record.layout.frozen)
        notes = (*standing, *record.repeats.notes(_rounds_budget(record, settings)), *verdict)
        self.record = replace(record, stop_reason=reason, notes=notes)
        self._open = waiting

    def _open_after(self, record: StudyRecord) -> OpenRound | None:
        # Ctrl-C can fall between closing a round and dropping it.
        return self._open if self._open and self._open.first_run == record.round_runs else None

    def _plan(self, record: StudyRecord) -> Plan:
        device = self._device or record.layout.device
        # The generator must not repeat the stream of a run, which would tie noise to inputs.
        sequence = np.random.SeedSequence(self.settings.seed, spawn_key=(len(record.rounds),))
        private, shared = (int(word) >> 1 for word in sequence.generate_state(2))
        budget = _rounds_budget(record, self.settings)
        context = Context(
            inputs=self.simulator,
            event=record.event,
            budget=budget - record.repeats.paid(budget),
            rounds=record.rounds,
            generator=torch.Generator(device).manual_seed(private),
            device=device,
        )
        with seeding.isolated(), torch.no_grad():
            seeding.start_run(shared)  # For a user's pilot, whose sample() takes no generator.
            plan = self.settings.method.plan(context)
        if not 1 <= len(plan) <= context.remaining:
            raise RuntimeError(
                f"{record.settings['method']} planned {len(plan)} runs, with {context.remaining} "
                "left in the budget. A method must plan from 1 to all of them."
            )
        if plan.wants_gradients and self.simulator.inputs_only:
            raise ValueError(
                "Gradients need the simulator inside the model, and ask and tell keep it outside. "
                "Use estimate(), or pass gradients=False."
            )
        return record.repeats.compensated(plan, record.rounds, budget)

    def _store(self) -> None:
        if self.journal is not None:
            self.journal.write(self.record, self.open)


def _rounds_budget(record: StudyRecord, settings: Settings) -> int:
    """The budget less the checks of the model."""
    return settings.budget - (record.probe_runs - record.repeats.count)


def _closed(record: StudyRecord, complete: OpenRound) -> StudyRecord:
    record = replace(record, rounds=(*record.rounds, complete.close()))
    if not complete.repeats:
        return record
    repeats = Repeats(complete.repeats, record.round_runs)
    return replace(record, probe_runs=record.probe_runs + repeats.count, repeats=repeats)


def _aimed(rounds: Sequence[Round], event: Event, probability: float) -> Event:
    """The event with the finite threshold that is nearest to having this probability."""
    threshold = estimator.threshold_for(rounds, event, probability)
    if math.isinf(threshold):
        outputs = torch.cat([r.outputs[r.outputs.isfinite()] for r in rounds])
        extreme = outputs.max if threshold > 0 else outputs.min
        threshold = float(extreme()) if len(outputs) else 0.0
    return replace(event, threshold=threshold)


def _verdict(record: StudyRecord, settings: Settings, *, may_stop: bool) -> tuple[str, list[Note]]:
    """Why the study stops, if it does, and what the user should hear of that."""
    spent, target = record.probe_runs + record.round_runs, settings.target_cov
    if may_stop and target and diagnostics.meets_target(record.rounds, record.event, target):
        return "target_cov", []
    budget = _rounds_budget(record, settings)
    if not may_stop or record.round_runs + record.repeats.paid(budget) < budget:
        message = (
            f"The study is unfinished: this estimate uses {spent:,} of {settings.budget:,} runs. "
            "Go on with it for the final one."
        )
        return "unfinished", [Note("unfinished", message, serious=False)]
    cov = estimator.failure_probability(record.rounds, record.event).cov if target else 0.0
    if target is None or cov <= target:
        return "budget", []
    needed = f" of about {spent * (cov / target) ** 2:,.0f} runs" if math.isfinite(cov) else ""
    message = (
        f"The budget ran out at a coefficient of variation of {cov:.3g}, short of "
        f"target_cov={target:g}. Go on from a checkpoint with a larger budget{needed}."
    )
    return "budget", [Note("missed-target", message, serious=False)]


def _seed_notes(frozen: Sequence[str] | None) -> list[Note]:
    """Draws outside ``pyro.sample`` may be constants on purpose, so only a site is serious."""
    if frozen is None:
        return []
    sites = f", the noise site {frozen[0]!r} included" if frozen else ""
    message = (
        "The model gives torch the same seed in every run, so all that it draws afterwards is the "
        f"same each time{sites}. If that is meant to be noise, the estimate is wrong: remove the "
        "call of torch.manual_seed or pyro.set_rng_seed, and pass seed= to the study."
    )
    return [Note("constant-seed", message, serious=bool(frozen))]


def _check_broken(record: StudyRecord, settings: Settings) -> None:
    """A finished round has steered later ones, so its broken runs cannot be done again."""
    if settings.on_error == "raise" and record.event.on_error != "raise":
        broken = sum(int(r.outputs.isnan().sum()) for r in record.rounds)
        if broken:
            raise ValueError(
                f"The study's finished rounds hold {broken:,} broken runs, which must count as "
                "something. Go on with on_error='failure' or on_error='safe'."
            )
