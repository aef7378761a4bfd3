"""Results on disk. Reading them needs no MPI, and not the system."""

import json
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.engine.series import series_from_tables
from sparsefr.errors import RunError, UsageError
from sparsefr.result import Result, result_from_dict
from sparsefr.statistics.analysis import analyse, analyse_unfinished
from sparsefr.statistics.series import Series
from sparsefr.storage import checkpoints, files
from sparsefr.storage.folder import differences, orbit_folder, read_description


def save_series(folder: Path, series: Series) -> None:
    settings = np.array(json.dumps(series.settings))
    files.write_arrays(folder / "series.npz", {"settings": settings, **series.arrays()})


def _read_series(folder: Path) -> Series:
    arrays = files.read_arrays(folder / "series.npz")
    return Series(settings=json.loads(str(arrays.pop("settings"))), **arrays)


def is_finished(folder: Path) -> bool:
    """The result is written last, and removed first when a run is extended."""
    return (folder / "result.json").exists()


def _orbit_folders(folder: Path) -> list[Path]:
    ensemble = read_description(folder)["request"]["ensemble"]
    return [orbit_folder(folder, member, ensemble) for member in range(ensemble)]


def load(
    folder: str | PathLike[str], *, window: int | None = None, partial: bool = False
) -> Result:
    """The result in a run folder; with `window`, its statistics redone for that window.

    With `partial`, an unfinished run gives what its last checkpoint shows, marked unreliable.
    """
    folder = Path(folder)
    homes = _orbit_folders(folder)
    if not is_finished(folder):
        if partial:
            return _load_unfinished(folder, homes)
        raise RunError(
            f"The run in {folder} has not finished. Run its command again to resume it, or look at "
            "it with `sparsefr report` or load(..., partial=True)."
        )
    try:
        stored = result_from_dict(
            files.read_json(folder / "result.json"), tuple(map(_read_series, homes))
        )
    except files.DAMAGE as error:
        raise RunError(
            f"The result in {folder} is damaged ({error}). Run its command again to restore it."
        ) from None
    if window is None:
        return stored
    result = analyse(stored.series, window)
    result.timing = stored.timing
    return result


def _load_unfinished(folder: Path, homes: list[Path]) -> Result:
    records, seconds = [], {}
    for home in homes:
        for checkpoint in checkpoints.committed(home):
            try:
                manifest = checkpoints.read_manifest(checkpoint)
                checkpoints.verify(checkpoint / "tables.npz", manifest["tables_checksum"])
                tables = files.read_arrays(checkpoint / "tables.npz")
            except files.DAMAGE:  # or removed just now, by the job that is still running
                continue
            records.append(
                series_from_tables(manifest["series_settings"], manifest["counts"], tables)
            )
            seconds = {name: s for name, s in manifest["seconds"].items() if name.startswith("in ")}
            break
    if not records:
        raise RunError(f"The run in {folder} has no checkpoint yet. Try again after its first.")
    result = analyse_unfinished(records)
    result.timing = {name.removeprefix("in "): value for name, value in seconds.items()}
    return result


def merge(folders: Iterable[str | PathLike[str]], *, window: int | None = None) -> Result:
    """Pool finished runs of one system on different seeds, such as those of a job array."""
    paths = [Path(folders)] if isinstance(folders, str | PathLike) else [*map(Path, folders)]
    if not paths:
        raise UsageError("There is nothing to merge. Name the run folders.")
    results = [load(path) for path in paths]
    descriptions = [read_description(path) for path in paths]

    def shared(description: dict[str, Any], result: Result) -> dict[str, Any]:
        settings = result.series[0].settings
        return {
            **description["system"],
            "wrt": settings["wrt"],
            "method": settings["method"],
            "window": settings["window"] if window is None else None,
        }

    seeds: dict[int, Path] = {}
    for path, description, result in zip(paths, descriptions, results, strict=True):
        if changes := differences(shared(descriptions[0], results[0]), shared(description, result)):
            raise UsageError(
                f"{paths[0]} (there) cannot be merged with {path} (here): {'; '.join(changes)}. "
                "Merge only runs that differ in their seed and length."
            )
        if (seed := description["request"]["seed"]) in seeds:
            raise UsageError(
                f"{seeds[seed]} and {path} share seed {seed}, so they are not independent and "
                "would shrink the error bar falsely. Give each run its own --seed."
            )
        seeds[seed] = path
    return analyse([series for result in results for series in result.series], window)
