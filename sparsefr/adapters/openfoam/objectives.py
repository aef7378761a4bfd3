"""Objectives as columns of what a case's function objects write."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsefr.adapters.openfoam.layout import files_under, is_time
from sparsefr.adapters.openfoam.tables import Table, words_in
from sparsefr.arrays import Array
from sparsefr.errors import UsageError, unknown
from sparsefr.storage.headers import places_of

_FORM = (
    "Give a function object and then its column, such as forces/Cd. A column can also be its "
    "place, counted from 0 at the time, or a sum such as pressure_x+viscous_x. To choose a file, a "
    "region or a row, put its name between, as in forces/force/1."
)


class Output(NamedTuple):
    function: str
    choices: tuple[str, ...]  # of a file, a region or a row
    column: str


def parse(name: str, path: object, functions: Sequence[str]) -> Output:
    parts = path.strip().split("/") if isinstance(path, str) else []
    if len(parts) < 2 or not all(parts):
        raise UsageError(f"Objective {name!r} is {path!r}. {_FORM}")
    if parts[0] not in functions or re.search(r'[\s;{}"]', parts[0]):
        raise unknown(f"function object for objective {name!r},", parts[0], functions)
    return Output(parts[0], tuple(parts[1:-1]), parts[-1])


class _Match(NamedTuple):
    path: str
    table: Table
    row: list[str]  # the words that tell it from the other rows of its time
    places: list[int]


class Column:
    """One objective in the tables of one run of the solver."""

    def __init__(self, run: Path, name: str, output: Output) -> None:
        self._run, self.name, self._output = run, name, output
        self._table: Table | None = None
        self._late = list[Table]()  # that had not begun when ours was chosen
        self._places, self._row = list[int](), list[str]()
        self.note = ""  # on a column that was given by its place

    def read(self, is_over: bool) -> Array:
        """The time and the value of each new row. `is_over` says that no more will come."""
        for late in self._late:
            late.read()
        if self._table is None or any(late.has_begun() for late in self._late):
            chosen = self._look(is_over)  # a late table may show that the path is ambiguous
            self._table = self._table or chosen
        if self._table is None:
            return np.empty((0, 2))
        self._table.read()
        rows, self._table.rows = self._table.rows, []
        own = [row for row in rows if all(word in row for word in self._row)]
        numbers = [[_number(row, place) for place in (0, *self._places)] for row in own]
        table = np.reshape(numbers, (len(own), 1 + len(self._places)))
        return np.column_stack([table[:, 0], table[:, 1:].sum(axis=1)])

    def _look(self, is_over: bool) -> Table | None:
        """The table, if it can be told yet. Those from another node arrive one by one."""
        tables, late = dict[tuple[str, ...], Table](), list[Table]()
        for where, table in self._tables():
            if table.has_begun() or (is_over and table.rows):
                tables[where] = table
            else:
                late.append(table)
        is_named = any(map(self._is_exact, self._matches(tables)))
        if not (is_over or is_named or (tables and not late)):
            return None
        self._late = late
        return self._choose(tables)

    def _tables(self) -> Iterator[tuple[tuple[str, ...], Table]]:
        """Each with its region, if any, and its file's name."""
        for path in files_under(home := self._run / "postProcessing"):
            *folders, time, file = ["", *path.relative_to(home).parts]
            if is_time(time) and self._output.function in folders:
                (table := Table(path)).read()
                folders.remove(self._output.function)
                yield (*folders[1:], re.sub(r"\.(dat|csv)$", "", file)), table

    def _matches(self, tables: Mapping[tuple[str, ...], Table]) -> list[_Match]:
        function, choices, column = self._output
        return [
            _Match("/".join([function, *where, *words]), table, words, places)
            for where, table in tables.items()
            for words in _labels(table)
            if set(choices) <= {*where, table.path.name, table.path.stem, *words}
            if (places := _places(column, table.names))
        ]

    def _is_exact(self, match: _Match) -> bool:
        """T.air is also known as T, unless another file is called just that."""
        return set(self._output.choices) <= set(match.path.split("/"))

    def _choose(self, tables: Mapping[tuple[str, ...], Table]) -> Table:
        name, (function, choices, column) = self.name, self._output
        found = self._matches(tables)
        found = [*filter(self._is_exact, found)] or found
        if len(found) > 1:
            paths = ", ".join(f"{path}/{column}" for path, *_ in found)
            raise UsageError(f"Objective {name!r} could be any of these. Give one: {paths}.")
        if not found:
            written = "; ".join(
                f"{'/'.join(where)} ({' '.join(table.names)})"
                + "".join(f", a row for {' '.join(words)}" for words in _labels(table) if words)
                for where, table in tables.items()
            )
            raise UsageError(
                f"Objective {name!r}: {function} has no column {'/'.join([*choices, column])!r}. "
                f"It wrote {written or 'no table'}. {_FORM}"
            )
        path, table, self._row, self._places = found[0]
        row = next(row for row in table.rows if all(word in row for word in self._row))
        if 0 in self._places or any(words_in([row[place]]) for place in self._places):
            raise UsageError(
                f"Objective {name!r}: the column {column!r} of {path} is the time, or a word. Its "
                f"columns are {' '.join(table.names)}, counted from 0."
            )
        if any(part.isdecimal() for part in column.split("+")) and len(table.names) > 2:
            names = "+".join(table.names[place] or str(place) for place in self._places)
            self.note = f"Objective {name} was given by its place, and is {path}/{names}."
        return table


def _labels(table: Table) -> list[list[str]]:
    """The words that tell the rows of one time apart."""
    rows = [words_in(row) for row in table.first_rows()]
    return [[word for word in row if not all(word in other for other in rows)] for row in rows]


def _places(column: str, names: list[str]) -> list[int]:
    """Those of a column, or of the terms of a sum. It is empty if one of them is not there."""
    terms = [column] if column in names else [term.strip() for term in column.split("+")]
    places = places_of([int(term) if term.isdecimal() else term for term in terms], names)
    return [] if None in places else [place for place in places if place is not None]


def _number(row: list[str], place: int) -> float:
    try:
        return float(row[place])
    except (ValueError, IndexError):
        return np.nan
