"""The progress bar."""

from __future__ import annotations

import sys
import threading
import warnings
from typing import Any

from cesis_torch.settings import flag


def wanted(progress: bool | None) -> bool:
    """By default, a bar is shown on a terminal and in a notebook."""
    if progress is not None:
        return flag("progress", progress)
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(budget: int, spent: int, shown: bool) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets, tqdm warns and then prints text.
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # No thread that outlives the study.

    Bar.set_lock(threading.RLock())  # tqdm's own lock would fix multiprocessing's start method.
    return Bar(total=budget, initial=spent, unit="run", miniters=1, disable=not shown)
