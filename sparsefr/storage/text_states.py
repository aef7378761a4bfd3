"""A state from a text file: by the names in its header, or else in order."""

from collections.abc import Iterable, Sequence
from itertools import chain
from math import prod
from pathlib import Path

import numpy as np

from sparsefr.arrays import Array
from sparsefr.components import Field
from sparsefr.errors import UsageError
from sparsefr.parallel.layout import Numbers
from sparsefr.storage.headers import header_in, places_of
from sparsefr.storage.text_tables import Rows, read_rows


def read_text_state(
    path: Path, wanted: Numbers, fields: Sequence[Field]
) -> tuple[Array, tuple[int, ...]]:
    """The `wanted` numbers of the whole state, and the shape of the file's array."""
    everything = read_rows(path, is_all_numbers=True)
    if (first := next(everything, None)) is None:
        return np.empty(0), (0,)
    everything, width = chain([first], everything), len(first.first_fields())
    if places := _columns_of(first, fields):
        by_field = (rows.columns(places, width).ravel() for rows in everything)
        x, count = _picked(by_field, _in_table(wanted, fields))
        return x, (count,)
    lengths = set[int]()

    def in_order(rows: Rows) -> Array:
        numbers, own = rows.numbers()
        lengths.update(own)
        return numbers

    x, count = _picked(map(in_order, everything), wanted)
    return x, (count // max(lengths), *lengths) if len(lengths) == 1 else (count,)


def _columns_of(first: Rows, fields: Sequence[Field]) -> list[int]:
    """The column of each field, if the file has a header that is to be read."""
    header, names = header_in(first.wording, first.first_fields()), [f.name for f in fields]
    if not header or len({prod(field.shape) for field in fields}) > 1:
        return []
    places = [place for place in places_of(names, header) if place is not None]
    # Other columns may be coordinates, which on two axes could come in any order.
    has_order = len(places) == len([*filter(None, header)]) or len(fields[0].shape) < 2
    if len({*places}) == len(names) and has_order:
        return places
    if len(names) > 1 and (places or len(header) == len(names)):
        raise UsageError(
            f"The columns of {first.path} are {', '.join(header)}. They must be the state's "
            f"fields, in any order: {', '.join(names)}."
        )
    return []


def _in_table(wanted: Numbers, fields: Sequence[Field]) -> Numbers:
    """The places of these numbers in a table with a column for each field, read row by row."""
    places = wanted.copy()  # a clock follows the fields
    for column, field in enumerate(fields):
        row, between = np.divmod(wanted - field.start, field.stride)
        is_own = (between == 0) & (row >= 0) & (row < prod(field.shape))
        places[is_own] = row[is_own] * len(fields) + column
    return places


def _picked(parts: Iterable[Array], places: Numbers) -> tuple[Array, int]:
    """The numbers at those of the places that the parts reach, and how many the parts hold."""
    x, count, order = np.zeros(len(places)), 0, np.argsort(places)
    ascending = places[order]
    for part in parts:
        here = slice(*np.searchsorted(ascending, [count, count + len(part)]))
        x[order[here]] = part[ascending[here] - count]
        count += len(part)
    return x[: np.count_nonzero(places < count)], count
