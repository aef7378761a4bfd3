"""The names of a table's columns, from the lines above it, and finding a column by its name."""

import re
from collections.abc import Iterator, Sequence

from sparsefr.storage.text_tables import separator

Column = str | int
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|([^\s"',;]+)""")
# The mark before each name of a header such as "1:time 2:drag" or "[1]=time [2]=drag".
_NUMBERED = re.compile(r"(?<![^\s,;])[\[(]?(\d+)(?:[\])]?\s?[:=]|[\])])\s*(?=[^\s:=])")
_LEGEND = re.compile(r'^s\d+\s+legend\s+"(.*)"', re.MULTILINE)  # Grace's, as in an .xvg file
_VARIABLES = re.compile(r'^variables\s*=(.*(?:\n[, ]*".*)*)', re.MULTILINE | re.IGNORECASE)
_UNIT = re.compile(r"\s*(\[[^\]]*\]|\([^)]*\))$")
_PROSE = re.compile(r"=|:(\s|$)|\s(of|for|the|with|and|from|on|at|by|vs\.?|versus)\s")
_TIME = (
    r"t|((flow|physical|sim|simulation|cur|current|solution|model)[ _-]?)?time"
    r"([ _/]([munpf]?s|sec|seconds|min|h|hours|d|days|yr|years))?"
)
_STEP = r"(?-i:n)|it|i?step|((time|inner|outer)[ _-]?)?(step|iter|iteration|cycle)s?([ _]number)?"


def header_in(wording: Sequence[str], fields: Sequence[str]) -> list[str] | None:
    """The names for rows like the one with these fields, or None if no line has as many.

    Of several such lines it is the nearest, unless another names the time or the step, as a title
    or a line of units does not.
    """
    fitting = [
        [*names, *fields[len(names) :]]
        for names in _readings(wording)
        if len({*names}) > 1 or len(fields) == 1
        if len(names) <= len(fields) and not any(fields[len(names) :])
    ]
    timed = (names for names in fitting if any(map(is_clock, names)))
    return next(timed, fitting[0] if fitting else None)


def names_seen(wording: Sequence[str]) -> list[str]:
    """For a message, where none fit the rows."""
    return next(_readings(wording), [])


def _readings(wording: Sequence[str]) -> Iterator[list[str]]:
    """Each way to read the lines as names, from the last line up."""
    text = "\n".join(wording)
    if legends := _LEGEND.findall(text):
        yield ["time", *legends]
    elif variables := _VARIABLES.findall(text):  # Tecplot's
        yield _words(variables[-1])
    else:
        for line in reversed(wording):
            yield from _numbered(line)
        yield from _numbered(" ".join(wording))
        for line in reversed(wording):
            yield from _split(line.removeprefix("FIELDS "))  # PLUMED's


def _numbered(text: str) -> Iterator[list[str]]:
    _, *marked = _NUMBERED.split(text)
    numbers = [int(number) for number in marked[0::2]]
    if len(numbers) > 1 and numbers in ([*range(len(numbers))], [*range(1, len(numbers) + 1)]):
        yield [name.strip(" \t,;\"'") for name in marked[1::2]]


def _split(line: str) -> Iterator[list[str]]:
    if not re.search(r"[^\W\d_]", line):
        return
    if mark := separator(line):
        yield [name.strip(" \t\"'") for name in line.rstrip(mark).split(mark)]
    if len(apart := re.split(r"\s*\t\s*|\s{2,}", line)) > 1:
        yield [name.strip("\"'") for name in apart]
    if not _PROSE.search(_WORD.sub(lambda word: word[3] or "", line)):
        yield _words(re.sub(r"\s*\[[^\]]*\]|\s+\([^)\s]*\)", "", line))  # without its units


def _words(text: str) -> list[str]:
    """Brackets group the parts of a vector, or in Fluent's files the whole line."""
    words = ["".join(parts).lstrip("(") for parts in _WORD.findall(text)]
    return [word if "(" in word else word.rstrip(")") for word in words if word.strip(")")]


def is_time(name: str) -> bool:
    name = _UNIT.sub("", name)
    return name != "T" and bool(re.fullmatch(_TIME, name, re.IGNORECASE))  # T is a temperature


def is_clock(name: str) -> bool:
    return is_time(name) or bool(re.fullmatch(_STEP, _UNIT.sub("", name), re.IGNORECASE))


def places_of(columns: Sequence[Column], header: Sequence[str]) -> list[int | None]:
    """By the exact name; or else without units; or else in any case, but never the time.

    A name that two columns have matches neither.
    """
    bare = [_UNIT.sub("", name) for name in header]
    folded = ["" if is_time(name) else name.casefold() for name in bare]
    tables = [dict[str, int | None]() for _ in range(3)]
    for table, names in zip(tables, (header, bare, folded), strict=True):
        for place, name in enumerate(names):
            table[name] = None if name in table else place

    def place_of(column: Column) -> int | None:
        if not isinstance(column, str):
            return column % len(header) if -len(header) <= column < len(header) else None
        plain = _UNIT.sub("", column) if _UNIT.sub("", column) in header else column
        forms = zip(tables, (column, plain, column.casefold()), strict=True)
        return next((table[form] for table, form in forms if form in table), None)

    return [*map(place_of, columns)]
