"""A call that worked with a release still binds, with the same defaults."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

RELEASED = json.loads(Path(__file__).with_name("released_signatures.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_signature(name):
    thing, released = pkgutil.resolve_name(name), RELEASED[name]
    if released is None:
        return
    now = inspect.signature(thing).parameters
    for place, (argument, kind, *default) in enumerate(released):
        assert now[argument].kind.name == kind
        if kind.startswith("POSITIONAL"):
            assert list(now).index(argument) == place
        if default:
            assert now[argument].default is not inspect.Parameter.empty
            assert default[0] in ("...", repr(now[argument].default))
    added = [p for p in now.values() if p.name not in {row[0] for row in released}]
    assert [p for p in added if p.default is p.empty and not p.kind.name.startswith("VAR")] == []
