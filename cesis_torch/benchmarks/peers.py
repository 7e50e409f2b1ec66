"""OpenTURNS' rare-event methods, on the same models at about the same number of runs.

They get every advantage that we know of: inputs already in standard normal space, a model called
in batches, and an uncounted trial run that finds how many levels the problem needs, so that the
sample size a level can be set to spend the budget.
"""

from __future__ import annotations

import math
import time
from functools import cache
from typing import Any

import numpy as np
import torch

from cesis_torch import problems
from cesis_torch.benchmarks.store import Outcome
from cesis_torch.problems.normal_space import NormalSpace

PEERS = ("ot-ce", "ot-nais", "ot-subset")
TRIAL_SIZE = 2000
TRIAL_RUNS = 30 * TRIAL_SIZE
OVERSPEND = 3
"""They have no budget of their own, and need not converge: stop at this multiple of ours."""
BLOCKS = 10


class _Simulator:
    def __init__(self, name: str, most_runs: int) -> None:
        problem = problems.get(name)
        self.margin = NormalSpace(problem, problem.inputs)
        self.runs, self.most_runs = 0, most_runs

    def __call__(self, sample: Any) -> np.ndarray:
        points = torch.from_numpy(np.array(sample))
        self.runs += len(points)
        if self.runs > self.most_runs:
            raise RuntimeError(f"Not finished after {self.most_runs} runs.")
        return -self.margin(points).numpy()[:, None]


def _solve(peer: str, quantile: float, simulator: _Simulator, size: int, seed: int) -> Any:
    try:
        import openturns as ot
    except ImportError as error:
        raise ImportError("The peers need OpenTURNS, from the extra cesis_torch[dev].") from error
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(seed)
    dimension = simulator.margin.dimension
    function = ot.PythonFunction(dimension, 1, func_sample=simulator)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dimension)))
    event = ot.ThresholdEvent(output, ot.Less(), 0.0)
    if peer == "ot-subset":
        algorithm = ot.SubsetSampling(event)
        algorithm.setConditionalProbability(quantile)
    elif peer == "ot-nais":
        algorithm = ot.NAIS(event, quantile)
    else:
        algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(event, quantile)
    # A block of subset sampling must not be larger than its number of Markov chains.
    algorithm.setMaximumOuterSampling(BLOCKS)
    algorithm.setBlockSize(max(1, size // BLOCKS))
    algorithm.setMaximumCoefficientOfVariation(0.0)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        algorithm.run()
    return algorithm.getResult()


@cache
def _levels(name: str, peer: str, quantile: float) -> int:
    simulator = _Simulator(name, TRIAL_RUNS)
    try:
        _solve(peer, quantile, simulator, TRIAL_SIZE, seed=0)
    except (RuntimeError, TypeError, ValueError):
        # Larger samples may still converge: give it the levels that an ideal run would need.
        return 1 + math.ceil(math.log(problems.get(name).probability) / math.log(quantile))
    return round(simulator.runs / TRIAL_SIZE)


def run_peer(name: str, peer: str, quantile: float, budget: int, seed: int) -> Outcome:
    """One study of the named problem, with levels at the given quantile of the output."""
    size = budget // _levels(name, peer, quantile)
    simulator = _Simulator(name, OVERSPEND * budget)
    start = time.process_time()
    result = _solve(peer, quantile, simulator, size, seed)
    seconds = time.process_time() - start
    probability, half = result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
    if not math.isfinite(probability + half):
        raise ArithmeticError(f"It returned {probability} +- {half}.")
    interval = probability - half, probability + half
    error = result.getStandardDeviation()
    return Outcome(probability, error, *interval, simulator.runs, True, seconds)
