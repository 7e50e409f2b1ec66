import re

import nbformat
import pytest

from tests.manual.pages import broken_links
from tests.text import stand_ins
from tutorials import refresh

each_notebook = pytest.mark.parametrize("path", refresh.NOTEBOOKS, ids=lambda path: path.stem)


def check_outputs(notebook):
    """There is a picture, and no error, warning or path of the machine that ran it."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output.output_type != "error"
        assert output.get("name") != "stderr", output.text
        text = output.get("text") or output.data.get("text/plain", "")
        assert "copied-noise" not in text
        assert not re.search(r"(?<![\w)])/[\w.-]+/|\b[A-Z]:\\", text), text


def test_the_tutorials_are_numbered_in_order():
    assert [path.name[:3] for path in refresh.NOTEBOOKS] == [f"0{n}-" for n in range(1, 10)]


@pytest.mark.slow
@each_notebook
def test_it_runs(path):
    cells = nbformat.read(path, as_version=4).cells
    code = "\n".join(cell.source for cell in cells)
    check_outputs(refresh.run(path, lambda folder: stand_ins.write_for(code, folder)))


@each_notebook
def test_it_is_stored_with_its_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), "Run: python tutorials/refresh.py"
    check_outputs(notebook)


@each_notebook
def test_its_links_resolve(path):
    cells = nbformat.read(path, as_version=4).cells
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert broken_links(prose, path) == []


def test_a_warning_beside_a_progress_bar_is_not_hidden():
    bar = "\r 40%|████      | 1600/4000 [00:01<00:01, 1520.31run/s]\n"
    assert refresh.is_progress_bar(nbformat.v4.new_output("stream", name="stderr", text=bar))
    warned = nbformat.v4.new_output("stream", name="stderr", text=bar + "UserWarning: look\n")
    assert not refresh.is_progress_bar(warned)
