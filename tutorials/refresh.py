"""Run the tutorials and store their outputs: ``python tutorials/refresh.py [NOTEBOOK ...]``.

The picture of the cell with the tag ``overview`` becomes the README's.
"""

import base64
import io
import os
import re
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

TUTORIALS = Path(__file__).resolve().parent
NOTEBOOKS = sorted(TUTORIALS.glob("*.ipynb"))
OVERVIEW = TUTORIALS.parent / "docs" / "images" / "overview.png"
TEXT_BAR = re.compile(r"(round \d+:)? *\d+%\|[^\r\n]*\| *\d+/\d+ \[[^\r\n]*\]")
WIDGET = "application/vnd.jupyter.widget-view+json"


def run(path: Path, prepare: Callable[[str], None] = lambda folder: None) -> NotebookNode:
    """The notebook with fresh outputs, less progress bars. It runs in a new folder."""
    notebook = nbformat.read(path, as_version=4)
    # With nowhere to look for kernels, Jupyter starts this very Python.
    kernel = AsyncKernelManager(
        kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), ip="127.0.0.1"
    )
    client = NotebookClient(
        notebook,
        km=kernel,
        timeout=600,
        record_timing=False,
        coalesce_streams=True,
        store_widget_state=False,
    )
    # Pyro's import of tqdm warns in a kernel that lacks ipywidgets.
    environment = os.environ | {"PYTHONWARNINGS": "ignore:IProgress not found"}
    with tempfile.TemporaryDirectory() as folder:
        prepare(folder)
        client.execute(cwd=folder, env=environment, cleanup_kc=True)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_progress_bar(output)]
    return notebook


def is_progress_bar(output: NotebookNode) -> bool:
    if output.output_type == "stream":
        return output.name == "stderr" and not TEXT_BAR.sub("", output.text).strip()
    return WIDGET in output.get("data", {})


def with_palette(png: bytes) -> bytes:
    """The picture in 256 colours, which takes about a third of the space."""
    file = io.BytesIO()
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(method=Image.Quantize.MEDIANCUT).save(file, "png", optimize=True)
    return file.getvalue()


def refresh(path: Path) -> None:
    notebook = run(path)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                png = with_palette(base64.b64decode(output.data["image/png"]))
                output.data["image/png"] = base64.b64encode(png).decode()
                if "overview" in cell.metadata.get("tags", []):
                    OVERVIEW.write_bytes(png)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or NOTEBOOKS:
        start = time.perf_counter()
        refresh(path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s")
