"""Reading the objectives, and the time, from a solver's history file."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.storage.headers import Column, header_in, is_clock, is_time, names_seen, places_of
from sparsefr.storage.text_tables import Rows, is_number, read_rows


class History(NamedTuple):
    values: Array  # (rows, objectives)
    times: Array | None


class _Layout(NamedTuple):
    width: int
    objectives: list[int]  # the places of their columns
    time: list[int]  # of at most one column
    counts: list[int]  # of the columns that may count the steps


def read_history(
    path: Path, columns: Sequence[Column], clock: Column | None = None, steps: int | None = None
) -> History:
    """Each column is a name in the header, or a place from 0.

    `clock` is the column of the time, or False if there is to be none. If a step has several rows,
    as for its inner iterations, only the last is kept of each of so many `steps`.
    """
    layout, refused, parts = None, None, []
    for rows in read_rows(path):
        fields = rows.first_fields()
        header = header_in(rows.wording, fields)
        if header or not layout:  # a log has other tables too, and messages within this one
            layout = _layout_of(rows, header, columns, clock)
        if layout and (len(fields) == layout.width or not rows.wording):
            used = layout
            parts.append(rows.columns([*used.objectives, *used.time, *used.counts], used.width))
        elif header or not refused:
            refused = _unclear(rows, header, [*columns, *[clock] * bool(clock)])
    if not parts:
        raise refused or RunError(f"{path.name} holds no numbers.")
    table, count = np.concatenate(parts), len(columns)
    if steps is not None and len(table) > steps + 1:
        table = _last_of_each_step(table, table[:, count:].T, steps)
    return History(table[:, :count], table[:, count] if used.time else None)


def rising_columns(path: Path) -> tuple[dict[Column, Array], int]:
    """Those that rise in every row of the longest table, by name or else place; and its length."""
    rows = max(read_rows(path), key=lambda rows: len(rows.lines))
    fields = rows.first_fields()
    names = header_in(rows.wording, fields) or range(len(fields))
    places = _holding_numbers(rows, range(len(fields)))
    columns = zip(places, rows.columns(places, len(fields)).T, strict=True)
    return {names[i]: column for i, column in columns if (np.diff(column) > 0).all()}, len(
        rows.lines
    )


def _layout_of(
    rows: Rows, header: list[str] | None, columns: Sequence[Column], clock: Column | None
) -> _Layout | None:
    width = len(rows.first_fields())
    names = header or [""] * width
    wanted = [*columns] if clock is None or clock is False else [*columns, clock]
    found = places_of(wanted, names)
    if width == len(wanted) and not header and (width == 1 or not rows.wording):
        found = [i if place is None else place for i, place in enumerate(found)]
    places = [place for place in found if place is not None]
    if len(places) < len(wanted):
        return None
    times = [i for i, name in enumerate(names) if is_time(name) and clock is None]
    counts = [i for i, name in enumerate(names) if is_clock(name) and not is_time(name)]
    time = places[len(columns) :] or _holding_numbers(rows, times)[:1]
    return _Layout(width, places[: len(columns)], time, _holding_numbers(rows, counts))


def _holding_numbers(rows: Rows, places: Iterable[int]) -> list[int]:
    """A column of dates, or of the time of day, does not."""
    fields = rows.first_fields()
    return [place for place in places if is_number(fields[place])]


def _last_of_each_step(table: Array, counts: Array, steps: int) -> Array:
    for count in counts:
        is_last = np.diff(count, append=np.inf) != 0
        if is_last.sum() in (steps, steps + 1):
            return table[is_last]
    return table


def _unclear(rows: Rows, header: list[str] | None, wanted: Sequence[Column | None]) -> RunError:
    width, names = len(rows.first_fields()), header or names_seen(rows.wording)
    found = f"Its columns are {', '.join(names)}." if header else f"It has {width} columns."
    if names and not header:
        found += f" The line above them has {len(names)} names: {', '.join(names)}."
    return RunError(
        f"it is unclear which columns of {rows.path.name} hold {', '.join(map(str, wanted))}. "
        f"{found} Name every column in a header line, or map each objective to a name or a place "
        'from 0, as in objectives={"drag": "Cd", "lift": 2}. Write decimal points.'
    )
