"""The stored orbit: x after each segment of a leg, for solvers that are not bitwise repeatable."""

import os
from contextlib import suppress
from pathlib import Path
from typing import IO as File

import numpy as np

from sparsefr.arrays import Array
from sparsefr.parallel.group import Group
from sparsefr.parallel.timing import IO
from sparsefr.storage.files import names_in, writing_to

_SPAN = 128  # segments in a file


class StoredOrbit:
    """Collective. Each rank keeps its rows in files of its own, of which one is open at a time."""

    def __init__(self, folder: Path, group: Group, rows: int) -> None:
        self._home, self._group, self._rows = folder / "orbit", group, rows
        self._prefix = f"rank-{group.rank:05d}"
        self._file: File[bytes] | None = None
        self._span, self._removed = -1, -1

    def _open_at(self, k: int) -> File[bytes]:
        if self._file is None or k // _SPAN != self._span:
            self.close()
            self._home.mkdir(exist_ok=True)
            self._span = k // _SPAN
            path = self._home / f"{self._prefix}-{self._span:06d}.bin"
            self._file = os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b")
        self._file.seek(k % _SPAN * 8 * self._rows)
        return self._file

    def write(self, k: int, x: Array) -> None:
        with IO, self._group.agreed(), writing_to(self._home):
            self._open_at(k).write(x.astype("<f8").tobytes())

    def read(self, k: int) -> Array:
        """Zeros where the record is missing. The caller knows the fingerprint to expect."""
        size, record = 8 * self._rows, b""
        with IO, suppress(OSError):
            record = self._open_at(k).read(size)
        return np.frombuffer(record.ljust(size, b"\0"), "<f8").astype(float)

    def sync(self) -> None:
        """Put the records on disk, before a checkpoint that counts on them."""
        with self._group.agreed(), writing_to(self._home):
            self.close()

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with file:
                file.flush()
                os.fsync(file.fileno())

    def remove_before(self, k: int) -> None:
        """Rank 0 removes every rank's files, including those of a job that had more ranks."""
        if self._group.rank == 0 and k // _SPAN > self._removed:
            self._removed = k // _SPAN
            for name in names_in(self._home):
                span = name.removesuffix(".bin").split("-")[2:]
                if span and span[0].isdigit() and int(span[0]) < self._removed:
                    (self._home / name).unlink(missing_ok=True)
