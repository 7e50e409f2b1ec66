"""Table 5 of Cao and Choe (2019), on stored runs of the reduced wind turbine model."""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyro.distributions as dist
import torch
from tqdm import tqdm

import cesis_torch as cesis
from cesis_torch.baselines import GEVSpline, MetamodelSIS
from cesis_torch.benchmarks.store import Cell, Job, Outcome, Store
from cesis_torch.benchmarks.summary import MISSING, show, summarise, table
from cesis_torch.methods.base import Method
from cesis_torch.problems import Problem
from cesis_torch.problems.wind_turbine import bank_problem, blade_loads
from cesis_torch.problems.wind_turbine.simulator import CUT_IN, CUT_OUT, LARGEST_BATCH, LOADS

PILOT_RUNS = 600
BUDGETS = {"flapwise": PILOT_RUNS + 2000, "in_plane": PILOT_RUNS + 1000}
LABELS = {"metamodel": "GEV metamodel", "classic": "Classic", "adaptive": "Adaptive"}
# Mean, standard error and CMC ratio. The paper's edgewise case stands beside our in-plane one.
PUBLISHED = {
    ("flapwise", "metamodel"): "0.0514, 0.0028, 32%",
    ("flapwise", "classic"): "0.0535, 0.0030, 37%",
    ("in_plane", "metamodel"): "0.0486, 0.0018, 7.0%",
    ("in_plane", "classic"): "0.0486, 0.0015, 4.9%",
}
HEADER = ("Load", "Method", "Studies", "Mean", "S.E.", "Robust", "CMC ratio", "Coverage", "Paper")


def _method(name: str) -> Method:
    pilot = dist.Uniform(*torch.tensor([CUT_IN, CUT_OUT], dtype=torch.float64))
    if name == "metamodel":
        return MetamodelSIS(GEVSpline(), pilot, PILOT_RUNS)
    return cesis.Classic(pilot, PILOT_RUNS, rounds=10) if name == "classic" else cesis.Adaptive()


def _study(problem: Problem, job: Job) -> Outcome:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = problem.estimate(
            method=_method(job.cell.method), budget=job.cell.budget, seed=job.seed, progress=False
        )
    answer = result.probability, result.std_error, *result.interval()
    return Outcome(*answer, result.runs, result.reliable, time.process_time() - start)


def _rows(load: str, problem: Problem, store: Store, seeds: range) -> Iterator[list[object]]:
    budget, probability = BUDGETS[load], problem.probability
    limit = problem.limit(budget)
    yield [
        f"**{load}**, {problem.threshold:,.0f} kNm, {budget:,} runs",
        *("Exact, and limit", MISSING, f"{probability:.4f}", f"{limit:.4f}", MISSING),
        f"{budget * limit**2 / (probability * (1 - probability)):.1%}",
    ]
    for method, label in LABELS.items():
        if found := summarise(problem, store.select(Cell(load, method, budget), seeds)):
            sizes = (show(x, ".4f") for x in (found.mean, found.spread, found.robust_spread))
            shares = show(found.cmc_ratio, ".1%"), show(found.coverage, ".0%")
            yield [
                "",
                label,
                found.studies,
                *sizes,
                *shares,
                PUBLISHED.get((load, method), MISSING),
            ]


def table_5(output: Path, seeds: range, methods: Sequence[str], fresh: bool) -> str:
    """Run the studies of ``methods`` that are missing, and report all that are stored."""
    store = Store(output / "wind.jsonl")
    problems = {load: bank_problem(load) for load in BUDGETS}
    cells = [Cell(load, name, budget) for load, budget in BUDGETS.items() for name in methods]
    jobs = [Job(cell, seed) for seed in seeds for cell in cells]
    missing = [job for job in jobs if fresh or job not in store.outcomes]
    for job in tqdm(missing, unit="study", disable=None):
        store.add(job, _study(problems[job.cell.problem], job))
    return table(HEADER, [row for item in problems.items() for row in _rows(*item, store, seeds)])


def agreement(path: Path, seed: int) -> str:
    """The simulator beside real runs: a CSV with ``wind_speed`` and each load's ``_max``."""
    real = np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8-sig")
    speeds, group, counts = np.unique(real["wind_speed"], return_inverse=True, return_counts=True)
    runs = max(LARGEST_BATCH // len(speeds), 2)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        start = time.process_time()
        ours = blade_loads(np.repeat(speeds[:, None], runs, axis=1))
        middle = time.process_time()
        blade_loads(speeds[0])
        alone = time.process_time() - middle
    rows = []
    for load in LOADS:
        maxima, theirs = ours[load].numpy(), real[f"{load}_max"]
        means = np.bincount(group, theirs) / counts
        errors = maxima.mean(1) / means - 1
        scatter = math.sqrt(((theirs - means[group]) ** 2).sum() / (counts - 1).sum())
        shares = math.sqrt(np.mean(errors**2)), errors.mean(), max(errors, key=abs)
        own_scatter = math.sqrt(maxima.var(1, ddof=1).mean())
        rows.append([load, *(f"{x:.1%}" for x in shares), f"{own_scatter:.0f}", f"{scatter:.0f}"])
    header = ["Load", "RMS difference", "Mean", "Worst", "Scatter (kNm)", "OpenFAST's scatter"]
    total = runs * len(speeds)
    return (
        f"{table(header, rows)}\n\nCPU time: {1000 * (middle - start) / total:.0f} ms a run in a "
        f"batch of {total}, and {alone:.1f} s for one run alone."
    )


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m cesis_torch.benchmarks wind",
        description="The wind turbine study, Table 5. Stop at any time: the same command resumes.",
    )
    add = parser.add_argument
    add("--repeats", type=int, default=50, help="studies of each load and method; default: 50")
    add("--first-seed", type=int, default=1000, help="default: 1000")
    add("--methods", nargs="+", choices=LABELS, default=list(LABELS), help="run only these")
    add("--fresh", action="store_true", help="run stored studies again, as after a code change")
    add("--output", type=Path, default=Path("benchmark-results"), help="for studies and the report")
    add(
        "--agreement", type=Path, metavar="CSV", help="compare the simulator with real runs instead"
    )
    options = parser.parse_args(argv)
    if options.repeats < 1 or options.first_seed < 0:
        parser.error("--repeats must be at least 1, and --first-seed at least 0")
    if options.agreement:
        if not options.agreement.is_file():
            parser.error(f"{options.agreement} is not a file")
        print(agreement(options.agreement, options.first_seed))
        return 0
    seeds = range(options.first_seed, options.first_seed + options.repeats)
    try:
        report = table_5(options.output, seeds, options.methods, options.fresh)
    except KeyboardInterrupt:
        print(f"\nStopped. Finished studies are in {options.output}.", file=sys.stderr)
        return 130
    (options.output / "wind.md").write_text(report + "\n", encoding="utf-8")
    print(report)
    return 0
