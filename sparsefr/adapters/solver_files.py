"""The files that `from_executable` exchanges with a program, unless told otherwise."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.storage import histories
from sparsefr.storage.headers import Column
from sparsefr.storage.text_tables import read_rows

STATE = "state.out"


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
    rows = read_rows(_written(folder / STATE), is_all_numbers=True)
    return np.concatenate([np.empty(0), *(each.numbers()[0] for each in rows)])


def read_history(
    path: Path, columns: Sequence[Column], clock: Column | None = None, steps: int | None = None
) -> histories.History:
    return histories.read_history(_written(path), columns, clock, steps)


def ends_a_line(path: Path) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() in b"\r\n"
    return False


def _written(path: Path) -> Path:
    if not path.is_file():
        raise RunError(f"it did not write {path.name}.")
    return path
