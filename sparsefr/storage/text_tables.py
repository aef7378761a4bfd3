"""Tables of numbers as people, spreadsheets, CFD solvers and Fortran programs write them."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError

_AT_ONCE = 1 << 20  # characters
_COMMENT = re.compile(r"#|!|//|^\s*[%@]")
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")
_STARTS_A_NUMBER = r"[(\[\"]?[+-]?[.,]?\d(?![\d.]*(?:[A-Za-z_]{2}|[/%]))"
_MAY_BE_WORDING = re.compile(r"\n(?![ \t]*+[+-]?+[0-9][0-9.]*+(?:[\s,;eE]|\Z))([^\n]*)")
# Fortran writes D exponents, and drops the letter when the exponent has three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+))?", re.IGNORECASE | re.ASCII)
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)
# It also writes 3*0.0 for three zeros, and leaves no blank before a minus sign that fills a field.
_REPEATED = re.compile(r"([1-9]\d{0,8})\*([^*]+)", re.ASCII)
_TOUCHING = re.compile(r"(?<=[\d.])(?=-\d*\.\d)", re.ASCII)
# OpenFOAM puts vectors and lists in brackets, and a list's length before it.
_LIST_LENGTH = re.compile(r"^[ \t]*\d+\n?\((?=\s|\(|\S+ )", re.MULTILINE)
# A spreadsheet may write (0.2) for -0.2, so a lone number keeps its brackets, and is refused.
_LONE_IN_BRACKETS = re.compile(r"(?<!\w)\([\d.][\d.eE+-]*\)")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|\*+)", re.IGNORECASE)
_STRAY_CHARACTERS = str.maketrans({"\u2212": "-", "\x1a": None, "\ufeff": None})
_BRACKETS = str.maketrans("()", "  ")


class Rows(NamedTuple):
    """Lines of numbers that follow each other."""

    path: Path
    first_line: int
    lines: list[str]
    wording: list[str]  # the lines between these rows and any earlier ones, without comment signs

    def first_fields(self) -> list[str]:
        return _fields(self.lines[0])

    def columns(self, places: Sequence[int], width: int) -> Array:
        """Of rows that must each have `width` fields. Those at other places may be any text."""
        if (table := self._plain()) is not None and table.shape[1] == width:
            return table[:, places]
        found = []
        for line, fields in enumerate(map(_fields, self.lines), self.first_line):
            if len(fields) != width:
                raise UsageError(f"{self.path}, line {line} has {len(fields)} of {width} columns.")
            found.append([self._number(line, fields[place]) for place in places])
        return np.array(found)

    def numbers(self) -> tuple[Array, set[int]]:
        """All of them in order, and the lengths that the rows have."""
        if (table := self._plain()) is not None:
            return table.ravel(), {table.shape[1]}
        numbers, lengths = list[float](), set[int]()
        for line, fields in enumerate(map(_fields, self.lines), self.first_line):
            while fields and not fields[-1]:
                fields.pop()
            numbers += [self._number(line, field) for field in fields]
            lengths.add(len(fields))
        return np.array(numbers), lengths

    def _plain(self) -> Array | None:
        """The rows, if they are a table of finite numbers that NumPy can read."""
        mark = separator(self.lines[0])
        with suppress(ValueError):
            table = np.loadtxt(self.lines, comments=None, delimiter=mark, ndmin=2)
            return table if np.isfinite(table).all() else None
        return None

    def _number(self, line: int, field: str) -> float:
        match = _NUMBER.fullmatch(field) or _BARE_EXPONENT.fullmatch(field)
        if match and math.isfinite(number := float(f"{match[1]}e{match[2] or 0}")):
            return number
        if not field:
            problem = "a value is missing. Fill it in."
        elif match or _NOT_FINITE.fullmatch(field):
            problem = f"{field!r} is not a finite number."
        else:
            problem = (
                f"{field[:40]!r} is not a number. Write numbers like -1.5e3, with a decimal point, "
                "and start comments with #."
            )
        raise UsageError(f"{self.path}, line {line}: {problem}")


def read_rows(path: Path, is_all_numbers: bool = False) -> Iterator[Rows]:
    """If it `is_all_numbers`, any text after the first row that is no comment counts as a row."""
    wording, line, has_started = list[str](), 1, False
    for text in _pieces_of(path):
        parts = _MAY_BE_WORDING.split("\n" + text.removesuffix("\n"))
        lines, first = list[str](), line
        for plain, doubted in zip(parts[::2], [*parts[1::2], None], strict=True):
            lines += plain.split("\n")[1:]
            has_started |= bool(lines)
            content = _COMMENT.split(doubted or "", maxsplit=1)[0]
            fields = _fields(content)
            if any(fields) and (_is_row(fields, content) or (is_all_numbers and has_started)):
                lines.append(content)
                continue
            if lines:
                yield Rows(path, first, lines, wording)
                wording = []
            if words := re.sub(r"^\s*(#!?|!|//|[%@])+", "", doubted or "").strip():
                wording.append(words)
            line = first + len(lines)
            lines, first = [], line + 1


def _pieces_of(path: Path) -> Iterator[str]:
    """The text, in whole lines."""
    # Only comments and headers can hold other bytes than ASCII, so replacing them harms no number.
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        while text := file.read(_AT_ONCE) + file.readline():
            if "\0" in text:
                raise UsageError(
                    f"{path} holds zero bytes, so it is in UTF-16 or UTF-32, or is not text. "
                    "Save it as text in UTF-8."
                )
            if "#" in text and (error := _SPREADSHEET_ERROR.search(text)):
                raise UsageError(f"{path}: {error[0]} stands where a number should.")
            if not text.isascii() or "\x1a" in text:
                text = text.translate(_STRAY_CHARACTERS)
            if "(" in text:
                text = _LIST_LENGTH.sub(lambda match: match[0].lstrip(" \t0123456789"), text)
            yield text


def is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field) or _BARE_EXPONENT.fullmatch(field))


def separator(text: str) -> str | None:
    text = text.rstrip().removesuffix(";")  # OpenFOAM ends a list with one
    return ";" if ";" in text else "," if "," in text else None


def _fields(line: str) -> list[str]:
    text = _COMMENT.split(line, maxsplit=1)[0]
    if ("(" in text or ")" in text) and not _LONE_IN_BRACKETS.search(text):
        text = text.translate(_BRACKETS)
    mark = separator(text)
    text = text.strip() if mark else " ".join(text.strip().removesuffix(";").split())
    # In quotes, "1,200.5" is one field, and not two numbers.
    parts = next(csv.reader([text], delimiter=mark or " ", skipinitialspace=True), [])
    return [piece for part in parts for piece in _unpacked(part.strip().strip("'"))]


def _unpacked(field: str) -> list[str]:
    if match := _REPEATED.fullmatch(field):
        return [match[2]] * int(match[1])
    return _TOUCHING.split(field)


def _is_row(fields: list[str], text: str) -> bool:
    """A header has no numbers, and a title or a message starts without one."""
    looked_at = fields if separator(text) else fields[:1]
    return any(
        _NUMBER.fullmatch(field) or _NOT_FINITE.fullmatch(field) for field in looked_at[1:]
    ) or bool(re.match(_STARTS_A_NUMBER, fields[0]) or _NOT_FINITE.fullmatch(fields[0]))
