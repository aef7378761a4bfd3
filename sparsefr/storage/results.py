"""Results on disk. Reading them needs no MPI, and not the system."""

import json
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.errors import RunError, UsageError
from sparsefr.result import Result, result_from_dict
from sparsefr.statistics.analysis import analyse, analyse_unfinished
from sparsefr.statistics.series import FEWEST_SEGMENTS, Series
from sparsefr.statistics.spectrum import Spectrum, spectrum_of
from sparsefr.statistics.sweep import Sweep
from sparsefr.storage import files, format1
from sparsefr.storage.checkpoint_files import newest_record
from sparsefr.storage.folder import member_name, read_description

RESULT = "result.json"


def save_result(folder: Path, result: Result) -> None:
    """result.json goes last. Until it is replaced, the result of a shorter run stands."""
    for member, series in enumerate(result.series):
        arrays = {"settings": np.array(json.dumps(series.settings)), **series.arrays()}
        files.write_arrays(folder / member_name(member, len(result.series)) / "series.npz", arrays)
    files.write_json(folder / RESULT, result.to_dict())


def read_series(folder: Path) -> Series:
    arrays = files.read_arrays(folder / "series.npz")
    return Series(format1.upgraded_settings(json.loads(str(arrays.pop("settings")))), **arrays)


def is_finished(folder: Path) -> bool:
    return RESULT in files.names_in(folder)


def read_result(folder: Path) -> Result:
    document = files.read_json(folder / RESULT)
    return result_from_dict(document, tuple(map(read_series, _homes(folder, document["settings"]))))


def _homes(folder: Path, settings: dict[str, Any]) -> list[Path]:
    count = settings["ensemble"]
    return [folder / member_name(member, count) for member in range(count)]


def tangent_name(place: int) -> str:
    """The subfolder of a sweep's derivative at one of its values."""
    return f"tangent-{place:04d}"


def _read_sweep(folder: Path) -> Sweep:
    names = sorted(name for name in files.names_in(folder) if name.startswith("tangent-"))
    tangents = [read_result(folder / name) for name in names]
    return Sweep.from_dict(files.read_json(folder / RESULT), tangents)


def load(folder: str | PathLike[str], *, window: int | None = None, partial: bool = False) -> Any:
    """What `linear_response`, `lyapunov` or `sweep` returned, from the folder that it ran in.

    With `window`, a result's statistics are redone for that window. With `partial`, a run that is
    unfinished, or being extended, gives the derivatives and the verdict of its last checkpoint.
    """
    folder = Path(folder)
    description = read_description(folder)
    command = description["command"]
    if window is not None and command != "run":
        raise UsageError(f"{folder} is from `sparsefr {command}`, which has no window to change.")
    if partial and command == "run":
        homes = _homes(folder, description["request"])
        if unfinished := _load_unfinished(homes, is_finished(folder), window):
            return unfinished
    if not is_finished(folder):
        found = newest_record(folder) if partial and command == "lyapunov" else None
        if found and len(found[0].tables["growth"]) >= FEWEST_SEGMENTS:
            return spectrum_of(found[0])
        cure = "Run its command again to resume it"
        if command == "run":
            cure += ", or look at it with `sparsefr report` or load(..., partial=True)"
        if partial and command == "run":
            cure = "It has no checkpoint yet, so try again after its first"
        raise RunError(f"The run in {folder} has not finished. {cure}.")
    try:
        if command == "lyapunov":
            return Spectrum.from_dict(files.read_json(folder / RESULT))
        stored = _read_sweep(folder) if command == "sweep" else read_result(folder)
    except files.DAMAGE as error:
        raise RunError(
            f"The result in {folder} is damaged ({error}). Run its command again to restore it."
        ) from None
    if window is None or isinstance(stored, Sweep):
        return stored
    result = analyse(stored.series, window)
    result.timing, result.settings = stored.timing, stored.settings | result.settings
    return result


def _load_unfinished(homes: Sequence[Path], has_result: bool, window: int | None) -> Result | None:
    found = [pair for pair in map(newest_record, homes) if pair]
    if not found or (has_result and all(m.get("is_finished", True) for _, m in found)):
        return None
    result = analyse_unfinished([Series.of(record) for record, _ in found], window)
    seconds = found[0][1]["seconds"]
    result.timing = {n.removeprefix("in "): s for n, s in seconds.items() if n.startswith("in ")}
    return result
