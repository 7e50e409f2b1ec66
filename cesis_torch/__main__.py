"""``python -m cesis_torch status FILE`` and ``report FILE``, for a study that may be running."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from cesis_torch.result import Result
from cesis_torch.storage import files
from cesis_torch.storage.errors import CheckpointError


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m cesis_torch", description="Read a checkpoint or a saved result."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    status = commands.add_parser("status", help="print how far the study is, and its estimate")
    report = commands.add_parser("report", help="write the result as one HTML page")
    for command in status, report:
        command.add_argument("file", type=Path, metavar="FILE")
    report.add_argument("-o", "--output", type=Path, help="default: FILE with the suffix .html")
    given = parser.parse_args(arguments)
    try:
        if given.command == "status":
            print(_status(given.file))
        else:
            result = Result.load(given.file)
            print(result.report(given.output or given.file.with_suffix(".html")))
    except (CheckpointError, OSError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


def _status(path: Path) -> str:
    record, current = files.read(path)
    waiting = 0 if current is None else int(current.outstanding(record.event.on_error).sum())
    latest = 0 if current is None else len(current.plan) - waiting
    state = "unfinished" if record.stop_reason == "unfinished" else "finished"
    lines = [f"{path}: {state}, {record.spent + latest:,} of {record.settings['budget']:,} runs"]
    if current is not None:
        lines.append(
            f"Round {len(record.rounds)} has {latest:,} of its {len(current.plan):,} runs."
        )
    estimate = (
        Result(record) if record.rounds else "No estimate until the first round has finished."
    )
    return "\n".join([*lines, str(estimate)])


if __name__ == "__main__":
    sys.exit(main())
