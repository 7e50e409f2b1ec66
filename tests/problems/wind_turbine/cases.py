"""A small input folder in OpenFAST's format, and the stand-in programs that run on it."""

import sys
from pathlib import Path

from cesis_torch.problems.wind_turbine import OpenFAST

DATA = Path(__file__).parent / "data"
FILES = {
    "case/main.fst": """
        20 TMax - run time
        1 CompInflow - wind source
        "parts/structure.dat" EDFile - structure
        "parts/inflow.dat" InflowFile - wind
        "servo.dat" ServoFile - control
        "unused" HydroFile - waves
        0 TStart - first output
        2 OutFileFmt - format""",
    "case/parts/structure.dat": """
        1.0 BlPitch(1) - pitch (°)
        2.0 BlPitch(2) - pitch (°)
        3.0 BlPitch(3) - pitch (°)
        4.0 RotSpeed - speed
        63 TipRad - radius
        "../../common files/tower.dat" TwrFile - tower
        "RotSpeed" """,
    "case/parts/inflow.dat": """
        3 WindType - kind
        "../gusts.bts" FileName_BTS - field
        5 URef - for another kind of wind""",
    "case/servo.dat": """
        "../common files/control.so" DLL_FileName - controller
        "../common files/hull" PotFile - root of several names""",
    "case/gusts.inp": """
        1002\tRandSeed1 - seed
        RANLUX RandSeed2 - generator
        True WrADFF - write a field
        13 NumGrid_Z - rows
        20 AnalysisTime - length \x85 é
        "ALL" UsableTime - usable length
        90 RefHt - height of URef
        12 URef - speed""",
    "common files/tower.dat": "\n@../stations.txt",
    "common files/control.so": "\0",
    "common files/hull.hst": "",
    "common files/unrelated.dat": "",
    "stations.txt": "",
}


def write_case(root, line_end="\r\n"):
    for name, body in FILES.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        text = f"--- header ---\n99 URef in a title{body}\n".replace("\n", line_end)
        (root / name).write_bytes(text.encode("latin-1"))
    return root / "case"


def edit(path, old, new):
    assert old.encode() in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))


def stand_in(log, code=0, *outputs):
    return [sys.executable, "-S", Path(__file__).with_name("stand_in.py"), log, str(code), *outputs]


def adapter(case, channel="RootMyb1", **options):
    defaults = {
        "turbsim": stand_in("turbsim_ok"),
        "openfast": stand_in("openfast_ok", 0, "nrel5mw.outb"),
        "transient": 5,
        "directory": case.parent.parent / "runs é",
    }
    return OpenFAST(case, channel, **defaults | options)
