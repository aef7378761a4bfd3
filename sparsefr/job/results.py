"""Results on disk. Reading them needs no MPI, and not the system."""

import json
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError, UsageError
from sparsefr.estimators.adjoint import gradients
from sparsefr.estimators.answer import answer, note_precision
from sparsefr.estimators.differences.state import DifferencesRecord, DifferencesSettings
from sparsefr.estimators.differences.sweep import Sweep
from sparsefr.estimators.fast.analysis import TRY_DIFFERENCES, analyse_unfinished
from sparsefr.estimators.fast.series import FEWEST_SEGMENTS, FastSettings, Series
from sparsefr.estimators.lyapunov.spectrum import ExponentsSettings, Spectrum, spectrum_of
from sparsefr.estimators.result import Result, result_from_dict
from sparsefr.migration.documents import (
    newest_record,
    result_settings,
    upgraded_description,
    upgraded_record,
)
from sparsefr.records import StoredRecord, Table
from sparsefr.statistics.summary import DIFFERENCES, Summary
from sparsefr.storage import files
from sparsefr.storage.folder import GUIDE, LINES, RESULT, Description, member_name, read_description

_SERIES = "series.npz"
GRADIENTS, VECTORS = "gradients.npy", "vectors.npy"


def save_result(folder: Path, result: Result) -> None:
    """result.json goes last. Until it is replaced, the result of a shorter run stands."""
    homes = _homes(folder, len(result.series)) + _of_averages(folder, result.about)
    records: list[Series | DifferencesRecord] = [*result.series, *result.averages]
    for home, record in zip(homes, records, strict=True):
        arrays = {"settings": np.array(json.dumps(record.settings)), **record.arrays()}
        files.write_arrays(home / _SERIES, arrays)
    files.write_json(folder / RESULT, result.to_dict(brief=True))


def _of_averages(folder: Path, about: Summary) -> list[Path]:
    return [folder / (LINES if about.guided else DIFFERENCES)] if about.differences else []


def description_of(folder: Path) -> Description:
    return upgraded_description(read_description(folder))


def _read_record(folder: Path) -> StoredRecord:
    arrays = files.read_arrays(folder / _SERIES)
    settings = json.loads(str(arrays.pop("settings")))
    tables = {name: Table(rows) for name, rows in arrays.items()}
    return upgraded_record(StoredRecord(settings, tables))


def read_series(folder: Path) -> Series:
    record = _read_record(folder).typed(FastSettings)
    return Series(record.about, **record.arrays())


def is_finished(folder: Path) -> bool:
    return RESULT in files.names_in(folder)


def read_result(folder: Path) -> Result:
    document = files.read_json(folder / RESULT)
    about = Summary.from_dict(result_settings(document))
    series = tuple(map(read_series, _homes(folder, about.orbits)))
    homes = _of_averages(folder, about)
    averages = tuple(_read_record(home).typed(DifferencesSettings) for home in homes)
    return result_from_dict(document, about, series, averages)


def _mapped(path: Path) -> Array:
    """Mapped into memory, so that only the entries that are used are read."""
    return np.asarray(np.load(path, mmap_mode="c", allow_pickle=False))


def gradient_table(folder: Path) -> Array:
    return _mapped(folder / GRADIENTS)


def add_gradients(folder: Path, result: Result, parts: Mapping[str, Any] | None = None) -> None:
    """Fill in an adjoint's arrays. Of those in `parts`, take only the flat indices given there."""
    if not result.about.norms:
        return
    for name, table in gradients.whole_tables(result, gradient_table(folder)).items():
        if parts and name in parts:
            table = table.reshape(-1, *table.shape[-3:])[parts[name]]
            result.held_in_parts += (name,)
        gradients.fill_in(result, name, table)


def _homes(folder: Path, count: int) -> list[Path]:
    return [folder / member_name(member, count) for member in range(count)]


def tangent_name(place: int) -> str:
    """The subfolder of a sweep's derivative at one of its values."""
    return f"tangent-{place:04d}"


def _read_spectrum(folder: Path) -> Spectrum:
    spectrum = Spectrum.from_dict(files.read_json(folder / RESULT))
    if spectrum.angles is None:
        return spectrum
    block = _mapped(folder / VECTORS)
    return replace(spectrum, state=block[:, 0], vectors=block[:, 1:])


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
    description = description_of(folder)
    command = description["command"]
    if window is not None and command != "run":
        raise UsageError(f"{folder} is from `sparsefr {command}`, which has no window to change.")
    is_run, ensemble = command == "run", description["request"]["ensemble"]
    if partial and is_run and (unfinished := _load_unfinished(folder, ensemble, window)):
        return unfinished
    if not is_finished(folder):
        found = newest_record(folder) if partial and command == "lyapunov" else None
        if found and len(found[0].tables["growth"]) >= FEWEST_SEGMENTS:
            return spectrum_of(found[0].typed(ExponentsSettings))
        cure = "Run its command again to resume it"
        if command == "run":
            cure += ", or look at it with `sparsefr report` or load(..., partial=True)"
        if partial and command == "run":
            cure = "It has no checkpoint yet, so try again after its first"
        if (folder / GUIDE).exists():
            cure = "Guided differences have no estimate before their end. Its command resumes it"
        raise RunError(f"The run in {folder} has not finished. {cure}.")
    try:
        if command == "lyapunov":
            return _read_spectrum(folder)
        stored = _read_sweep(folder) if command == "sweep" else read_result(folder)
        if isinstance(stored, Result):
            add_gradients(folder, stored)
    except files.DAMAGE as error:
        raise RunError(
            f"The result in {folder} is damaged ({error}). Run its command again to restore it."
        ) from None
    if window is None or isinstance(stored, Sweep):
        return stored
    if not stored.series:
        raise UsageError(f"The result in {folder} is from differences, which have no window.")
    if stored.about.arrays:
        raise UsageError(
            "An adjoint keeps no series for the entries of an array, so its window cannot be "
            "changed afterwards. Give --window to a new run."
        )
    result = answer(stored.series, stored.averages, window)
    note_precision(result)
    result.timing = stored.timing
    result.about.asked = stored.about.asked
    return result


def _load_unfinished(folder: Path, ensemble: int, window: int | None) -> Result | None:
    found = [pair for pair in map(newest_record, _homes(folder, ensemble)) if pair]
    series = [Series.of(record.typed(FastSettings)) for record, _ in found]
    manifests = [manifest for _, manifest in found]
    later = newest_record(folder / DIFFERENCES)
    if later:
        manifests.append(later[1])
    are_finished = all(manifest["is_finished"] for manifest in manifests)
    if not manifests or (is_finished(folder) and are_finished):
        return None
    if later:
        averages = later[0].typed(DifferencesSettings)
        result, steps = answer(series, [averages], window), averages.about.steps
        result.warnings.insert(
            0,
            f"The run is unfinished: its last checkpoint is {steps:,} steps into the differences.",
        )
    else:
        result = analyse_unfinished(series, window)
        if description_of(folder)["request"]["method"] == "auto":  # it will turn by itself
            result.warnings = [text for text in result.warnings if text != TRY_DIFFERENCES]
    seconds = manifests[-1]["seconds"]
    result.timing = {n.removeprefix("in "): s for n, s in seconds.items() if n.startswith("in ")}
    result.timing["total"] = result.timing.pop(
        "elapsed"
    )  # with the set-up, as when it has finished
    return result
