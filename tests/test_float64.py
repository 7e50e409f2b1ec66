"""A broad slice of the tests again, with float64 as torch's default dtype."""

import importlib

import pyro
import pytest
import torch

MODULES = [
    "study.test_estimate",
    "study.test_ask_tell",
    "answers.test_studies",
    "model.test_guide",
    "model.test_posterior",
    "study.test_table",
    "loop.test_reruns",
]
SLOW = ("stays_unbiased",)  # Hundreds of studies, in which no dtype plays a part.

for module in MODULES:
    for name, thing in vars(importlib.import_module(f"tests.{module}")).items():
        if name.startswith("test_") and not name.endswith(SLOW):
            globals()[f"{name}__{module.rpartition('.test_')[2]}"] = thing
        elif type(thing).__name__ == "FixtureFunctionDefinition":
            globals()[name] = thing


@pytest.fixture(autouse=True, scope="module")
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(autouse=True)
def own_parameters():
    with pyro.get_param_store().scope():
        yield
