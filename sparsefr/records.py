"""The types that estimators keep their work in, and that checkpoints store.

An estimator's state is a dataclass whose fields are numbers, text, lists, small arrays, other such
dataclasses, and the types below. Its annotations are all that a checkpoint needs to save it.
"""

import mmap
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from math import prod
from typing import Annotated, Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from sparsefr.arrays import Array

_MAPPED_FROM = 1 << 20  # bytes


def _room(shape: tuple[int, ...]) -> Array:
    """A large table has pages of its own. On the heap, those that it outgrew would not be freed."""
    if (size := 8 * prod(shape)) < _MAPPED_FROM:
        return np.empty(shape)
    return np.frombuffer(mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)).reshape(shape)


class Table:
    """Rows that are only ever appended, so that a checkpoint writes each of them once.

    A row keeps its number when earlier ones are forgotten, and slices use those numbers.
    """

    __slots__ = ("_memory", "_offset", "saved", "start", "stop")

    def __init__(self, rows: Array | None = None, start: int = 0) -> None:
        self._memory = np.empty(0) if rows is None else rows
        self._offset = self.start = start
        self.stop = start + len(self._memory)
        self.saved = 0  # the rows before this one are as the last checkpoint has them

    def __len__(self) -> int:
        return self.stop

    def __getitem__(self, place: Any) -> Any:
        if not isinstance(place, slice):
            return self._memory[place - self._offset]
        start = self.start if place.start is None else place.start
        stop = self.stop if place.stop is None else min(place.stop, self.stop)
        return self._memory[start - self._offset : max(start, stop) - self._offset]

    def append(self, row: Any) -> None:
        place = self.stop - self._offset
        if place == len(self._memory):
            place = self._make_room(1, np.shape(row))
        self._memory[place] = row
        self.stop += 1

    def extend(self, rows: Array) -> None:
        place, count = self.stop - self._offset, len(rows)
        if place + count > len(self._memory):
            place = self._make_room(count, rows.shape[1:])
        if count:
            self._memory[place : place + count] = rows
        self.stop += count

    def _make_room(self, count: int, shape: tuple[int, ...]) -> int:
        kept = self[:]
        self._memory, self._offset = _room((2 * (len(kept) + count), *shape)), self.start
        if len(kept):
            self._memory[: len(kept)] = kept
        return len(kept)

    def forget_before(self, row: int) -> None:
        self.start = min(max(self.start, row), self.stop)
        if (forgotten := self.start - self._offset) > self.stop - self.start:
            self._make_room(forgotten, self._memory.shape[1:])  # while there is little to copy

    def truncate(self, stop: int) -> None:
        self.stop = max(min(self.stop, stop), self.start)
        self.saved = min(self.saved, self.stop)


ROWS, ENTRIES, DEALT, ROOT = "rows", "entries", "dealt", "root"
# This rank's rows of a state (m,), a block (m, k), or a stack of blocks (L, m, k).
Rows = Annotated[Array, ROWS]
# The same, with a row for each entry of the parameters that this rank owns.
EntryRows = Annotated[Array, ENTRIES]
# States that are dealt to the team's groups in turn. Those of other groups are None.
DealtRows = Annotated[list[Array | None], DEALT]
# A table that rank 0 alone fills. Other tables are the same on every rank.
RootTable = Annotated[Table, ROOT]


class Progress(NamedTuple):
    """What an estimator yields wherever its state can be saved."""

    stage: str
    done: int
    total: int
    share: float | None = None  # of the estimator's whole work, once that is known
    is_fork: bool = False  # a longer run would differ from here on, so this state is kept for it
    note: str = ""  # something to tell the user
    is_urgent: bool = False  # there may be no other chance soon, so this state is to be saved
    is_open: bool = False  # it may well end before its total, so the time left is unknown


@dataclass(kw_only=True)
class Settings:
    """Typed settings, which users and files see as one flat dict."""

    def to_dict(self) -> dict[str, Any]:
        """An optional field is left out while it is empty."""
        flat: dict[str, Any] = {}
        for each in fields(self):
            value = getattr(self, each.name)
            default = each.default if each.default_factory is MISSING else each.default_factory()
            if isinstance(value, Settings):
                flat |= value.to_dict()
            elif value or value != default:
                flat[each.name] = value
        return flat

    @classmethod
    def from_dict(cls, flat: Mapping[str, Any]) -> Self:
        """It takes its own keys, and ignores the others."""
        return cls(**{each.name: flat[each.name] for each in fields(cls) if each.name in flat})


@dataclass(kw_only=True)
class SystemSettings(Settings):
    """What every record says of its system."""

    name: str
    parameters: dict[str, Any]  # their values; a large array has only a summary
    objectives: list[str]  # a label for each entry
    objective_shapes: dict[str, list[int]] | None
    dt: float | None
    unknowns: int
    driven: bool = False
    hides_state: bool = False
    ranks: int
    device: str = "cpu"
    precision: float
    notes: list[str]


@dataclass(kw_only=True)
class ResponseSettings(SystemSettings):
    """What every record of derivatives says."""

    wrt: list[str]
    seed: int
    spinup: int


About = TypeVar("About", bound=Settings)


@dataclass(frozen=True)
class Record(Generic[About]):
    """An estimator's work, as the statistics read it. One can be read from any checkpoint."""

    about: About
    tables: dict[str, Table]

    @property
    def settings(self) -> dict[str, Any]:
        return self.about.to_dict()

    def arrays(self) -> dict[str, Array]:
        return {name: table[:] for name, table in self.tables.items()}


class StoredRecord(NamedTuple):
    """A record as a file has it, before its reader says which estimator's it is."""

    settings: dict[str, Any]
    tables: dict[str, Table]

    def typed(self, kind: type[About]) -> Record[About]:
        return Record(kind.from_dict(self.settings), self.tables)
