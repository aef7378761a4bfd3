"""The files that `from_executable` exchanges with a program, unless told otherwise."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.storage.histories import Column, History, history_from
from sparsefr.storage.text_tables import Row, read_rows


def as_text(value: Any, separator: str = " ") -> str:
    """A number with all its digits, or an array of them in C order."""
    return separator.join(map(repr, np.ravel(value).tolist()))


def write_input(folder: Path, x: Array, parameters: Mapping[str, Any], steps: int) -> None:
    (folder / "state.in").write_text("".join(f"{value!r}\n" for value in x.ravel().tolist()))
    lines = [
        f"steps {steps}\n",
        *(f"{name} {as_text(value)}\n" for name, value in parameters.items()),
    ]
    (folder / "parameters.in").write_text("".join(lines), encoding="utf-8")


def read_state(folder: Path) -> Array:
    return np.array([number for row in _whole_rows(folder / "state.out") for number in row.numbers])


def _whole_rows(path: Path) -> list[Row]:
    if not path.is_file():
        raise RunError(f"it did not write {path.name}.")
    rows = list(read_rows(path))
    if not rows:
        raise RunError(f"{path.name} holds no numbers.")
    if not rows[-1].is_ended:  # the first digits of a number are a number too
        raise RunError(
            f"{path.name} stops in line {rows[-1].line} with no line break, so it may be half "
            "written. A whole file must end with one."
        )
    return rows


def read_history(path: Path, objectives: Sequence[str] | Mapping[str, Column]) -> History:
    columns = objectives if isinstance(objectives, Mapping) else {name: name for name in objectives}
    return history_from(_whole_rows(path), columns)
