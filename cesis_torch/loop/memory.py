"""Whether the runs of a study will fit in memory."""

from __future__ import annotations

import sys
from contextlib import suppress
from pathlib import Path

import psutil

from cesis_torch.estimation.runs import Runs
from cesis_torch.model.calls.layout import Layout

FITTING_COPIES, FITTED_RUNS, FITTED_NUMBERS = 6, 12_000, 1.2e8
"""A method works on about this many copies of this many points or numbers, beside the runs."""
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_fits(layout: Layout, runs: int, *, gradients: bool, last: Runs | None = None) -> None:
    """Refuse ``runs`` more runs now, if the process would die before it had made them.

    The ``last`` round shows what a tilted run takes.
    """
    each = 8 * (layout.dimension * (1 + gradients) + layout.width + len(layout.recorded_names) + 5)
    each += 0 if last is None else 9 * (last.outputs.shape[1] - 1)
    if last is not None and last.steps is not None:
        each = sum(column.nbytes for column in last.columns().values()) // len(last)
    working = (
        8 * FITTING_COPIES * int(min(layout.dimension * min(runs, FITTED_RUNS), FITTED_NUMBERS))
    )
    needed, free = runs * each + working, free_bytes()
    if needed > free:
        raise ValueError(
            f"{runs:,} more runs with {layout.dimension:,} inputs need about {needed / 1e9:.3g} GB "
            f"of memory, and {free / 1e9:.3g} GB are free. Lower the budget (about "
            f"{max(runs * free // needed, (free - working) // each):,} runs fit), list fewer sites "
            "in `inputs`, or use a larger machine."
        )


def free_bytes() -> int:
    """What this process can still take, within the machine, its container and its own limit."""
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available]
    for limit in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            room.append(int(Path(limit).read_text()) - used.rss)
    if sys.platform == "linux":
        address_space = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        room += [address_space - used.vms] * (address_space != psutil.RLIM_INFINITY)
    return max(min(room), 0)
