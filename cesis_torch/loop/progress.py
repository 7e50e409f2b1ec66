"""The progress bar."""

from __future__ import annotations

import sys
import threading
import warnings
from typing import Any

from cesis_torch.estimation import diagnostics
from cesis_torch.estimation.probability import Reporter
from cesis_torch.estimation.records import Plan
from cesis_torch.methods.adaptive import sweeping
from cesis_torch.methods.adaptive.active import FORECAST
from cesis_torch.settings import flag
from cesis_torch.storage.record import StudyRecord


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


def show_round(bar: Any, record: StudyRecord, plan: Plan | None = None) -> None:
    """Name the round under way, or the last, and give the estimate of the finished ones.

    Until some of them count, that is the surrogate's, which made the ``plan`` under way.
    """
    if bar.disable:
        return
    finished = record.stop_reason != "unfinished"
    bar.set_description_str(f"round {len(record.rounds) - finished}", refresh=False)
    forecast, text = plan and FORECAST.of(plan.state), ""
    if forecast and not any(r.plan.credit for r in record.rounds):
        aimed = record.settings["probability"] is not None
        level = f" at {record.event.sign * forecast.level:.4g}" * aimed
        text = f"P ~ {forecast.probability:.2g}{level} by the surrogate"
    elif record.rounds and record.rounds[-1].plan.recipe != sweeping.RECIPE:  # It has no one P.
        text = _estimate(record.weighted())
    bar.set_postfix_str(text)


def _estimate(record: StudyRecord) -> str:
    estimate = Reporter(record.rounds, record.event).estimate()
    if not estimate.value:
        return "no failure counts yet"
    text = f"{record.event.symbol[0]} = {estimate.value:.3g} +/- {estimate.cov:.1%}"
    if record.settings["probability"] is not None:
        text += f" at {record.event.threshold:.4g}"
    notes = [*diagnostics.diagnose(record.rounds, record.event), *record.notes]
    return text + " (not reliable)" * any(note.serious for note in notes)
