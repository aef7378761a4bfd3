"""Tables of numbers as people, spreadsheets and Fortran programs write them."""

import codecs
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sparsefr.errors import UsageError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"#|!|//|^\s*%")
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")
# Fortran writes D exponents, and drops the letter when the exponent has three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+))?", re.IGNORECASE | re.ASCII)
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|\*+)", re.IGNORECASE)
_STRAY_CHARACTERS = str.maketrans({"\u2212": "-", "\x1a": None, "\ufeff": None})


class Row(NamedTuple):
    line: int
    numbers: list[float]
    header: list[str]  # the words of the last line before the numbers, comment or not
    is_ended: bool  # by a line break or a comment, so that its last number is whole


def read_rows(path: Path) -> Iterator[Row]:
    """The rows of numbers in a file, one at a time. Whatever is unclear is an error."""
    header: list[str] = []
    has_started = False
    for line, raw in enumerate(_lines(path), 1):
        if error := _SPREADSHEET_ERROR.search(raw):
            raise UsageError(f"{path}, line {line}: {error[0]} stands where a number should.")
        text = _COMMENT.split(raw, maxsplit=1)[0]
        fields = _fields(text)
        if not has_started and _is_wording(fields, text):
            header = fields or _fields(_COMMENT.sub("", raw)) or header
        elif fields:
            has_started = True
            numbers = [_number(field, path, line) for field in fields]
            yield Row(line, numbers, header, raw != text.rstrip("\n"))


def _lines(path: Path) -> Iterator[str]:
    with open(path, "rb") as file:
        start = file.read(4)
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in start[:2]:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    # Only comments and headers can hold other bytes than ASCII, so a wrong guess harms no number.
    with open(path, encoding=encoding, errors="replace") as text:
        for line in text:
            yield line.translate(_STRAY_CHARACTERS)


def _separator(text: str) -> str | None:
    return ";" if ";" in text else "," if "," in text else None


def _fields(text: str) -> list[str]:
    fields = [field.strip().strip("\"'").strip() for field in text.split(_separator(text))]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_wording(fields: list[str], text: str) -> bool:
    """A header has no numbers. A title, such as "state at step 100", just starts without one."""
    return not any(
        re.match(r"[(\[]?[+-]?[.,]?\d", field) or _NOT_FINITE.fullmatch(field)
        for field in (fields if _separator(text) else fields[:1])
    )


def _number(field: str, path: Path, line: int) -> float:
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
    raise UsageError(f"{path}, line {line}: {problem}")
