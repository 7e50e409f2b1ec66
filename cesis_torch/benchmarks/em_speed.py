"""The speed of weighted EM beside scikit-learn's, on the same points and for the same steps."""

from __future__ import annotations

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch

from cesis_torch.benchmarks.summary import table
from cesis_torch.mixtures import GaussianMixture, fit_mixture

SIZES = ((1000, 1, 8), (10_000, 4, 8), (10_000, 16, 4))
RESTARTS, STEPS = 10, 20

Fitted = TypeVar("Fitted")


class Timing(NamedTuple):
    seconds: float
    log_likelihood: float


def compare(n: int, d: int, k: int, repeats: int) -> tuple[Timing, Timing]:
    """Our timing and scikit-learn's, on ``n`` draws from ``k`` overlapping normals."""
    from sklearn import exceptions, mixture
    from threadpoolctl import threadpool_limits

    generator = torch.Generator().manual_seed(0)
    centres = 3 * torch.randn(k, d, generator=generator, dtype=torch.float64)
    x = GaussianMixture(torch.zeros(k), centres, torch.eye(d)).draw(n, generator)
    # k-means++ is the start that we use, and is cheaper than scikit-learn's default.
    peer = mixture.GaussianMixture(
        k, n_init=RESTARTS, max_iter=STEPS, tol=0, init_params="k-means++", random_state=0
    )
    unconverged = warnings.catch_warnings(action="ignore", category=exceptions.ConvergenceWarning)
    with threadpool_limits(1), unconverged:
        our_time, ours = _fastest(
            lambda: fit_mixture(x, components=k, restarts=RESTARTS, max_steps=STEPS, tolerance=0),
            repeats,
        )
        their_time, theirs = _fastest(lambda: peer.fit(x.numpy()), repeats)
    our_fit, their_fit = float(ours.log_prob(x).mean()), theirs.score(x.numpy())
    return Timing(our_time, our_fit), Timing(their_time, their_fit)


def _fastest(fit: Callable[[], Fitted], repeats: int) -> tuple[float, Fitted]:
    least = math.inf
    for _ in range(repeats):
        start = time.process_time()
        fitted = fit()
        least = min(least, time.process_time() - start)
    return max(least, time.get_clock_info("process_time").resolution), fitted


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m cesis_torch.benchmarks em-speed", description=__doc__
    )
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts; default: 3")
    parser.add_argument(
        "--size",
        type=int,
        nargs=3,
        action="append",
        metavar=("POINTS", "DIMENSIONS", "COMPONENTS"),
        help="may be given several times",
    )
    options = parser.parse_args(argv)
    sizes = options.size or SIZES
    if options.repeats < 1 or any(d < 1 or not 1 < k <= n for n, d, k in sizes):
        parser.error("give at least 1 repeat and 1 dimension, and from 2 to POINTS components")
    try:
        timings = [compare(n, d, k, options.repeats) for n, d, k in sizes]
    except ModuleNotFoundError as error:
        parser.error(f"{error.name} is missing: it comes with the extra cesis_torch[dev]")

    gains = [theirs.seconds / ours.seconds for ours, theirs in timings]
    rows = [
        [*map(str, size), *(f"{t.seconds:.3f}" for t in pair), f"{gain:.1f}"]
        + [f"{t.log_likelihood:.3f}" for t in pair]
        for size, pair, gain in zip(sizes, timings, gains, strict=True)
    ]
    header = ["Points", "Dimensions", "Components", "Ours, s", "scikit-learn, s", "Times as fast"]
    print(f"CPU seconds for {RESTARTS} restarts of {STEPS} steps, on one thread.\n")
    print(table([*header, "Our log likelihood", "Theirs"], rows))
    print(f"\nGeometric mean: {statistics.geometric_mean(gains):.1f} times as fast.")
    return 0
