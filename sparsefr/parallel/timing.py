"""Where the time goes, and how much is sent. The sections also show in PETSc's -log_view."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

_open: list["Section"] = []


class Section:
    """A context that counts the seconds spent in it, less those of the sections inside it."""

    __slots__ = ("_since", "event", "name", "seconds")

    def __init__(self, name: str) -> None:
        self.name = name
        self.seconds = 0.0
        self.event: Any = None
        self._since = 0.0

    def __enter__(self) -> None:
        now = perf_counter()
        if _open:
            _open[-1].seconds += now - _open[-1]._since
        self._since = now
        _open.append(self)
        if self.event is not None:
            self.event.begin()

    def __exit__(self, *exception: object) -> None:
        if self.event is not None:
            self.event.end()
        now = perf_counter()
        self.seconds += now - self._since
        _open.pop()
        if _open:
            _open[-1]._since = now


OPERATORS = Section("operators")
TSQR = Section("tsqr")
PROJECTION = Section("projection")
COMMUNICATION = Section("communication")
SMALL_PROBLEM = Section("small_problem")
IO = Section("io")
SECTIONS = (OPERATORS, TSQR, PROJECTION, COMMUNICATION, SMALL_PROBLEM, IO)


class Tally:
    """The steps of the solver that this rank has taken part in."""

    count = 0

    def note(self, steps: int, since: int | None = None) -> None:
        """An adapter may have noted more `since` an earlier count, and then its figure stands."""
        self.count = max(self.count, (self.count if since is None else since) + steps)


STEPS = Tally()

_messages: defaultdict[tuple[str, int], int] = defaultdict(int)  # by their kind and size


def count_message(kind: str, size: int) -> None:
    _messages[kind, size] += 1


def take_traffic() -> Counter[str]:
    """The messages and bytes of each kind that this rank has counted since the last call."""
    traffic: Counter[str] = Counter()
    for (kind, size), count in _messages.items():
        traffic.update({f"{kind}_messages": count, f"{kind}_bytes": count * size})
    _messages.clear()
    return traffic


def seconds_by_section() -> dict[str, float]:
    return {section.name: section.seconds for section in SECTIONS}


_early_start: list[float] = []


@contextmanager
def starting_now() -> Iterator[None]:
    """A job in the body counts its time from here, and so includes the making of its system."""
    _early_start.append(perf_counter())
    try:
        yield
    finally:
        _early_start.pop()


def job_start() -> float:
    return _early_start[-1] if _early_start else perf_counter()
