"""Stands in for TurbSim or OpenFAST: ``stand_in.py LOG EXIT_CODE OUTPUT... INPUT_FILE``.

It opens files as the real programs do, each relative to the file that names it, and then replays a
real log and real output files.
"""

import shutil
import sys
from pathlib import Path

DATA = Path(__file__).parent / "data"


def named(file, key):
    line = next(line for line in file.read_bytes().splitlines() if key.encode() in line.split())
    return file.parent / line.split(b'"')[1].decode()


def main(log, code, *files):
    *outputs, file = map(Path, files)
    file.read_bytes()
    if log.startswith("openfast"):
        named(named(file, "EDFile"), "TwrFile").read_bytes()
        field = named(named(file, "InflowFile"), "FileName_BTS")
        if not field.exists() or field.read_bytes() == b"stale":
            log, code, outputs = "openfast_fail_missing_wind", 1, []
    elif code == "0":
        shutil.copyfile(file, file.with_suffix(".bts"))
    sys.stdout.buffer.write((DATA / f"{log}.stdout.txt").read_bytes())
    for output in outputs:
        shutil.copyfile(DATA / output, file.with_suffix(output.suffix))
    sys.exit(int(code))


if __name__ == "__main__":
    main(*sys.argv[1:])
