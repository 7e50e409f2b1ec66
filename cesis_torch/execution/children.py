"""Running a child process so that nothing it starts outlives it."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any


def run_child(command: Sequence[str], timeout: float | None, **options: Any) -> int:
    """Run ``command`` with ``subprocess.Popen``'s options, and return its exit code.

    However this ends (an exit, ``subprocess.TimeoutExpired`` or Ctrl-C), the program's own
    children end too.
    """
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, **options)
    with ExitStack() as stack:
        try:
            if sys.platform != "win32":
                stack.enter_context(_watchdog(process.pid))
            return process.wait(timeout)
        finally:
            _kill_family(process)
            process.wait()


@contextmanager
def _watchdog(group: int) -> Iterator[None]:
    """Kill the group if this process is killed outright, which closes the watchdog's pipe."""
    script = 'read line; kill -s KILL -- "-$0"'
    with subprocess.Popen(
        ["/bin/sh", "-c", script, str(group)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as watchdog:
        try:
            yield
        finally:
            watchdog.kill()


def _kill_family(process: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        if process.poll() is None:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
        return
    for group in {process.pid} | _groups_of_descendants(process.pid):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(group, signal.SIGKILL)


def _groups_of_descendants(leader: int) -> set[int]:
    """Launchers such as mpirun move their children to other groups. Linux can still tell."""
    rows = []
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, ValueError):
            _, parent, group, session = (path / "stat").read_bytes().rpartition(b")")[2].split()[:4]
            rows.append((int(path.name), int(parent), int(group), int(session)))
    family: dict[int, int] = {}
    while found := {
        pid: group
        for pid, parent, group, session in rows
        if pid not in family and (session == leader or parent in family)
    }:
        family |= found
    return set(family.values())
