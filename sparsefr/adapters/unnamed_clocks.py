"""Finding a column of a program's history that runs as the time of uneven steps would."""

import re
import threading
from pathlib import Path

import numpy as np

from sparsefr.errors import UsageError
from sparsefr.statistics.uneven import are_even
from sparsefr.storage.histories import rising_columns

_OF_THE_COMPUTER = re.compile(r"wall|cpu|exec|clock[ _]?time", re.IGNORECASE)
_ROWS = 1000  # over which other quantities seldom keep rising


class UnnamedClocks:
    """Such a column has risen in every row of every run, by steps that both grow and shrink."""

    def __init__(self) -> None:
        self._rising: set[str | int] | None = None
        self._uneven, self._rows, self._lock = set[str | int](), 0, threading.Lock()

    def watch(self, path: Path) -> None:
        if self._rising == set():
            return
        columns, rows = rising_columns(path)
        with self._lock:
            names = {name for name in columns if not _OF_THE_COMPUTER.search(str(name))}
            self._rising = names if self._rising is None else self._rising & names
            self._rows += rows
            for name in self._rising:
                turns = np.diff(np.diff(columns[name], 2) > 0).sum()
                if turns > 1 and not are_even(columns[name]):
                    self._uneven.add(name)
            found = sorted(self._rising & self._uneven, key=str) if self._rows >= _ROWS else []
        if found:
            raise UsageError(
                f"The column {found[0]!r} of {path.name} keeps growing, and unevenly. If it is the "
                f"time, give from_executable clock={found[0]!r}, so that averages are over time. "
                "If every step is to count alike, give clock=False."
            )
