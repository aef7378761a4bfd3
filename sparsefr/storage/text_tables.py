"""Tables of numbers as people, spreadsheets and Fortran programs write them."""

import codecs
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
# Fortran writes D exponents, and drops the letter when the exponent has three digits.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|(?<=\.\d)([+-]\d{3})|(?<=\d\d)([+-]\d{3}))?",
    re.I | re.A,
)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|\*+)", re.I)
_MINUS_SIGNS = str.maketrans({"\u2212": "-", "\x1a": None, "\ufeff": None})


class Row(NamedTuple):
    line: int
    numbers: list[float]
    header: list[str]  # the words of the last line before the numbers, comment or not
    is_ended: bool  # by a line break or a comment, so that its last number is whole


def _open_text(path: Path) -> Iterator[str]:
    with open(path, "rb") as file:
        start = file.read(4)
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in start[:2]:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    # Only comments and headers can hold other bytes than ASCII, so a wrong guess harms no number.
    with open(path, encoding=encoding, errors="replace") as text:
        yield from text


def _fields(text: str) -> list[str]:
    separator = ";" if ";" in text else "," if "," in text else None
    fields = [field.strip().strip("\"'").strip() for field in text.split(separator)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _number(field: str) -> float | None:
    match = _NUMBER.fullmatch(field)
    return float(f"{match[1]}e{match[2] or match[3] or match[4] or 0}") if match else None


def read_rows(path: Path) -> Iterator[Row]:
    """The rows of numbers in a file, one at a time. Whatever is unclear is an error."""
    header: list[str] = []
    started = False
    for line, raw in enumerate(_open_text(path), 1):
        raw = raw.translate(_MINUS_SIGNS)
        text = _COMMENT.split(raw, maxsplit=1)[0]
        fields = _fields(text)
        if not fields:
            if not started and (words := _fields(_COMMENT.sub("", raw))):
                header = words
            continue
        numbers = [_number(field) for field in fields]
        if not started and not any(map(_looks_numeric, fields[:1] if len(fields) < 2 else fields)):
            header = fields
            continue
        if (
            not started
            and not _looks_numeric(fields[0])
            and fields[0]
            and "," not in text
            and ";" not in text
        ):
            header = fields  # a title such as "state at step 100"
            continue
        for field, number in zip(fields, numbers, strict=True):
            if number is None or abs(number) == float("inf"):
                raise UsageError(f"{path}, line {line}: {_explain(field)}")
        started = True
        yield Row(line, numbers, header, raw != text.rstrip("\n"))  # type: ignore[arg-type]


def _looks_numeric(field: str) -> bool:
    return bool(re.match(r"[(\[]?[+-]?[.,]?\d", field) or _NOT_FINITE.fullmatch(field))


def _explain(field: str) -> str:
    if not field:
        return "a value is missing. Fill it in."
    if _NOT_FINITE.fullmatch(field) or _NUMBER.fullmatch(field):
        return f"{field!r} is not a finite number."
    return (
        f"{field[:40]!r} is not a number. Write numbers like -1.5e3, with a decimal point, and "
        "start comments with #."
    )
