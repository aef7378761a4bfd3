"""The files that `from_executable` exchanges with a program, unless told otherwise."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError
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


def read_history(path: Path, objectives: Sequence[str]) -> Array:
    """The objectives' columns: by name if the header has them, else all, or all after a time."""
    rows = _whole_rows(path)
    width, header = len(rows[0].numbers), [name.casefold() for name in rows[0].header]
    for row in rows:
        if len(row.numbers) != width:
            raise RunError(
                f"{path.name}, line {row.line} has {len(row.numbers)} of {width} columns."
            )
    table = np.array([row.numbers for row in rows])
    names = [name.casefold() for name in objectives]
    if len(header) == width and all(header.count(name) == 1 for name in names):
        return table[:, [header.index(name) for name in names]]
    has_time = width == len(names) + 1 and bool((np.diff(table[:, 0]) > 0).all())
    is_misplaced = any(
        header.index(name) >= width or (len(header) == width and header.index(name) != place)
        for place, name in enumerate(names, has_time)
        if name in header
    )
    if (width == len(names) or has_time) and not is_misplaced:
        return table[:, -len(names) :]
    raise RunError(
        f"it is unclear which of the {width} columns of {path.name} hold {', '.join(objectives)}. "
        "Name them in a header line, and write numbers with a decimal point."
    )
