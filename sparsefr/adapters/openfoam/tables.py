"""A table in postProcessing, read while its function object is still writing it."""

import re
from collections.abc import Iterator
from pathlib import Path

# A word may hold brackets, as mag(U) does.
_TOKEN = re.compile(r"[A-Za-z_][^\s(),;]*\(\S*\)|[()]|[^\s(),;]+")
_ROW = re.compile(r"\s*-?\.?\d")  # which starts with the time
_PROBE = re.compile(r"Probe (\d+) \(")
_GROUP = re.compile(r"([^(]*)\((.* .*)\)")
Nest = str | list["Nest"]


class Table:
    def __init__(self, path: Path) -> None:
        self.path, self._offset, self._comments = path, 0, list[str]()
        self.names: list[str] = []  # of the columns, and empty where the header does not say
        self.rows: list[list[str]] = []  # that have been read, until their user takes them

    def read(self) -> None:
        """Add the whole lines that have been written since the last time."""
        with open(self.path, "rb") as file:
            file.seek(self._offset)
            data = file.read()
        data = data.partition(b"\0")[0]  # over NFS, a part that has not arrived reads as zeros
        data = data[: data.rfind(b"\n") + 1]
        self._offset += len(data)
        for line in data.decode(errors="replace").splitlines():
            if not _ROW.match(line):
                self._comments.append(line.lstrip("#").strip())
            elif tokens := _TOKEN.findall(line):
                self.rows.append([token for token in tokens if token not in "()"])
                self.names = self.names or _names(self._comments, _nested(iter(tokens)))

    def has_begun(self) -> bool:
        """With a third time, it has all the rows of its first, and shows their spacing."""
        return len({row[0] for row in self.rows}) > 2

    def first_rows(self) -> list[list[str]]:
        """Those of the first time. There are several if each patch or field has its own."""
        return [row for row in self.rows if row[0] == self.rows[0][0]]


def words_in(row: list[str]) -> list[str]:
    return [token for token in row if token[0].isalpha() and token.lower() not in ("nan", "inf")]


def _nested(tokens: Iterator[str]) -> list[Nest]:
    items: list[Nest] = []
    while (token := next(tokens, ")")) != ")":
        items.append(_nested(tokens) if token == "(" else token)
    return items


def _names(comments: list[str], row: list[Nest]) -> list[str]:
    width = len(list(_parts("", row)))
    probes = [f"probe{found[1]}" for line in comments if (found := _PROBE.match(line))]
    headers = [["Time", *probes]] if probes else []
    for line in reversed(comments):
        cells = [name.strip() for name in re.split("[\t,;]", line)]
        headers += [cells, _split_outside_brackets(line)]
    for header in headers:
        if len(header) == len(row):
            return [part for pair in zip(header, row, strict=True) for part in _parts(*pair)]
        if len(header) == width:
            return header
    return [""] * width


def _parts(name: str, item: Nest) -> Iterator[str]:
    """A header may name the parts of a bracket, as in forces(pressure viscous)."""
    if isinstance(item, str):
        yield name
        return
    names = [f"{name}[{i}]" for i in range(len(item))]
    if (group := _GROUP.fullmatch(name)) and len(group[2].split()) == len(item):
        names = [f"{group[1]}_{part}".lstrip("_") for part in group[2].split()]
    for pair in zip(names, item, strict=True):
        yield from _parts(*pair)


def _split_outside_brackets(line: str) -> list[str]:
    names = list[str]()
    for word in line.split():
        if names and names[-1].count("(") > names[-1].count(")"):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names
