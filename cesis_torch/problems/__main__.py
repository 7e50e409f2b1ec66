"""Estimate one problem and print the answer beside it: ``python -m cesis_torch.problems``."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from cesis_torch import problems
from cesis_torch.problems.problem import BUDGET


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m cesis_torch.problems",
        description="Estimate a failure probability whose value is known.",
    )
    parser.add_argument("name", nargs="?", default="cannamela-1e-2", help="default: %(default)s")
    parser.add_argument("--budget", type=int, default=BUDGET, help="runs; default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    parser.add_argument("--list", action="store_true", help="name all the problems")
    options = parser.parse_args(argv)
    if options.list:
        for suite in problems.SUITES:
            print(f"{suite}: {', '.join(problem.name for problem in problems.suite(suite))}")
        return
    try:
        problem = problems.get(options.name)
        result = problem.estimate(budget=options.budget, seed=options.seed)
    except ValueError as error:
        parser.error(str(error))
    low, high = result.interval()
    relation = ">" if problem.tail == "upper" else "<"
    print(f"{problem.name}: P(Y {relation} {problem.threshold:g}) from {result.runs:,} runs")
    print(f"estimate      {result.probability:.4e} +- {result.std_error:.1e}")
    print(f"95% interval  {low:.4e} to {high:.4e}")
    if problem.reference_error > 1e-3 * problem.probability:
        print(f"reference     {problem.probability:.4e} +- {problem.reference_error:.1e}")
    else:
        print(f"exact answer  {problem.probability:.4e}")
    if not result.reliable:
        print("The estimate is not reliable.")
    for warning in result.warnings:
        print(f"warning: {warning}")


if __name__ == "__main__":
    main()
