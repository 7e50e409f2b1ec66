"""Unfinished studies. Run with commit c93a47c on the path, this wrote the files beside it."""

from pathlib import Path

import pyro
import pyro.distributions as dist

import cesis_torch as cesis

DIMENSIONS = (2, 21)
THRESHOLD, BUDGET = 2.5, 450


def path_of(dimension):
    return Path(__file__).with_name(f"released_{dimension}.cesis")


def inputs(dimension):
    pyro.sample("x", dist.Normal(0.0, 1.0).expand([dimension]).to_event(1))


def open_study(dimension, path):
    return cesis.Study(inputs, THRESHOLD, args=(dimension,), budget=BUDGET, seed=0, checkpoint=path)


def run_round(study):
    batch = study.ask()
    study.tell(batch, batch["x"][:, 0])


if __name__ == "__main__":
    for dimension in DIMENSIONS:
        study = open_study(dimension, path_of(dimension))
        for _ in range(3):
            run_round(study)
