"""The few runs that find a model's layout and refuse a malformed one."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import torch

from cesis_torch.model import vectorization
from cesis_torch.model.discovery import Discovery
from cesis_torch.model.errors import ModelError
from cesis_torch.model.handlers import Program
from cesis_torch.model.layout import Layout
from cesis_torch.model.seeding import run_seed, seed_set_by_model, start_run

_ATTEMPTS = 6


class Probe:
    """Probes a model once. ``spent`` counts its runs, and never passes ``budget``."""

    def __init__(
        self,
        program: Program,
        seed: int,
        budget: int | None,
        *,
        vectorized: bool,
        inputs_only: bool,
    ) -> None:
        self.program, self.seed, self.budget = program, seed, budget
        self.vectorized, self.inputs_only = vectorized, inputs_only
        self.spent = self._calls = self._run_seed = 0
        self._generator = torch.Generator().manual_seed(run_seed(seed, -1))

    def run(self) -> Layout:
        call = self._discover()
        layout = replace(call.layout(), frozen=self._frozen_noise(call))
        if not self.vectorized or self.inputs_only:
            return layout
        seed = run_seed(self.seed, -2)
        memory = vectorization.Check(call, layout, seed, self._spend).run()
        return replace(
            layout, row_bytes=memory.peak // memory.rows, graph_bytes=memory.total // memory.rows
        )

    def _spend(self, runs: int) -> None:
        if self.inputs_only:
            return
        if self.budget is not None and self.spent + runs > self.budget:
            remedy = ", or pass vectorized=False" if self.vectorized else ""
            raise ModelError(
                f"A budget of {self.budget} runs is too small even to check the model. "
                f"Raise it{remedy}."
            )
        self.spent += runs

    def _start_run(self) -> None:
        self._run_seed = run_seed(self.seed, -3 - self._calls)
        self._calls += 1
        start_run(self._run_seed)

    def _frozen_noise(self, call: Discovery) -> tuple[str, ...] | None:
        """If the model has just seeded torch, run it once more to see if the seed is constant."""
        given = seed_set_by_model(self._run_seed)
        no_room = self.budget is not None and self.spent + 3 > self.budget
        if given is None or self.inputs_only or no_room:
            return None
        self._spend(call.rows or 1)
        self._start_run()
        with suppress(Exception):  # The study's own runs will report it.
            Discovery(self.program, self._generator, rows=call.rows, nesting=call.nesting).execute()
        if seed_set_by_model(self._run_seed) != given:
            return None
        return tuple(name for name, seed in call.noise.items() if seed == given)

    def _discover(self) -> Discovery:
        """The first call that shows all the inputs. A crash may be a mere unlucky run."""
        crashes: list[tuple[Discovery, Exception]] = []
        for attempt in range(_ATTEMPTS):
            if crashes and self.budget is not None and self.spent + 2 > self.budget:
                break
            # A model written for batches alone, with x[:, 0], fails every plain call.
            batched = self.vectorized and attempt % 3 == 2
            call = Discovery(
                self.program,
                self._generator,
                rows=2 if batched else None,
                nesting=max(call.deepest for call, _ in crashes) if batched else 0,
                keep=self.vectorized,
                stop=self.inputs_only,
            )
            self._spend(call.rows or 1)
            self._start_run()
            try:
                returned = call.execute()
            except ModelError:
                raise
            except Exception as error:
                if call.found_named_inputs and not self.vectorized:
                    return call
                crashes.append((call, error))
                continue
            call.layout()
            if not self.inputs_only:
                call.output(returned)
            return call

        furthest, crash = max(crashes, key=lambda pair: len(pair[0].inputs))
        if furthest.inputs and self.program.inputs is None and not self.vectorized:
            return furthest  # The study's on_error decides what such runs mean.
        crash.add_note(f"The model raised in each of {len(crashes)} trial calls.")
        raise crash
