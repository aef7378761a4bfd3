"""Finding the objectives among the columns of a solver's history file."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.storage.text_tables import Row, separator

Column = str | int
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|([^\s"',;]+)""")
# The mark before each name of a header such as "1:time 2:drag" or "[1]=time [2]=drag".
_NUMBERED = re.compile(r"(?<![^\s,;])[\[(]?(\d+)(?:[\])]?\s?[:=]|[\])])\s*(?=[^\s:=])")
_UNIT = re.compile(r"\s*(\[[^\]]*\]|\([^)]*\))$")
_TECPLOT = re.compile(r"(variables|title|zone)\b.*=", re.IGNORECASE)
_CLOCK = re.compile(
    r"t|n|it|((flow|physical|sim|simulation|cur|solution|wall|cpu|inner|outer)[ _-]?)?"
    r"(time|(time[ _-]?)?(step|iter|iteration|cycle))s?",
    re.IGNORECASE,
)


class History(NamedTuple):
    values: Array  # (rows, objectives)
    guesses: list[str]  # a sentence for each column that was taken by its place, under another name


def history_from(rows: Sequence[Row], columns: Mapping[str, Column]) -> History:
    """`columns` gives each objective's column, by its name in the header or its place from 0."""
    path, width = rows[0].path, len(rows[0].fields)
    for row in rows:
        if len(row.fields) != width:
            raise RunError(
                f"{path.name}, line {row.line} has {len(row.fields)} of {width} columns."
            )
    wanted, headers = list(columns.values()), list(_headers(rows[0].preamble))
    # A header may leave out the name of a first column of times.
    fitting = [header for header in headers if len(header) == width]
    fitting += [
        ["t", *h]
        for h in headers
        if len(h) == width - 1 and _starts_with_time(rows) and not any(map(_is_clock, h))
    ]
    for header in [*fitting, [""] * width]:
        places = [place for column in wanted if (place := place_of(column, header)) is not None]
        if len(places) == len(wanted):
            return History(_table(rows, places), [])

    named = [header for header in headers if len(header) == width]
    # Below a line of names there may be one of units, so the one that names the time is preferred.
    otherwise = named[-1] if named else [""] * width
    header = next((h for h in named if any(map(_is_clock, h))), otherwise)
    places = _by_position(rows, header, len(wanted))
    is_mapped = any(name != column for name, column in columns.items())
    mentions = [(i, place_of(column, h), h) for i, column in enumerate(wanted) for h in headers]
    is_named_elsewhere = (
        (h is not header or place != places[i]) and _is_a_header(h, wanted, width)
        for i, place, h in mentions
        if place is not None
    )
    if is_mapped or len(places) != len(wanted) or any(is_named_elsewhere):
        found = (
            f" Its header names {', '.join(header if named else headers[0])}." if headers else ""
        )
        raise RunError(
            f"it is unclear which of the {width} columns of {path.name} hold "
            f"{', '.join(map(str, wanted))}.{found} Name them in a header line, or map each "
            'objective to its column, as in objectives={"drag": "Cd"}. Write decimal points.'
        )
    guesses = [
        f"Column {header[place]!r} of {path.name} was taken for {name}, by its place. If that "
        f"is right, say so with objectives={{{name!r}: {header[place]!r}}}."
        for name, place in zip(columns, places, strict=True)
        if header[place] and place_of(name, header) != place
    ]
    return History(_table(rows, places), guesses)


def _table(rows: Sequence[Row], places: Sequence[int]) -> Array:
    return np.array([[row.number(place) for place in places] for row in rows])


def _is_a_header(words: list[str], wanted: list[Column], width: int) -> bool:
    """Whether the words name columns. A title such as "drag of the wing" does not."""
    return len(words) == width or len(wanted) > 1 or any(map(_is_clock, words))


def _headers(preamble: list[str]) -> Iterator[list[str]]:
    """Each way to read a line as names, from the last line up."""
    lines = list(preamble)
    for text in [*reversed(lines), " ".join(lines)]:
        _, *marked = _NUMBERED.split(text)
        numbers = [int(number) for number in marked[0::2]]
        if len(numbers) > 1 and numbers[0] < 2 and np.all(np.diff(numbers) == 1):
            yield [name.strip(" \t,;\"'") for name in marked[1::2]]
    for i, line in enumerate(lines):
        if match := re.match(r"variables\s*=", line, re.IGNORECASE):  # Tecplot, on several lines
            rest = [line[match.end() :], *_while_quoted(lines[i + 1 :])]
            yield _words(" ".join(rest))
    for line in reversed(lines):
        if not re.search(r"[^\W\d_]", line) or _TECPLOT.match(line):
            continue
        if mark := separator(line):
            yield [name.strip(" \t\"'") for name in line.rstrip(mark).split(mark)]
        # Brackets group the parts of a vector, or in Fluent's files the whole line.
        plain = re.sub(r"(^|(?<=\s))\(+|(?<=[\s\"])\)+(?=\s|$)", " ", line)
        yield [word if "(" in word else word.rstrip(")") for word in _words(plain)]
        yield [name.strip() for name in re.split(r"\t+|\s{2,}", line)]
        yield _words(re.sub(r"\s*\[[^\]]*\]|\s+\([^)\s]*\)", "", line))  # without its units


def _while_quoted(lines: list[str]) -> Iterator[str]:
    for line in lines:
        if not line.lstrip(", ").startswith('"'):
            return
        yield line


def _words(text: str) -> list[str]:
    matches = _WORD.findall(text)
    return [next((part for part in match if part), "") for match in matches]


def _is_clock(name: str) -> bool:
    name = _UNIT.sub("", name)
    return name != "T" and bool(_CLOCK.fullmatch(name))  # T alone is a temperature


def place_of(column: Column, header: list[str]) -> int | None:
    """By the exact name; or else without its unit; or else in any case, but never the time."""
    if not isinstance(column, str):
        return column % len(header) if -len(header) <= column < len(header) else None
    bare = [_UNIT.sub("", name) for name in header]
    folded = ["" if _is_clock(name) else name.casefold() for name in bare]
    for names, wanted in ((header, column), (bare, column), (folded, column.casefold())):
        if wanted in names:
            return names.index(wanted) if names.count(wanted) == 1 else None
    return None


def _is_evenly_rising(rows: Sequence[Row], column: int) -> bool:
    changes = np.diff([row.number(column) for row in rows])
    return bool((changes > 0).all() and np.allclose(changes, changes[:1], rtol=1e-3, atol=0))


def _starts_with_time(rows: Sequence[Row]) -> bool:
    """Whether the first column rises, as times do, and the last does not rise more evenly."""
    if not (np.diff([row.number(0) for row in rows]) > 0).all():
        return False
    return _is_evenly_rising(rows, 0) or not _is_evenly_rising(rows, -1)


def _by_position(rows: Sequence[Row], header: list[str], count: int) -> list[int]:
    """The columns that are not clocks."""
    places = [place for place, name in enumerate(header) if not _is_clock(name)]
    is_unnamed_time = len(places) == len(header) == count + 1 and _starts_with_time(rows)
    return places[is_unnamed_time:]
