"""A user's TurbSim and OpenFAST case: found, checked, and written out for one run."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

from cesis_torch.problems.wind_turbine.openfast.input_file import InputFile
from cesis_torch.problems.wind_turbine.openfast.snapshot import Snapshot, relative_name
from cesis_torch.problems.wind_turbine.openfast.weather import check_wind, wave_seed
from cesis_torch.programs.folder import RunFolder, StrPath

_PITCH_KEYS = ("BlPitch(1)", "BlPitch(2)", "BlPitch(3)", "BlPitch")


class Case:
    """The files that matter (main, ElastoDyn, InflowWind, SeaState, TurbSim) and all they need."""

    def __init__(self, folder: StrPath, fst: StrPath | None, turbsim_input: StrPath | None) -> None:
        root = Path(folder).expanduser().resolve()
        if not root.is_dir():
            raise FileNotFoundError(f"{root} is not a folder. Pass the one with the .fst file.")
        self._root = root
        self._snapshot = Snapshot()
        self._snapshot.add_folder(root)
        self.main = _read(root / fst if fst else self._find_main(root), "fst=")
        _require(self.main, "CompInflow", 1, "so that InflowWind supplies the wind")
        if "NRotors" in self.main:
            _require(self.main, "NRotors", 1, "as only one rotor is given a starting state")

        self.structure, structure_source = self._module("EDFile")
        inflow, _ = self._module("InflowFile")
        _require(inflow, "WindType", 3, "so that it reads TurbSim's .bts file")
        named_field = Path(os.path.normpath(inflow.path.parent / inflow.text("FileName_BTS")))
        self.wind = _read(
            root / turbsim_input if turbsim_input else self._find_wind(root, named_field),
            "turbsim_input=",
        )
        check_wind(self.wind)
        self.servo = self._servo()
        self.sea = self._sea()
        self._for_run(1.0, 1, None)  # Refuses a file that lacks a line to be set.
        if self._is_on("CompIce"):
            warnings.warn(
                f"CompIce is on in {self.main.path}. The ice's own seed is left as it is, so every "
                "run has the same ice, and an estimate holds for that ice alone.",
                stacklevel=3,
            )

        # Left to name another field, InflowWind would give every run the same wind.
        field = self.wind.path.with_suffix(".bts")
        inflow = self._pointed(inflow, "FileName_BTS", field)
        cwd = self.main.path.parent
        self._snapshot.follow(inflow.path, inflow.path, b"", cwd)  # Its other winds are unused.
        self._snapshot.add(inflow.path, inflow.content)
        self._snapshot.follow(self.structure.path, structure_source, self.structure.content, cwd)
        for file in (self.wind, self.main):
            self._snapshot.follow(file.path, file.path, file.content, file.path.parent)
        self._snapshot.expect_unannounced(cwd)

    @property
    def duration(self) -> float:
        return self.main.number("TMax")

    @property
    def pitch_keys(self) -> list[str]:
        return [key for key in _PITCH_KEYS if key in self.structure] or [_PITCH_KEYS[0]]

    def write(
        self, folder: RunFolder, wind_speed: float, seed: int, start: tuple[float, float] | None
    ) -> tuple[Path, Path]:
        """Write one run's inputs, and return the paths of its TurbSim file and its main file."""
        root = self._snapshot.write(folder, self._for_run(wind_speed, seed, start))
        wind, main = (folder.path / file.path.relative_to(root) for file in (self.wind, self.main))
        return wind, main

    def identity(self, *, sets_start: bool) -> dict[str, object]:
        """The main files' names, and a digest of each input less the values that runs set."""
        blanked = self._for_run(1.0, 1, (0, 0) if sets_start else None)
        return {
            "fst": relative_name(self.main.path, self._root),
            "turbsim_input": relative_name(self.wind.path, self._root),
            **self._snapshot.digests(self._root, blanked),
        }

    def started(self, pitch: float, rpm: float) -> InputFile:
        """The ElastoDyn file with this starting pitch (degrees) and rotor speed."""
        values = dict.fromkeys(self.pitch_keys, repr(float(pitch))) | {"RotSpeed": repr(float(rpm))}
        return self.structure.with_values(values)

    def _for_run(
        self, wind_speed: float, seed: int, start: tuple[float, float] | None
    ) -> dict[Path, bytes]:
        """The files that differ from run to run."""
        files = [self.wind.with_values({"URef": repr(wind_speed), "RandSeed1": str(seed)})]
        if start is not None:
            files.append(self.started(*start))
        if self.sea is not None:
            files.append(self.sea.with_values({"WaveSeed(1)": str(wave_seed(seed))}))
        return {file.path: file.content for file in files}

    def _is_on(self, switch: str) -> bool:
        return switch in self.main and self.main.number(switch) != 0

    def _servo(self) -> InputFile | None:
        if "ServoFile" not in self.main:
            return None
        path = self.main.path.parent / self.main.text("ServoFile")
        return InputFile.read(path) if path.is_file() else None

    def _sea(self) -> InputFile | None:
        """The file with the waves' seed. Before there was SeaState, that was HydroDyn's."""
        is_old = "CompSeaSt" not in self.main
        switch, key = ("CompHydro", "HydroFile") if is_old else ("CompSeaSt", "SeaStFile")
        if not self._is_on(switch):
            return None
        sea, source = self._module(key)
        self._snapshot.follow(sea.path, source, sea.content, self.main.path.parent)
        return sea

    def _module(self, key: str) -> tuple[InputFile, Path]:
        """A file that the main file names: at its place in the copy, and where the original is."""
        name = self.main.text(key)
        source = self.main.path.parent / name
        content = _read(source, f"{key} in {self.main.path.name}").content
        path = self._snapshot.reach(self.main.path.parent, name)
        self.main = self._pointed(self.main, key, path)
        return InputFile(path, content), source

    def _pointed(self, file: InputFile, key: str, target: Path) -> InputFile:
        """The file with ``key`` leading to the run's own copy of ``target``."""
        name = file.text(key)
        if Path(name).is_absolute() or Path(os.path.normpath(file.path.parent / name)) != target:
            name = os.path.relpath(target, file.path.parent)
            file = file.with_values({key: f'"{name}"'})
        self._snapshot.reach(file.path.parent, name)
        return file

    def _find_main(self, root: Path) -> Path:
        found = [path for path in self._snapshot.files if path.suffix.lower() == ".fst"]
        on_top = [path for path in root.iterdir() if path.suffix.lower() == ".fst"]
        visible = [path for path in on_top if not path.name.startswith(".")]
        return _only(visible or found, root, ".fst file", "fst=")

    def _find_wind(self, root: Path, field: Path) -> Path:
        files = dict(self._snapshot.files)
        for path in (field.with_suffix(".inp"), field.with_suffix(".in")):
            if path.is_file():
                files[path] = InputFile.read(path).content
        found = [
            path
            for path, content in files.items()
            if all(key in InputFile(path, content) for key in ("RandSeed1", "NumGrid_Z"))
        ]
        named = [path for path in found if path.with_suffix(".bts") == field]
        return _only(named or found, root, "TurbSim input file", "turbsim_input=")


def _read(path: Path, named_by: str) -> InputFile:
    if not path.is_file():
        hint = " Write paths with /." if "\\" in path.name else ""
        raise FileNotFoundError(f"{named_by} names {path}, which is not a file.{hint}")
    return InputFile.read(path.parent.resolve() / path.name)


def _require(file: InputFile, key: str, value: int, why: str) -> None:
    if file.number(key) != value:
        raise ValueError(f"{key} in {file.path} is {file.text(key)}. It must be {value}, {why}.")


def _only(paths: list[Path], root: Path, kind: str, argument: str) -> Path:
    if len(paths) == 1:
        return paths[0]
    names = ", ".join(sorted(os.path.relpath(path, root) for path in paths)) or "none"
    raise ValueError(f"Expected one {kind} in {root}, but found {names}. Name it with {argument}.")
