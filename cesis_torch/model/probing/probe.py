"""The few runs that find a model's layout and refuse a malformed one."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import torch

from cesis_torch.estimation.records import Note
from cesis_torch.model.calls.layout import MAX_RECORDED, MAX_RECORDED_IN_ALL, MIN_RECORDED, Layout
from cesis_torch.model.errors import ModelError
from cesis_torch.model.host import Host
from cesis_torch.model.identity.reach import Reach
from cesis_torch.model.noise.seeding import other_states, run_seed, start_run
from cesis_torch.model.probing import seed_checks, seed_watch, vectorization
from cesis_torch.model.probing.discovery import Discovery
from cesis_torch.model.probing.discrete_noise import tabulate
from cesis_torch.model.probing.seed_checks import Seeding

_ATTEMPTS = 6


class Probe:
    """Probes a model once. ``spent`` counts its runs, and never passes ``budget``.

    Attributes:
        before: The model as it was before them.
    """

    def __init__(
        self,
        host: Host,
        seed: int,
        budget: int | None,
        *,
        vectorized: bool,
        inputs_only: bool,
        needs_inputs: bool,
    ) -> None:
        self.notes: list[Note] = []
        self._host, self.before = host, host.reach()
        self._seedings: list[Seeding] = []
        self._drew_noise = False
        self.bound, self.seed, self.budget = host.bound, seed, budget
        self.vectorized, self.inputs_only = vectorized, inputs_only
        self.needs_inputs = needs_inputs or inputs_only
        self._begin(self.before)

    def _begin(self, model: Reach) -> None:
        self._digests = model.digests
        self.spent = self._calls = self._run_seed = 0
        self._generator = torch.Generator().manual_seed(run_seed(self.seed, -1))

    def run(self) -> Layout:
        call = self._discover()
        if self._host.seed_new_generators():
            # They could not be seeded. Begin again, as any later study of this model would.
            self._begin(self._host.reach())
            call = self._discover()
        if call.misread:
            call = self._discover(call.misread)
        layout = self._layout(call)
        self.notes += _unmatched([p for p in call.unmatched if p in (layout.patterns or ())])
        most = min(MAX_RECORDED, max(MIN_RECORDED, MAX_RECORDED_IN_ALL // (self.budget or 1)))
        noise, values = tabulate(call.noise_laws, 0 if self.inputs_only else most)
        layout = replace(layout, noisy=self._drew_noise, noise=noise, noise_values=values)
        if not self.inputs_only:
            unseeded = tuple(self._check_seeds(call))
            layout = replace(layout, unseeded=unseeded, recorded=call.recorded(most))
        self.notes += _left_as_noise(layout.unmapped) + _drawn_as_noise(call.generators.noise)
        self.notes += _rare_before_data(call.rare_before_data)
        if not self.vectorized or self.inputs_only:
            return layout
        self._host.seed_new_generators()
        seed = run_seed(self.seed, -2)
        memory = vectorization.Check(call, layout, seed, self._spend).run()
        return replace(
            layout, row_bytes=memory.peak // memory.rows, graph_bytes=memory.total // memory.rows
        )

    def _layout(self, call: Discovery) -> Layout:
        layout = call.layout()
        if self.needs_inputs:
            call.require_inputs()
        return layout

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

    @contextmanager
    def _watching(self, call: Discovery) -> Iterator[None]:
        """Note the generators that a call seeds, and whether it draws noise of unknown law."""
        before = other_states()
        try:
            with seed_watch.watched() as self._seedings:
                yield
        finally:
            moved = call.drew_other_noise or other_states() != before
            self._drew_noise = moved or any(seeding.drawn for seeding in self._seedings)

    def _check_seeds(self, call: Discovery) -> list[str]:
        """If the model seeded a generator, run it again to see where the seed came from."""
        first = self._seedings
        if all(seeding.is_fresh(self._run_seed) for seeding in first):
            return []
        self._host.seed_new_generators()
        reach = self._host.reach()
        has_state = reach.digests != self._digests or bool(reach.unreadable)
        second = self._seedings_again(call)
        self.notes += seed_checks.constant_seeds(first, second)
        if not has_state or all(s.is_fresh(self._run_seed) for s in second):
            return []
        self._calls -= 1  # The same run once more.
        return seed_checks.counted_seeds(second, self._seedings_again(call), self._run_seed)

    def _seedings_again(self, call: Discovery) -> list[Seeding]:
        if self.budget is not None and self.spent + 3 > self.budget:
            return []
        self._spend(call.rows or 1)
        self._start_run()
        generator = torch.Generator().manual_seed(self._run_seed)
        again = Discovery(self.bound, generator, rows=call.rows, nesting=call.nesting)
        with seed_watch.watched() as found, suppress(Exception):  # The study's runs will report it.
            again.execute()
        return found

    def _discover(self, literal: Collection[str] = ()) -> Discovery:
        """The first call that shows all the inputs. A crash may be a mere unlucky run."""
        crashes: list[tuple[Discovery, Exception]] = []
        for attempt in range(_ATTEMPTS):
            if crashes and self.budget is not None and self.spent + 2 > self.budget:
                break
            # A model written for batches alone, with x[:, 0], fails every plain call.
            batched = self.vectorized and attempt % 3 == 2
            call = Discovery(
                self.bound,
                self._generator,
                rows=2 if batched else None,
                nesting=max(call.deepest for call, _ in crashes) if batched else 0,
                keep=self.vectorized,
                stop=self.inputs_only,
                literal=literal,
            )
            self._spend(call.rows or 1)
            self._start_run()
            try:
                with self._watching(call):
                    returned = call.execute()
            except ModelError:
                raise
            except Exception as error:
                if call.found_named_inputs and not self.vectorized:
                    return call
                crashes.append((call, error))
                continue
            self._layout(call)
            if not self.inputs_only:
                call.output(returned)
            return call

        furthest, crash = max(crashes, key=lambda pair: len(pair[0].inputs))
        if furthest.inputs and (self.bound.inputs is None or call.patterns) and not self.vectorized:
            return furthest  # The study's on_error decides what such runs mean.
        crash.add_note(f"The model raised in each of {len(crashes)} trial calls.")
        raise crash


def _unmatched(patterns: list[str]) -> list[Note]:
    message = (
        f"No site of the model's first run matched {patterns} in `inputs`. That is fine for a "
        "branch that few runs take: `input_names` lists what the study met. Otherwise check the "
        "spelling."
    )
    return [Note("unmatched-pattern", message, serious=False)] if patterns else []


def _rare_before_data(names: list[str]) -> list[Note]:
    message = (
        f"The discrete sites {names[:4]} have rare values, and come before the data. Data can make "
        "such a value hold most of the posterior, which the study cannot find. Sum it out, as with "
        "MixtureSameFamily; or draw it after the data, if they do not depend on it."
    )
    return [Note("unresolved-posterior", message)] if names else []


def _left_as_noise(names: tuple[str, ...]) -> list[Note]:
    if not names:
        return []
    message = (
        f"These sites cannot be inputs, so they were left as noise: {list(names[:10])}. The "
        "estimate is still unbiased, but a failure that needs a rare value of theirs is hard to "
        "find. Name one in `inputs` to see why, or build it from sites of simpler distributions."
    )
    return [Note("left-as-noise", message, serious=False)]


def _drawn_as_noise(methods: set[str]) -> list[Note]:
    message = (
        f"These draws of cesis_torch.generator are not sites, and were left as noise: "
        f"{sorted(methods)}. The estimate is still unbiased, but a failure that needs a rare value "
        "of theirs is hard to find. If so, build them from other methods, such as `random`."
    )
    return [Note("left-as-noise", message, serious=False)] if methods else []
