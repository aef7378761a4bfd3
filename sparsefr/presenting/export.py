"""A finished run as files that other programs read: a table in CSV, and fields in NetCDF or VTU."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.estimators.differences.outcome import ranges_of
from sparsefr.estimators.result import Result
from sparsefr.presenting import netcdf
from sparsefr.presenting.mesh import Mesh
from sparsefr.presenting.mesh import is_ours as is_our_mesh
from sparsefr.statistics.estimate import Estimate
from sparsefr.storage.files import drafting, writing_to

_PARTS = ("derivative", "shadowing", "unstable", "change")
_AT_ENDS = ("mean_at_low", "mean_at_high")
_COLUMNS = [
    *("objective", "objective_entry", "parameter", "parameter_entry", "verdict", "method"),
    *(column for part in ("mean", *_PARTS) for column in (part, f"{part}_error")),
    *("range_low", "range_high"),
    *(column for part in _AT_ENDS for column in (part, f"{part}_error")),
]
# What a spreadsheet takes for a formula, or pandas for a number, a truth value or a missing one.
_NOT_TEXT = re.compile(
    r"[\s=+\-@'#\d.].*|(|na|n/a|nan|null|none|<na>|inf|infinity|true|false)\s*", re.I | re.S
)


def export(
    result: Result, state: Mapping[str, Array], folder: Path, mesh: Mesh | None = None
) -> list[Path]:
    """Returns the files that it wrote. `state` has the final state's fields."""
    table, arrays, on_mesh = (
        folder / name for name in ("derivatives.csv", "fields.nc", "fields.vtu")
    )
    fields = fields_of(result, state)
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        foreign = [table] * (table.exists() and not _is_our_table(table))
        foreign += [arrays] * (bool(fields) and arrays.exists() and not netcdf.is_ours(arrays))
        foreign += [on_mesh] * (bool(mesh) and on_mesh.exists() and not is_our_mesh(on_mesh))
        if foreign:
            raise UsageError(
                f"{foreign[0]} is not from sparsefr, and would be overwritten. Move it, or give "
                "another folder as --output."
            )
        with drafting(table) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(chain([_COLUMNS], _rows(result)))
        if fields:
            netcdf.write(arrays, fields, result.about.name, result.verdict)
        elif netcdf.is_ours(arrays):
            arrays.unlink()  # of another run, and it would be taken for this one's
        if mesh:
            mesh.write(on_mesh, fields)
        elif is_our_mesh(on_mesh):
            on_mesh.unlink()
    return [table] + [arrays] * bool(fields) + [on_mesh] * bool(mesh)


def fields_of(result: Result, state: Mapping[str, Array]) -> list[tuple[str, Array]]:
    return [*state.items(), *_gradients(result)]


def _is_our_table(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.readline(1000).startswith(",".join(_COLUMNS[:6]).encode())


def _as_text(name: str) -> str:
    return f"'{name}" if _NOT_TEXT.fullmatch(name) else name


def _rows(result: Result) -> Iterator[list[Any]]:
    """One for each entry of an objective, with each entry of a parameter."""
    method = result.about.method
    for (objective, parameter), derivative in result.derivative.items():
        mean, shape = result.mean[objective], np.shape(derivative.value)
        parts, at_ends = (
            [getattr(result, n).get((objective, parameter)) for n in names]
            for names in (_PARTS, _AT_ENDS)
        )
        axes, names = np.ndim(mean.value), (_as_text(objective), _as_text(parameter))
        ends = np.array(ranges_of(result).get(parameter, []), float)
        for index in np.ndindex(shape):
            own, other = (str(list(i)) if i else "" for i in (index[:axes], index[axes:]))
            row: list[Any] = [names[0], own, names[1], other, result.verdict, method]
            row += [*_cells([mean], index[:axes]), *_cells(parts, index)]
            row += [float(end[index[axes:]]) for end in ends] or ["", ""]
            yield [*row, *_cells(at_ends, index)]


def _cells(estimates: Iterable[Estimate | None], index: tuple[int, ...]) -> Iterator[Any]:
    for estimate in estimates:
        pair = (estimate.value, estimate.error) if estimate else ()
        yield from (float(np.asarray(number)[index]) for number in pair) if pair else ("", "")


def _gradients(result: Result) -> Iterator[tuple[str, Array]]:
    for (objective, parameter), estimate in result.derivative.items():
        if np.ndim(estimate.value):
            yield f"d {objective} / d {parameter}", estimate.value
            yield f"d {objective} / d {parameter} error", estimate.error
