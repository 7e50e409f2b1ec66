"""A Pyro model as a function from points to outputs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cesis_torch.estimation.records import Event, Note, Space
from cesis_torch.estimation.runs import Runs
from cesis_torch.model.calls.handlers import BoundModel, Scoring
from cesis_torch.model.calls.outputs import Shapes
from cesis_torch.model.errors import ModelError, no_density
from cesis_torch.model.host import Host
from cesis_torch.model.identity.fingerprint import Fingerprint
from cesis_torch.model.noise.seeding import run_seed, start_run
from cesis_torch.model.outcome import Outcome, Runner
from cesis_torch.model.probing.probe import Probe
from cesis_torch.model.spaces.feeds import Feed, feed_for

DEFAULT_MEMORY_LIMIT = 2**29
LARGEST_PIECE = 2**16
_BYTES_A_COORDINATE = 64  # the point, its value and the float64 temporaries between them


class Probed(NamedTuple):
    """The runs that a probe spent, its warnings, and the model as it was before them."""

    runs: int
    notes: Sequence[Note]
    fingerprint: Fingerprint


class Simulator(Host):
    """Runs a Pyro model at given inputs, with noise that depends only on a seed and a run number.

    Args:
        inputs: The sites to set. Default: every continuous latent site.
        state: The recorded sites that the proposal of a step may depend on.
        output: The site that holds the output. Default: the return value.
        shapes: Those of several outputs.
        vectorized: Whether to run many rows a call, under an outer plate.
        memory_limit: The bytes that one vectorized call may have in use.
        inputs_only: The model only declares inputs, and the simulator is elsewhere.
        guided: The sites of the user's guide, without their numbers. Runs report their draws.
        condition: Whether observed sites and factors enter the weight, or are refused.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> simulator = Simulator(lambda: 2 * pyro.sample("x", dist.Normal(1.0, 3.0)))
        >>> simulator.probe(seed=0).runs
        1
        >>> with simulator.calls("normal", seed=0, gradients=False) as call:
        ...     call(torch.tensor([[2.0]], dtype=torch.float64), 0).outputs
        tensor([14.], dtype=torch.float64)
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        inputs: Sequence[str] | None = None,
        state: Sequence[str] | None = None,
        output: str | None = None,
        shapes: Shapes = (),
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        vectorized: bool = False,
        memory_limit: int = DEFAULT_MEMORY_LIMIT,
        inputs_only: bool = False,
        guided: frozenset[str] = frozenset(),
        condition: bool = False,
    ) -> None:
        if not callable(model):
            raise TypeError(f"The model must be callable, not a {type(model).__name__}.")
        if not isinstance(args, tuple | list):
            raise TypeError("args must be a tuple. For one argument, write args=(value,).")
        if kwargs is not None and not isinstance(kwargs, Mapping):
            raise TypeError(f"kwargs must be a dict of the model's arguments; got {kwargs!r}.")
        if output is not None and not isinstance(output, str):
            raise TypeError(f"output must be the name of one site, not {output!r}.")
        named, watched = site_names(inputs, "inputs"), site_names(state, "state")
        super().__init__(
            BoundModel(
                model,
                tuple(args),
                dict(kwargs or {}),
                named,
                output,
                watched,
                tuple(shapes),
                guided,
                condition,
            )
        )
        self.vectorized, self.inputs_only = bool(vectorized), inputs_only
        self.memory_limit = memory_limit

    @property
    def model(self) -> Callable[..., Any]:
        return self.bound.model

    @property
    def dimension(self) -> int:
        return self.layout.dimension

    @property
    def width(self) -> int:
        return self.layout.width

    def probe(self, seed: int, *, budget: int | None = None, needs_inputs: bool = True) -> Probed:
        """Find the layout, in at most ``budget`` runs.

        Raises :class:`ModelError` for a malformed model.
        """
        probe = Probe(
            self,
            seed,
            budget,
            vectorized=self.vectorized,
            inputs_only=self.inputs_only,
            needs_inputs=needs_inputs,
        )
        with self.running():
            layout, before, after = probe.run(), probe.before.digests, self.reach()
        self.adopt(replace(layout, generators=len(after.generators)))
        fingerprint = Fingerprint.of(before | self.parameter_digests(), after)
        return Probed(probe.spent, probe.notes, fingerprint.after_runs(before, after.digests))

    def feed(self, space: Space) -> Feed:
        return feed_for(space, self.bound, self.layout)

    def pieces(self, n: int, *, gradients: bool = False) -> list[range]:
        """Cut ``n`` runs into the calls that make them, the same way for any executor."""
        size = 1
        if self.vectorized:
            layout = self.layout
            row = layout.graph_bytes if gradients else layout.row_bytes
            row += _BYTES_A_COORDINATE * max(layout.dimension, layout.width, 1)
            size = max(1, min(LARGEST_PIECE, self.memory_limit // row))
        return [range(start, min(start + size, n)) for start in range(0, n, size)]

    @contextmanager
    def calls(
        self, space: Space, *, seed: int, gradients: bool, event: Event | None = None
    ) -> Iterator[Callable[[Tensor, int], Outcome]]:
        """A function that runs one piece, given its float64 points and its first run's number.

        A run that raises or gives NaN is reported in the outcome. Only :class:`ModelError` and
        interruptions are raised.

        The process's globals are put aside once for all the calls: that costs as much as a run.
        """
        if self.inputs_only:
            raise ModelError("This model only declares inputs. Use ask() and tell() to run it.")
        runner = Runner(self.feed(space), gradients, event)

        def call(points: Tensor, first_run: int) -> Outcome:
            points, own_seed = points.to(self.layout.device), run_seed(seed, first_run)
            run = runner.piece if self.vectorized else runner.plain
            outcome = run(points if self.vectorized else points[0], own_seed, first_run)
            return call(points, first_run) if self.must_call_again() else outcome

        with self.running(gradients):
            yield call

    def without_outputs(self, points: Tensor, space: Space, *, noise: int | None = None) -> Runs:
        """The table of the runs at ``points``, before they are made. No run is spent.

        The model runs as far as its last input. Any noise before that is drawn from the seed
        ``noise``. By default that depends on the points, so the same points give the same values.
        """
        rows, feed, parts = self._checked(points, space), self.feed(space), []
        with self.running():
            start_run(noise or run_seed(hash(tuple(rows[:1].flatten().tolist())), 0))
            for _, part in self._cut(rows):
                call = feed.input_call(part, inputs_only=self.inputs_only)
                call.execute()
                parts.append(runs := call.runs())
                if self.inputs_only and (feed.met_other_sites(runs) or runs.values.isnan().any()):
                    raise ModelError(
                        "The inputs come and go from run to run, so ask and tell cannot hand them "
                        "out as a table. Put the simulator in the model and use estimate(), or "
                        "declare every step's input in every run, used or not."
                    )
        empty = Runs(rows.new_empty(0, self.width), rows.new_empty(0, 1))
        return Runs.join(parts or [empty]).to(points.device)

    def to_natural(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Map ``(n, dimension)`` normal points to ``(n, width)`` values and ``(n,)`` log ratios."""
        runs = self.without_outputs(points, "normal")
        zeros = runs.values.new_zeros(len(runs))
        return runs.values, zeros if runs.log_ratios is None else runs.log_ratios

    def log_density(self, values: Tensor) -> Tensor:
        """The ``(n,)`` log density of ``(n, width)`` values, minus infinity off the support."""
        rows = self._checked(values, "natural")
        result = rows.new_empty(len(rows))
        with self.running():
            start_run(1)
            for at, part in self._cut(rows):
                call = Scoring(self.bound, self.layout, part)
                call.execute()
                result[at : at + (call.rows or 1)] = call.log_density
                # Discrete noise may repeat itself, so look longer if a noise site came first.
                if at == 0 or (at < 256 and len(call.names) >= len(call.inputs)):
                    self._check_free_of_noise(call)
        return result.to(values.device)

    def _check_free_of_noise(self, call: Scoring) -> None:
        again = Scoring(self.bound, self.layout, call.points)
        again.execute()
        for name, terms in call.terms.items():
            if not torch.equal(terms, again.terms[name]):
                raise no_density(name, "its distribution depends on noise drawn before it")

    def _cut(self, rows: Tensor) -> Iterator[tuple[int, Tensor]]:
        if not self.vectorized:
            return enumerate(rows.unbind())
        return ((piece.start, rows[piece.start : piece.stop]) for piece in self.pieces(len(rows)))

    def _checked(self, points: Tensor, space: Space) -> Tensor:
        if (columns := self.feed(space).columns) is not None and points.shape[1:] != (columns,):
            raise ValueError(
                f"Expected {space} points of shape (n, {columns}), got {tuple(points.shape)}."
            )
        return points.detach().to(self.layout.device, torch.float64)


def site_names(given: Sequence[str] | None, argument: str) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError(f"{argument} must name one site or more, or be None; got {given!r}.")
    return tuple(sorted(set(names)))
