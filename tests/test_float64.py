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
    "methods.adaptive.test_learning",
    "loop.test_reruns",
]

for module in MODULES:
    for name, thing in vars(importlib.import_module(f"tests.{module}")).items():
        if name.startswith("test_"):
            globals()[f"{name}__{module.rpartition('.test_')[2]}"] = thing
        elif type(thing).__name__ == "FixtureFunctionDefinition":
            globals()[name] = thing


@pytest.fixture(autouse=True, scope="module")
def float64():
    torch.set_default_dtype(torch.float64)
    with pyro.get_param_store().scope():
        yield
    torch.set_default_dtype(torch.float32)
