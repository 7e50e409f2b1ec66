"""Recompute the stored references by multilevel splitting, which none of our methods use.

``python -m cesis_torch.problems.references [name ...]`` prints them beside the stored ones.
"""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Callable, Iterator, Sequence

import pyro
import torch
from torch import Tensor

from cesis_torch.problems.catalogue import get
from cesis_torch.problems.normal_space import NormalSpace
from cesis_torch.problems.problem import Problem
from cesis_torch.problems.quadrature import normal_tail
from cesis_torch.problems.stored import REFERENCES

CHAIN_LENGTH = 10
MOST_LEVELS = 20
TARGET_ACCEPTANCE = 0.4
NESTED_POINTS = 200
NESTED_DRAWS = 200
CRUDE_BATCH = 5000


def _strata(
    margin: Callable[[Tensor], Tensor], dimension: int, particles: int
) -> Iterator[tuple[float, Tensor, Tensor]]:
    """Split the space by margin. Yields each stratum's mass, points and margins, safest first."""
    points = torch.randn(particles, dimension)
    margins = margin(points)
    mass, step, seeds = 1.0, 0.6, particles // CHAIN_LENGTH
    for _ in range(MOST_LEVELS):
        order = margins.argsort(descending=True)
        level = margins[order[seeds]]
        if level > 0:
            yield mass, points, margins
            return
        kept, rest = order[:seeds], order[seeds:]
        yield mass * len(rest) / len(order), points[rest], margins[rest]
        mass *= seeds / len(order)
        chain, acceptance = [(points[kept], margins[kept])], 0.0
        for _ in range(CHAIN_LENGTH):
            here, value = chain[-1]
            # This move leaves the standard normal unchanged, so only the level can refuse it.
            there = math.sqrt(1 - step**2) * here + step * torch.randn_like(here)
            proposed = margin(there)
            accept = proposed > level
            chain.append((there.where(accept[:, None], here), proposed.where(accept, value)))
            acceptance += float(accept.double().mean()) / CHAIN_LENGTH
        points, margins = (torch.cat(parts) for parts in zip(*chain[1:], strict=True))
        step = min(1.0, 0.85 * step * math.exp(acceptance - TARGET_ACCEPTANCE))
    raise RuntimeError(f"No failures after {MOST_LEVELS} levels: the event is out of reach.")


def _mean_noise(given_inputs: NormalSpace, points: Tensor) -> float:
    """The mean of ``sqrt(s (1 - s))`` over a sample of the points, by drawing their noise anew."""
    chosen = points[torch.randperm(len(points))[:NESTED_POINTS], : given_inputs.dimension]
    margins = given_inputs(chosen.repeat_interleave(NESTED_DRAWS, 0)).view(-1, NESTED_DRAWS)
    # Counting would round a small s to 0, yet its square root matters: extrapolate a normal tail.
    counted = (margins > 0).double().mean(-1)
    fitted = normal_tail(-margins.mean(-1) / margins.std(-1))
    s = counted.where((counted - 0.5).abs() < 0.5 - 5 / NESTED_DRAWS, fitted)
    return float((s * (1 - s)).sqrt().mean())


def splitting(problem: Problem, particles: int, repeats: int) -> dict[str, float]:
    """The mean of independent splitting runs over all sites, with its standard error.

    ``noise`` is ``E[sqrt(s (1 - s))]``. The problem's inputs must come before its noise.
    """
    everything, given_inputs = NormalSpace(problem), NormalSpace(problem, problem.inputs)
    noisy = given_inputs.dimension < everything.dimension
    found = torch.zeros(repeats, 2, dtype=torch.float64)
    with torch.random.fork_rng(devices=[]):
        for repeat in range(repeats):
            torch.manual_seed(repeat)
            for mass, points, margins in _strata(everything, everything.dimension, particles):
                found[repeat, 0] += mass * (margins > 0).double().mean()
                found[repeat, 1] += mass * _mean_noise(given_inputs, points) if noisy else 0.0
    means, errors = found.mean(0).tolist(), (found.std(0) / math.sqrt(repeats)).tolist()
    return {
        "probability": means[0],
        "error": errors[0],
        "noise": means[1],
        "noise_error": errors[1],
        "particles": particles,
        "repeats": repeats,
    }


def crude(problem: Problem, runs: int) -> tuple[float, float]:
    """The share of failures in about ``runs`` plain runs of the model, and its standard error."""
    batches, failures = max(1, runs // CRUDE_BATCH), 0
    sign = 1 if problem.tail == "upper" else -1
    with torch.random.fork_rng(devices=[]), pyro.validation_enabled(False):
        torch.manual_seed(0)
        for _ in range(batches):
            with pyro.plate("runs", CRUDE_BATCH):
                failures += int((sign * (problem.model() - problem.threshold) > 0).sum())
    share = failures / (batches * CRUDE_BATCH)
    return share, math.sqrt(share * (1 - share) / (batches * CRUDE_BATCH))


def main(argv: Sequence[str] | None = None) -> None:
    stored = json.loads(REFERENCES.read_text(encoding="utf-8"))
    parser = argparse.ArgumentParser(prog="python -m cesis_torch.problems.references")
    parser.add_argument("names", nargs="*", default=list(stored), help="default: all stored")
    parser.add_argument("--particles", type=int, default=20_000, help="a level of splitting")
    parser.add_argument("--repeats", type=int, default=40, help="independent splitting runs")
    parser.add_argument("--crude", type=int, metavar="RUNS", help="use plain Monte Carlo instead")
    parser.add_argument("--write", action="store_true", help="replace the stored references")
    options = parser.parse_args(argv)
    if options.repeats < 2 or options.particles < 10 * CHAIN_LENGTH:
        parser.error("an error bar needs at least 2 repeats of 100 particles")
    if options.crude and options.write:
        parser.error("--crude only checks a reference; leave it out to --write one")
    for name in options.names:
        problem = get(name)
        if options.crude:
            probability, error = crude(problem, options.crude)
        else:
            stored[name] = splitting(problem, options.particles, options.repeats)
            probability, error = stored[name]["probability"], stored[name]["error"]
        if options.write:
            REFERENCES.write_text(json.dumps(stored, indent=2) + "\n", encoding="utf-8")
        reference = f"{problem.probability:.4e} +- {problem.reference_error:.1e}"
        print(f"{name}: {probability:.4e} +- {error:.1e}; reference {reference}", flush=True)


if __name__ == "__main__":
    main()
