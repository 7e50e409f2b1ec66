"""Remake the stored bank: ``python -m cesis_torch.problems.wind_turbine bank.npz``."""

import argparse
from pathlib import Path

from cesis_torch.problems.wind_turbine.bank import RUNS, SPEEDS, write_bank


def main() -> None:
    parser = argparse.ArgumentParser(description="Simulate a bank of wind turbine runs.")
    parser.add_argument("output", type=Path, help="the .npz file to write")
    parser.add_argument("--speeds", type=int, default=SPEEDS, help="wind speeds from 3 to 25 m/s")
    parser.add_argument("--runs", type=int, default=RUNS, help="runs at each speed")
    options = parser.parse_args()
    if options.speeds < 2 or options.runs < 1:
        parser.error("a bank needs at least two speeds and one run")
    if not options.output.parent.is_dir():
        parser.error(f"the folder {options.output.parent} does not exist")
    write_bank(options.output, options.speeds, options.runs)


if __name__ == "__main__":
    main()
