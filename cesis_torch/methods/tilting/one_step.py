"""What each step of each run was worth, by a rough committor for states that do not repeat.

Under the best proposal a step from ``s`` to ``s'`` has the density ``p h(s') / h(s)``, where ``h``
is the chance of failing (Doob's h-transform). So a step drawn from ``q`` teaches with the *one-step
weight* ``(p / q) h(s') / h(s)``. A whole run's weight is far noisier, and is 0 unless it failed.
And every state that was visited teaches alike, so no failure mode can crowd out another.

``h`` solves the Bellman equation on cells of the state, as in a Markov state model. A cell is the
state's most unusual part and its side, which is taken for the mode, and how unusual that is.
Averages over cells cannot diverge, as a network does that is trained on its own values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from cesis_torch.methods.tilting.elite import MOST_DRAWS, resampled
from cesis_torch.methods.tilting.history import Family, History

RESOLUTION = 4  # Cells a standard deviation. Coarser ones overrate h, and so do sparser ones.
FAR = 8.0  # Standard deviations, beyond which the cells widen in proportion.
FEWEST_FAILURES = 30  # With fewer, the worst runs stand in for them.
LOOK_AHEAD = 0.5  # The λ of TD(λ). What a cell leaves out shows in the run's next few steps.
FATAL = 0.95  # Of the runs that reach a cell. Near a half, chance marks cells short of failure.
HEAVIEST = 20.0  # Of the one-step weights, whose mean is 1.
CROWDING = 0.3  # A step's weight falls as this power of its cell's visits, so rare cells are heard.
PSEUDO_COUNT = 10  # Added to counts of visits and failures, so that the rarest do not take over.


class _Steps(NamedTuple):
    """An entry for each step, run after run.

    Attributes:
        ratio: The step's own ``p / q``.
        weight: That of its whole run.
        failed: Whether its run failed.
        reward: What a failure at this step counts for.
    """

    run: np.ndarray
    time: np.ndarray
    is_last: np.ndarray
    ratio: np.ndarray
    weight: np.ndarray
    failed: np.ndarray
    reward: np.ndarray


def weighted_steps(
    f: Family, history: History, level: float, state_width: int
) -> tuple[Family, np.ndarray]:
    """A sample of the draws, with weights. A step lasts until the family's next site."""
    assert f.later_ratio is not None
    opens = (np.diff(f.run, prepend=-1) != 0) | (np.diff(f.slot // f.kind.size, prepend=-1) != 0)
    run, later = f.run[opens], f.later_ratio[opens]
    is_last, run_weights = np.diff(run, append=-1) != 0, softmax(history.log_weights)[run]
    worst = np.sort(history.severity)[-FEWEST_FAILURES:][0]
    failed = ((history.severity > level) | (history.severity >= worst))[run]
    scores = _standardised(f.features[opens, 1 : 1 + state_width], run_weights)
    mode, size = np.c_[scores, -scores].argmax(1), abs(scores).max(1)
    bins = np.floor(RESOLUTION * FAR * np.arcsinh(size / FAR)).astype(int)
    cell = np.unique(bins * 2 * state_width + mode, return_inverse=True)[1]
    steps = _Steps(
        run=run,
        time=np.arange(len(run)) - run.searchsorted(run),
        is_last=is_last,
        ratio=np.exp(later - np.where(is_last, 0.0, np.roll(later, -1))),
        weight=run_weights,
        failed=failed,
        reward=_rewards(mode, is_last & failed),
    )
    h = _committor(steps, cell)
    weights = np.minimum(steps.ratio * _ahead(steps, h), HEAVIEST * h) / h.clip(1e-300)
    weights *= (np.bincount(cell)[cell] + PSEUDO_COUNT) ** -CROWDING
    entries, weights = resampled(np.arange(len(f.run)), weights[opens.cumsum() - 1], MOST_DRAWS)
    return f.at(entries), weights


def _standardised(states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By the inputs' own law, which the ``weights`` restore. A part that is not set gets 0."""
    known = np.isfinite(states)
    totals, states = (weights @ known).clip(1e-300), np.where(known, states, np.float64(0))
    deviations = known * (states - weights @ states / totals)
    return deviations / np.sqrt(weights @ deviations**2 / totals).clip(1e-100)


def _rewards(mode: np.ndarray, is_failure: np.ndarray) -> np.ndarray:
    """One over the failures so far in the mode.

    A mode that gets few runs is learned badly, and then gets fewer still. This turns that round:
    in the end its runs are in proportion to the root of its probability.
    """
    counts = np.bincount(mode, is_failure) + PSEUDO_COUNT
    return counts.min() / counts[mode]


def _committor(steps: _Steps, cell: np.ndarray) -> np.ndarray:
    """``h`` at each step.

    A run may have failed long before it ends. So what an ending means is judged with the weights of
    whole runs, and so is whether a cell is as good as failure.
    """
    count, last = cell.max() + 1, steps.time.max()

    def sums(flags: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        return np.bincount(cell, weights * flags, count)

    def failing_share(flags: np.ndarray, among: np.ndarray = steps.weight) -> np.ndarray:
        return (sums(flags & steps.failed, steps.weight) / sums(flags, among).clip(1e-300)).clip(
            max=1
        )

    is_late, goes_on = steps.time == last, ~steps.is_last
    stops, drawn = steps.is_last & ~is_late, sums(~is_late, steps.ratio)
    totals = np.maximum(drawn, sums(~is_late)).clip(1e-300)
    places = cell[goes_on], np.roll(cell, -1)[goes_on]
    leads = sparse.csr_array(((steps.ratio / totals[cell])[goes_on], places), (count, count))
    stays = 1 - drawn / totals  # The steps that the proposal never drew are taken to go nowhere.
    direct = failing_share(stops) * sums(stops, steps.ratio * steps.reward) / totals
    # Where the proposal makes every last step fail, only the weights before it show the safe ones.
    final = failing_share(is_late, steps.weight / steps.ratio.clip(1e-100, 1))
    final *= sums(is_late, steps.reward) / sums(is_late).clip(1)
    failures_go_on = 2 * sums(steps.failed & is_late).sum() > sums(steps.failed & ~goes_on).sum()
    is_fatal = failures_go_on & (failing_share(np.ones_like(is_late)) > FATAL)
    h = np.empty((last + 1, count))
    h[last] = np.maximum.reduce([final, direct, is_fatal])
    for time in reversed(range(last)):
        h[time] = np.maximum(direct + leads @ h[time + 1] + stays * h[time + 1], is_fatal)
    marks = np.maximum.accumulate(np.where(is_fatal[cell] & steps.failed, steps.run, -1))
    return np.where(marks == steps.run, 1.0, h[steps.time, cell])


def _ahead(steps: _Steps, h: np.ndarray) -> np.ndarray:
    """The chance of failing after each step: partly by ``h``, and partly by what did follow."""
    ahead = np.where(steps.is_last, steps.failed * np.maximum(steps.reward, h == 1), np.roll(h, -1))
    at = np.flatnonzero(steps.is_last)
    while len(at := at[steps.time[at] > 0]):
        ahead[at - 1] += LOOK_AHEAD * (steps.ratio[at] * ahead[at] - ahead[at - 1])
        at = at - 1
    return ahead
