"""Tables of numbers as people, spreadsheets, CFD solvers and Fortran programs write them."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sparsefr.errors import UsageError

_COMMENT = re.compile(r"#|!|//|^\s*%")
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")
# Fortran writes D exponents, and drops the letter when the exponent has three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+))?", re.IGNORECASE | re.ASCII)
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)
# It also writes 3*0.0 for three zeros, and leaves no blank before a minus sign that fills a field.
_REPEATED = re.compile(r"([1-9]\d{0,8})\*([^*]+)", re.ASCII)
_TOUCHING = re.compile(r"(?<=[\d.])(?=-\d*\.\d)", re.ASCII)
# OpenFOAM puts vectors and lists in brackets, and a list's length before it.
_LIST_LENGTH = re.compile(r"^\s*\d+\(")
# A spreadsheet may write (0.2) for -0.2, so a lone number keeps its brackets, and is refused.
_LONE_IN_BRACKETS = re.compile(r"(?<!\w)\([\d.][\d.eE+-]*\)")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|\*+)", re.IGNORECASE)
_STRAY_CHARACTERS = str.maketrans({"\u2212": "-", "\x1a": None, "\ufeff": None})
_BRACKETS = str.maketrans("()", "  ")


class Row(NamedTuple):
    path: Path
    line: int
    fields: list[str]
    preamble: list[str]  # the lines before the first row, without their comment signs
    is_ended: bool  # by a line break or a comment, so that its last number is whole

    def number(self, column: int) -> float:
        field = self.fields[column]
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
        raise UsageError(f"{self.path}, line {self.line}: {problem}")

    @property
    def numbers(self) -> list[float]:
        return [self.number(column) for column in range(len(self.fields))]


def read_rows(path: Path) -> Iterator[Row]:
    """The rows of a file that start with a number, one at a time."""
    preamble: list[str] = []
    held: Row | None = None  # until the next line shows whether it is a list's length
    has_started = False
    for line, raw in enumerate(_lines(path), 1):
        if error := _SPREADSHEET_ERROR.search(raw):
            raise UsageError(f"{path}, line {line}: {error[0]} stands where a number should.")
        text = _COMMENT.split(raw, maxsplit=1)[0]
        if text.strip() == "(" and held and len(held.fields) == 1 and held.fields[0].isdigit():
            held = None
        fields = _fields(text)
        if not has_started and _is_wording(fields, text):
            preamble += [words] if (words := _COMMENT.sub("", raw, count=1).strip()) else []
        elif fields and text.strip() not in preamble:  # a solver that restarts repeats its header
            if held:
                yield held
            held, has_started = Row(path, line, fields, preamble, raw != text.rstrip("\n")), True
    if held:
        yield held


def _lines(path: Path) -> Iterator[str]:
    # Only comments and headers can hold other bytes than ASCII, so replacing them harms no number.
    with open(path, encoding="utf-8-sig", errors="replace") as text:
        for line in text:
            if "\0" in line:
                raise UsageError(
                    f"{path} holds zero bytes, so it is in UTF-16 or UTF-32, or is not text. "
                    "Save it as text in UTF-8."
                )
            is_clean = line.isascii() and "\x1a" not in line
            yield (line if is_clean else line.translate(_STRAY_CHARACTERS))


def separator(text: str) -> str | None:
    text = text.rstrip().removesuffix(";")  # OpenFOAM ends a list with one
    return ";" if ";" in text else "," if "," in text else None


def _fields(text: str) -> list[str]:
    if ("(" in text or ")" in text) and not _LONE_IN_BRACKETS.search(text):
        text = _LIST_LENGTH.sub("", text).translate(_BRACKETS)
    line, mark = text.rstrip().removesuffix(";"), separator(text)
    if mark and '"' in line:  # "1,200.5" is one field, and not two numbers
        parts = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    else:
        parts = line.split(mark)
    fields = [field.strip().strip("\"'").strip() for field in parts]
    while fields and not fields[-1]:
        fields.pop()
    if "*" in text or _TOUCHING.search(text):
        return [piece for field in fields for piece in _pieces(field)]
    return fields


def _pieces(field: str) -> list[str]:
    if match := _REPEATED.fullmatch(field):
        return [match[2]] * int(match[1])
    return _TOUCHING.split(field)


def _is_wording(fields: list[str], text: str) -> bool:
    """Whether a line is a header, with no numbers, or a title, which starts without one."""
    return not any(
        re.match(r"\[?[+-]?[.,]?\d(?![A-Za-z_]{2}|/)", field) or _NOT_FINITE.fullmatch(field)
        for field in (fields if separator(text) else fields[:1])
    )
