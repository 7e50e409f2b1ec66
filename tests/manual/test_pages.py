import random

import numpy as np
import pyro
import pytest
import torch
from matplotlib import pyplot

from tests.manual.pages import PAGES, ROOT, broken_links, examples
from tests.text import stand_ins

WITH_EXAMPLES = [page for page in PAGES if examples(page.read_text("utf-8"))]


@pytest.fixture
def new_reader(tmp_path, monkeypatch):
    """An empty folder, an empty parameter store and seeded generators, all put back afterwards."""
    monkeypatch.chdir(tmp_path)
    python_state, numpy_state = random.getstate(), np.random.get_state()
    with pyro.get_param_store().scope(), torch.random.fork_rng(devices=[]):
        pyro.set_rng_seed(0)
        yield
    random.setstate(python_state)
    np.random.set_state(numpy_state)
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.usefixtures("new_reader")
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page):
    namespace = {"__name__": "__main__"}
    stand_ins.write_for(page.read_text("utf-8"), ".")
    for example in examples(page.read_text("utf-8")):
        exec(compile(example, page, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_resolve(page):
    assert broken_links(page.read_text("utf-8"), page) == []


def test_the_readme_links_to_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    pages = {page.relative_to(ROOT).as_posix() for page in PAGES} - {"README.md", "docs/index.md"}
    assert sorted(page for page in pages if f"]({page})" not in readme) == []


def test_only_python_blocks_are_examples_and_they_keep_their_line_numbers():
    text = "# Title\n```py\nskipped\n```\n```python\nx = 1\n```\n"
    assert examples(text) == ["\n" * 5 + "x = 1\n"]


def test_a_missing_file_or_heading_is_a_broken_link(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("## The `limit`, again\n```python\n# comment\nf[0](x)\n```\n")
    text = (
        "[a](#the-limit-again) [b](page.md) [c](https://example.org) `f[0](x)` "
        '[d](page.md#comment) ![e](gone.png) <img src="lost.png">'
    )
    assert broken_links(text, page) == ["page.md#comment", "gone.png", "lost.png"]
