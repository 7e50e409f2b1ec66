import importlib
import os
import sys

import pytest
import scipy.linalg  # noqa: F401 (so that its threads are limited too)
import threadpoolctl
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Test workers run side by side, and small tensors gain nothing from threads.
torch.set_num_threads(1)
threadpoolctl.threadpool_limits(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")  # For notebooks and other child processes.


@pytest.fixture
def user_module(tmp_path, monkeypatch):
    """A function that writes a module where a user would keep one, and imports or reloads it."""
    folder, names = tmp_path / "project", set()
    folder.mkdir()
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(name, text):
        path = folder.joinpath(*name.split(".")).with_suffix(".py")
        path.parent.mkdir(exist_ok=True)
        (path.parent / "__init__.py").touch()
        path.write_text(text)
        importlib.invalidate_caches()
        names.update((name, name.partition(".")[0]))
        return importlib.reload(importlib.import_module(name))

    write.folder = folder
    yield write
    for name in names:
        sys.modules.pop(name, None)
