"""Where each entry lies in an OpenFOAM file, so that it can be read, or replaced in place.

`foamDictionary -set` would not do. It expands macros before it sets an entry, so that whatever
refers to that entry keeps the old value, and it cannot read the fields that a solver writes in
binary.
"""

import gzip
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError

Keys = tuple[str, ...]
_BLANK = re.compile(rb"(?:\s+|//[^\n]*|/\*.*?\*/)*", re.DOTALL)
_NUMBER = re.compile(rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])")
_TOKEN = re.compile(
    rb'"(?:\\.|[^"\\])*"|#\{.*?#\}|\$\{[^}]*\}|[;{}()\[\]]|%s|(?P<word>(?:(?!//|/\*)[^\s;{}()\[\]"])+)'
    % _NUMBER.pattern,
    re.DOTALL,
)
_LIST = re.compile(rb"List<(\w+)>\s*(\d+)\s*\(")
_END_OF_LIST = re.compile(rb"\)\s*;")
_COMPONENTS = {b"scalar": 1, b"sphericalTensor": 1, b"vector": 3, b"symmTensor": 6, b"tensor": 9}


class Entry(NamedTuple):
    """Its value is the bytes from `start` to `stop`."""

    start: int
    stop: int
    numbers: list[tuple[int, int]]  # where each stands, but for those of the dimensions
    field: tuple[int, int, int] | None  # a list of values: its start, its stop and its components


class Dictionary:
    def __init__(self, data: bytes, name: str) -> None:
        self.data, self.name, self._at = data, name, 0
        self.entries: dict[Keys, Entry] = {}
        self.overridden: list[tuple[Keys, Entry]] = []  # by a later entry, or in another #if branch
        self.sections: dict[Keys, tuple[int, int]] = {}  # from brace to brace
        self.has_macros = False
        self._read_entries(())

    @classmethod
    def read(cls, path: Path) -> "Dictionary":
        data = contents_of(path)
        if data.startswith((b"\xff\xfe", b"\xfe\xff")):
            raise UsageError(f"{path} is in UTF-16, which OpenFOAM cannot read. Save it as UTF-8.")
        return cls(data.removeprefix(b"\xef\xbb\xbf"), str(path))

    def text(self, *keys: str) -> str:
        """An entry's value, or nothing if there is no such entry."""
        return self.raw(keys).decode(errors="replace")

    def raw(self, keys: Keys) -> bytes:
        entry = self.entries.get(keys)
        return self.data[entry.start : entry.stop] if entry else b""

    def whole(self, keys: Keys) -> bytes:
        """An entry or a section, with its keyword."""
        span = self.sections.get(keys)
        value = self.data[slice(*span)] if span else self.raw(keys) + b";"
        return b"%s %s" % (keys[-1].encode(), value)

    def keys_in(self, *keys: str) -> list[str]:
        return list(dict.fromkeys(k[-1] for k in (*self.sections, *self.entries) if k[:-1] == keys))

    def numbers(self, keys: Keys) -> Array:
        """A row for each value of a list; or else one row, of the entry's own numbers."""
        entry = self.entries[keys]
        if entry.field is None:
            return np.array([[float(self.data[a:b]) for a, b in entry.numbers]])
        start, stop, width = entry.field
        if self._is_binary():
            kind = f"<f{self._bytes_of('scalar')}"
            return np.frombuffer(self.data[start:stop], kind).reshape(-1, width)
        words = self.data[start:stop].translate(None, b"()").split()
        return np.array(words, float).reshape(-1, width)

    def replaced(
        self, changes: Mapping[tuple[int, int], bytes], within: tuple[int, int] | None = None
    ) -> bytes:
        parts, (done, end) = list[bytes](), within or (0, len(self.data))
        for (start, stop), text in sorted(changes.items()):
            parts, done = [*parts, self.data[done:start], text], stop
        return b"".join([*parts, self.data[done:end]])

    def _is_binary(self) -> bool:
        return self.text("FoamFile", "format") == "binary"

    def _bytes_of(self, kind: str) -> int:
        found = re.search(rf"{kind}=(\d+)", self.text("FoamFile", "arch"))
        return int(found[1]) // 8 if found else {"scalar": 8, "label": 4, "bool": 1}[kind]

    def _next(self) -> tuple[int, bytes]:
        """The next token and its start. It is empty at the end of the file."""
        start = _BLANK.match(self.data, self._at).end()  # type: ignore[union-attr]
        match = _TOKEN.match(self.data, start)
        self._at = match.end() if match else start
        if match and match["word"] and self.data[self._at : self._at + 1] == b"(":
            self._at = self._end_of_word(self._at)
        self.has_macros |= self.data[start : start + 1] in (b"$", b"#")
        return start, self.data[start : self._at]

    def _end_of_word(self, at: int) -> int:
        """A word may hold brackets, as in div(phi,U)."""
        depth = 0
        while (byte := self.data[at : at + 1]) and byte not in b' \t\r\n;{}"':
            if (depth := depth + (byte == b"(") - (byte == b")")) < 0:
                break
            at += 1
        return at

    def _read_entries(self, keys: Keys) -> None:
        while (token := self._next()[1]) not in (b"", b"}"):
            if token.startswith(b"#") and not token.startswith(b"#{"):
                self._skip_directive()
            elif token not in (b";", b"(", b")") and not (token.isdigit() and self._peek() == b"("):
                path = (*keys, token.decode(errors="replace"))
                if self._peek() == b"{":
                    self.sections[path] = (start := self._next()[0], 0)  # keeps them in order
                    self._read_entries(path)
                    self.sections[path] = start, self._at
                elif self._peek() != b"}":
                    self.overridden += [(path, self.entries[path])] if path in self.entries else []
                    self.entries[path] = self._read_value(path)
        if keys and not token:
            raise UsageError(f"{self.name} ends inside {'/'.join(keys)}. Close it with }}.")

    def _peek(self) -> bytes:
        at, token = self._at, self._next()[1]
        self._at = at
        return token

    def _skip_directive(self) -> None:
        """It runs to the end of its line, or of the brackets that are open there."""
        depth = 0
        while True:
            before, (start, token) = self._at, self._next()
            ends_line = token == b"}" or b"\n" in self.data[before:start]
            if not token or (depth <= 0 and token != b"(" and ends_line):
                self._at = before
                return
            depth += token.count(b"(") - token.count(b")")

    def _value_tokens(self, keys: Keys) -> Iterator[tuple[int, bytes]]:
        depth = 0
        while (found := self._next())[1] != b";" or depth > 0:
            if not found[1]:
                raise UsageError(
                    f"{self.name} ends inside {'/'.join(keys)}. End that entry with ;."
                )
            depth += (found[1] in (b"(", b"{")) - (found[1] in (b")", b"}"))
            yield found

    def _read_value(self, keys: Keys) -> Entry:
        first, stop, numbers, field, in_dimensions = None, self._at, [], None, False
        for start, token in self._value_tokens(keys):
            first = start if first is None else first
            if token.startswith(b"List<") and (match := _LIST.match(self.data, start)):
                field = self._skip_list(match)
            in_dimensions = token == b"[" or (in_dimensions and token != b"]")
            if _NUMBER.fullmatch(token) and not in_dimensions:
                numbers.append((start, self._at))
            stop = self._at
        return Entry(stop if first is None else first, stop, numbers, field)

    def _skip_list(self, match: re.Match[bytes]) -> tuple[int, int, int] | None:
        kind, start = match[1], match.end()
        width = _COMPONENTS.get(kind)
        if self._is_binary() and (width or kind in (b"label", b"bool")):
            size = width * self._bytes_of("scalar") if width else self._bytes_of(kind.decode())
            stop = start + int(match[2]) * size
        elif width and (end := _END_OF_LIST.search(self.data, start)):
            stop = end.start()
        else:
            return None
        self._at = stop + 1
        return (start, stop, width) if width else None


def is_on(switch: str) -> bool:
    return switch in ("yes", "on", "true", "y", "t", "1")


def exists(path: Path) -> bool:
    """Itself, or its compressed twin."""
    return path.is_file() or path.with_name(f"{path.name}.gz").is_file()


def contents_of(path: Path) -> bytes:
    """Of `path`, or of its compressed twin."""
    packed = path.with_name(f"{path.name}.gz")
    if path.exists() or not packed.exists():
        return path.read_bytes()
    return gzip.decompress(packed.read_bytes())


def overwrite(path: Path, data: bytes) -> None:
    """In a new file, since the old one may be a link to the copy that all runs share."""
    for old in (path, path.with_name(f"{path.name}.gz")):
        old.unlink(missing_ok=True)
    path.write_bytes(data)
