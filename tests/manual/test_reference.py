import inspect
import re

import pytest

import cesis_torch as cesis
from cesis_torch import baselines, mixtures, plots, problems, protocols, text
from cesis_torch.problems import wind_turbine
from tests.manual.pages import ROOT

REFERENCE = (ROOT / "docs" / "reference.md").read_text("utf-8")
CODE = re.findall(r"`([^`\n]+)`", REFERENCE)


def unnamed(names):
    """The names with which no piece of code on the page starts."""
    return sorted(set(names) - {re.match(r"\w*", code)[0] for code in CODE})


@pytest.mark.parametrize(
    "module",
    [cesis, baselines, mixtures, plots, problems, protocols, text, wind_turbine],
    ids=lambda m: m.__name__,
)
def test_every_exported_name_is_there(module):
    assert unnamed(module.__all__) == []


@pytest.mark.parametrize(
    "kind", [cesis.Result, cesis.Study, cesis.Batch, problems.Problem, text.TextResult]
)
def test_every_public_member_is_there(kind):
    members = [*vars(kind), *inspect.get_annotations(kind)]
    assert unnamed(name for name in members if not name.startswith("_")) == []


def test_the_arguments_of_estimate_are_listed_with_their_defaults():
    section = REFERENCE.partition("## `estimate`")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| `(\w+)` \| (?:required|`(.+?)`) \|", section, re.MULTILINE)
    listed = {name: eval(default) if default else inspect.Parameter.empty for name, default in rows}
    arguments = inspect.signature(cesis.estimate).parameters
    assert listed == {name: argument.default for name, argument in arguments.items()}
