"""Objectives from what a case's function objects write into postProcessing."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsefr.adapters.openfoam.layout import files_under, is_time
from sparsefr.arrays import Array
from sparsefr.errors import RunError, UsageError, unknown
from sparsefr.storage.histories import history_from
from sparsefr.storage.text_tables import read_rows

_FORM = (
    "Give a function object and then its column, such as forces/Cd. A column can also be its "
    "place, counted from 0 at the time. If several files have it, put one between, as in "
    "forces/force/1."
)


class Output(NamedTuple):
    function: str
    file: str | None
    column: str | int


def parse(name: str, path: object, functions: Sequence[str]) -> Output:
    parts = path.strip().split("/") if isinstance(path, str) else []
    if len(parts) not in (2, 3) or not all(parts):
        raise UsageError(f"Objective {name!r} is {path!r}. {_FORM}")
    if parts[0] not in functions or re.search(r'[\s;{}"]', parts[0]):
        raise unknown(f"function object for objective {name!r},", parts[0], functions)
    column = int(parts[-1]) if parts[-1].isdecimal() else parts[-1]
    return Output(parts[0], parts[1] if len(parts) == 3 else None, column)


def settings_for(outputs: Mapping[str, Output]) -> str:
    """What merges into the case's function objects, to have a row after each step and no more."""
    wanted = (
        "enabled true; timeStart -1e30; timeEnd 1e30; executeControl timeStep; executeInterval 1; "
        "writeControl timeStep; writeInterval 1; writeFields false; writePrecision 17;"
    )
    return "".join(
        f"{name} {{ {wanted} }}\n" for name in dict.fromkeys(o.function for o in outputs.values())
    )


def read(run: Path, outputs: Mapping[str, Output], start: float, dt: float, steps: int) -> Array:
    """(steps, K). Where the solver's own steps vary, each row is the mean over a time of dt."""
    columns, ends = [], start + dt * np.arange(steps + 1)
    for name, output in outputs.items():
        times, values = _column(run, name, output).T
        times, values = times[times > start + 1e-6 * dt], values[times > start + 1e-6 * dt]
        if not len(times) or abs(times[-1] - ends[-1]) > dt / 2:
            raise RunError(f"{output.function} stopped writing before the time {ends[-1]:g}.")
        if len(times) != steps or not np.allclose(times, ends[1:], rtol=0, atol=1e-3 * dt):
            times = np.r_[start, times[:-1], ends[-1]]
            integral = np.r_[0.0, np.cumsum(np.diff(times) * (values - values[0]))]
            values = values[0] + np.diff(np.interp(ends, times, integral)) / dt
        columns.append(values)
    return np.transpose(columns)


def _column(run: Path, name: str, output: Output) -> Array:
    found, seen = {}, []
    for path in files_under(run / "postProcessing"):
        if is_time(path.parent.name) and path.parent.parent.name == output.function:
            rows = list(read_rows(path))
            header = " ".join(rows[0].preamble[-1].split()) if rows and rows[0].preamble else ""
            seen.append(f"{path.stem} ({header})")
            if rows and output.file in (None, path.stem, path.name):
                try:
                    found[path.stem] = history_from(rows, {"": 0, f"{name} ": output.column}).values
                except RunError:
                    continue
                except UsageError as error:  # a solver that blows up writes nan
                    raise RunError(str(error)) from None
    if len(found) != 1:
        raise UsageError(
            f"Objective {name!r}: {len(found)} of the files of {output.function} have the column "
            f"{output.column!r}. It wrote {'; '.join(seen) or 'nothing'}. {_FORM}"
        )
    return next(iter(found.values()))
