"""Cases on which the real programs were seen to behave otherwise than one would assume."""

import os
import shutil
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cesis_torch.problems.wind_turbine.controller import operating_point
from cesis_torch.problems.wind_turbine.openfast.input_file import InputFile
from cesis_torch.problems.wind_turbine.openfast.weather import LARGEST_SEED, wave_seed
from cesis_torch.programs.folder import ProgramError
from tests.problems.wind_turbine.cases import adapter, edit, stand_in, write_case

STRUCTURE = "parts/structure.dat"


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path / "mes éoliennes")


def append(path, *lines):
    with path.open("a") as file:
        print(*lines, sep="\n", file=file)


def as_run(case, name, seed=1, **options):
    """A file as one run at 18 m/s had it."""
    simulator = adapter(case, keep=True, **options)
    simulator(18.0, seed)
    (path,) = simulator.directory.rglob(name)
    file = InputFile.read(path)
    shutil.rmtree(simulator.directory)
    return file


def before_stand_in(script):
    script = (
        f"import os, runpy, sys\n{script}\nrunpy.run_path(sys.argv.pop(1), run_name='__main__')"
    )
    return [sys.executable, "-S", "-c", script, *stand_in("openfast_ok", 0, "nrel5mw.outb")[2:]]


def add_sea(case, *main_lines):
    edit(case / "main.fst", '"unused" HydroFile', "")
    append(case / "main.fst", *main_lines)
    append(case / "sea.dat", "header", "title", "2 WaveMod", "15 WaveTMax", "123 WaveSeed(1)")


@pytest.mark.parametrize(
    "lines",
    [
        ("1 CompSeaSt", '"sea.dat" SeaStFile'),
        ("1 CompSeaSt", '"{case}/sea.dat" SeaStFile'),
        ("1 CompHydro", '"sea.dat" HydroFile'),
    ],
)
def test_every_run_has_a_sea_of_its_own(case, lines):
    add_sea(case, *(line.format(case=case) for line in lines))
    seeds = [as_run(case, "sea.dat", seed).number("WaveSeed(1)") for seed in (1, 2, 1)]
    assert seeds[0] == seeds[2]
    assert len({*seeds, 1, 2, 123}) == 5
    assert as_run(case, "main.fst").text(lines[1].split()[1]) == "sea.dat"
    assert InputFile.read(case / "sea.dat").number("WaveSeed(1)") == 123


@given(st.integers(1, LARGEST_SEED))
def test_the_waves_never_share_the_seed_of_the_wind(seed):
    assert 1 <= wave_seed(seed) <= LARGEST_SEED
    assert wave_seed(seed) != seed


def test_a_sea_that_cannot_be_fresh_is_refused_and_ice_is_warned_of(case):
    add_sea(case, "1 CompSeaSt", '"sea.dat" SeaStFile')
    with pytest.raises(ValueError, match="waves would silently repeat"):
        adapter(case, transient=4)
    edit(case / "sea.dat", "WaveSeed", "Other")
    with pytest.raises(ValueError, match="WaveSeed"):
        adapter(case)
    edit(case / "main.fst", "1 CompSeaSt", "0 CompSeaSt\n1 CompIce")
    with pytest.warns(UserWarning, match="same ice"):
        adapter(case)


@pytest.mark.parametrize(
    "lines",
    [
        ['"USR" WindProfileType'],
        ["ts WindProfileType"],
        ['"default" WindProfileType', '"TIMESR" TurbModel'],
        ['"1EWM1" IEC_WindType'],
        ['"3ewm50" IEC_WindType'],
    ],
)
def test_a_wind_that_ignores_the_speed_is_refused(case, lines):
    append(case / "gusts.inp", *lines)
    with pytest.raises(ValueError, match=f"{lines[0].split()[1]}.*ignores URef"):
        adapter(case)


def test_winds_that_heed_the_speed_are_accepted(case):
    append(case / "gusts.inp", "default WindProfileType", "IECKAI TurbModel", "1ETM IEC_WindType")
    assert as_run(case, "gusts.bts").number("URef") == 18


@pytest.mark.parametrize(("pitch", "rpm"), [(90, 0), (85, 0.5), (2, 0)])
@pytest.mark.parametrize("radius", ["63", "120"])
def test_a_parked_rotor_stays_parked(case, pitch, rpm, radius):
    append(case / "servo.dat", "0 PCMode")
    edit(case / STRUCTURE, "2.0 BlP", f"{pitch} BlP")
    edit(case / STRUCTURE, "4.0 Rot", f"{rpm} Rot")
    edit(case / STRUCTURE, "63 Tip", f"{radius} Tip")
    assert as_run(case, "structure.dat").content == (case / STRUCTURE).read_bytes()


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("servo.dat", "0 PCMode"),
        ("servo.dat", "9999.9 TPCOn"),
        ("main.fst", "0 CompServo"),
        (STRUCTURE, "False GenDOF"),
        (STRUCTURE, "2 NumBl"),
        (STRUCTURE, "50 GBRatio"),
    ],
)
def test_the_default_start_is_for_a_working_nrel_5mw_alone(case, name, line):
    append(case / name, line)
    with pytest.raises(ValueError, match=f"{line.split()[1]}.*start=None"):
        adapter(case)
    assert as_run(case, "structure.dat", start=operating_point).number("RotSpeed") == 12.1


def test_a_controlled_nrel_5mw_is_started_even_from_rest(case):
    append(case / "servo.dat", "5 PCMode", "0 TPCOn")
    append(case / STRUCTURE, "True GenDOF", "1.5 HubRad", "3 NumBl", "97 GBRatio", "534 GenIner")
    edit(case / STRUCTURE, "4.0 Rot", "0 Rot")
    assert as_run(case, "structure.dat").number("RotSpeed") == 12.1


@pytest.mark.parametrize("line", ["63.46 TipRad", "63 Radius"])
def test_another_rotor_does_not_pass_for_the_5mw(case, line):
    edit(case / STRUCTURE, "63 TipRad", line)
    with pytest.raises(ValueError, match=r"TipRad.*Pass start="):
        adapter(case)


@pytest.mark.parametrize("limit", [None, 1e6])
def test_a_run_that_did_not_converge_is_believed_only_on_request(case, limit):
    options = {"openfast": stand_in("openfast_not_converged", 0, "nrel5mw.outb"), "limit": limit}
    with pytest.raises(ProgramError, match=r"converge on 99 of its steps.*accept_unconverged"):
        adapter(case, **options)(12.0, 1)
    assert adapter(case, accept_unconverged=True, **options)(12.0, 1) == adapter(case)(12.0, 1)


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs Linux, gcc")
@pytest.mark.parametrize("quote", ['"', ""])
def test_a_controller_that_finds_its_libraries_from_its_own_place_loads(case, quote):
    """The layout is that of ROSCO's wheel."""
    libraries, controller = case.parent / "rosco.libs", case.parent / "rosco/lib/libdiscon.so"
    libraries.mkdir()
    controller.parent.mkdir(parents=True)
    build = ["gcc", "-shared", "-fPIC", "-x", "c", "-", "-o"]
    subprocess.run([*build, libraries / "libgain.so"], input=b"int gain = 3;", check=True)
    links = [f"-L{libraries}", "-lgain", "-Wl,-rpath,$ORIGIN/../../rosco.libs"]
    source = b"extern int gain; int DISCON(void) { return gain; }"
    subprocess.run([*build, controller, *links], input=source, check=True)
    name = f"{quote}../rosco/lib/libdiscon.so{quote}"
    edit(case / "servo.dat", '"../common files/control.so"', name)
    loading = before_stand_in(
        "import ctypes, shlex\n"
        "line = next(line for line in open('servo.dat') if 'DLL_FileName' in line)\n"
        "assert ctypes.CDLL(shlex.split(line)[0]).DISCON() == 3"
    )
    assert adapter(case, openfast=loading)(12.0, 1) > 0

    before = adapter(case)._identity_()
    case = shutil.move(case.parent, case.parent.with_name("moved")) / case.name
    assert adapter(case)._identity_() == before
    append(case / "../rosco/lib/libdiscon.so", "rebuilt")
    assert differing(before, case) == {"file libdiscon.so, through servo.dat"}


def test_a_run_that_is_killed_leaves_its_log(case, monkeypatch):
    """The stand-in buffers as gfortran does."""
    monkeypatch.delenv("GFORTRAN_UNBUFFERED_PRECONNECTED", raising=False)
    killed = before_stand_in(
        "if os.environ.get('GFORTRAN_UNBUFFERED_PRECONNECTED') == 'y':\n"
        "    os.write(1, b'Time: 5 of 20 seconds.')\n"
        "os.kill(os.getpid(), 9)"
    )
    for program in ("turbsim", "openfast"):
        with pytest.raises(ProgramError, match="Time: 5 of 20"):
            adapter(case, **{program: killed})(12.0, 1)


def test_a_periodic_wind_need_span_only_the_scored_window(case):
    edit(case / "gusts.inp", "20 AnalysisTime", "15 AnalysisTime")
    assert adapter(case, transient=5)(12.0, 1) > 0
    with pytest.raises(ValueError, match="silently repeat"):
        adapter(case, transient=4.9)
    edit(case / "gusts.inp", '"ALL"', "15")
    with pytest.raises(ValueError, match="run out"):
        adapter(case, transient=5)


def differing(before, case, **options):
    after = adapter(case, **options)._identity_()
    return {key for key in before.keys() | after.keys() if before.get(key) != after.get(key)}


def test_the_identity_ignores_what_no_run_reads(case, tmp_path):
    before = adapter(case)._identity_()
    assert str(tmp_path) not in repr(before)
    assert os.path.dirname(sys.executable) not in repr(before)
    strays = "log.txt job.o12345 job.e12345 main.RO.dbg2 main.SD.sum.yaml notes.txt main.fst~"
    for name in strays.split():
        append(case / name, "text")
    edit(case / "gusts.inp", "12 URef", "7 URef")
    edit(case / STRUCTURE, "4.0 Rot", "5.0 Rot")
    moved = shutil.move(case.parent, tmp_path / "moved") / case.name
    assert differing(before, moved, keep=True, directory=tmp_path / "other") == set()


@pytest.mark.parametrize(
    "name",
    [
        *("main.fst", "gusts.inp", "parts/inflow.dat", "../stations.txt"),
        *("../common files/control.so", "../common files/hull.hst"),
        *("DISCON.IN", "table.txt", "gains.txt"),
    ],
)
def test_the_identity_names_an_input_that_changed(case, name):
    append(case / "../common files/control.so", "opens gains.txt and writes log.txt")
    append(case / "DISCON.IN", '"table.txt" ! PerfFileName')
    for unannounced in ("table.txt", "gains.txt"):
        append(case / unannounced, "1 2 3")
    before = adapter(case)._identity_()
    append(case / name, "more")
    append(case / "log.txt", "more")
    assert differing(before, case) == {f"file {name}"}


def test_the_identity_follows_full_paths_and_programs(case, tmp_path):
    aero, foil, solver = (tmp_path / name for name in ("aero.dat", "foil.dat", "solver"))
    append(aero, '"foil.dat"')
    append(foil, '"aero.dat"')
    solver.touch(0o755)
    append(case / "main.fst", f'"{aero}" AeroFile')
    before = adapter(case, openfast=solver)._identity_()
    assert str(tmp_path) not in repr(before)
    append(foil, "more")
    append(solver, "more")
    changed = {"file foil.dat, through main.fst", "openfast"}
    assert differing(before, case, openfast=solver) == changed


@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ({"channel": "RootMyb2"}, {"channels"}),
        ({"transient": 6}, {"transient"}),
        ({"limit": 1e5}, {"limit"}),
        ({"accept_unconverged": True}, {"accept_unconverged"}),
        ({"start": None}, {"start", f"file {STRUCTURE}"}),
    ],
)
def test_the_identity_names_a_setting_that_changed(case, options, keys):
    assert differing(adapter(case)._identity_(), case, **options) == keys
