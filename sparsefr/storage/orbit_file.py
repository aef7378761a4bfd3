"""The stored orbit: x at each interface, for solvers that are not bitwise repeatable."""

import os
import zlib
from pathlib import Path

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.parallel.group import Group
from sparsefr.parallel.timing import IO
from sparsefr.storage.files import writing_to


class OrbitFile:
    """Collective. A file a rank, of fixed-size records: the rank's rows, then their CRC-32."""

    def __init__(self, folder: Path, group: Group) -> None:
        self.path = folder / "orbit" / f"rank-{group.rank:05d}.bin"
        self.group = group

    def write(self, index: int, x: Array) -> None:
        with IO, self.group.agreed(), writing_to(self.path):
            self.path.parent.mkdir(exist_ok=True)
            self.path.touch()
            with open(self.path, "r+b") as file:
                file.seek(index * (x.nbytes + 4))
                file.write(_record(x))

    def read(self, index: int, x: Array) -> None:
        with IO, self.group.agreed():
            try:
                with open(self.path, "rb") as file:
                    file.seek(index * (x.nbytes + 4))
                    record = file.read(x.nbytes + 4)
                x[:] = np.frombuffer(record, "<f8", len(x))
            except (OSError, ValueError):
                record = b""
            if record != _record(x):
                raise RunError(
                    f"The stored orbit {self.path} is missing or damaged at segment {index}. "
                    "Restore the file, or start again in a new folder."
                )

    def sync(self) -> None:
        """Put the records on disk, before a checkpoint that counts on them."""
        with self.group.agreed(), writing_to(self.path):
            if self.path.exists():
                with open(self.path, "r+b") as file:
                    os.fsync(file.fileno())


def _record(x: Array) -> bytes:
    rows = x.astype("<f8").tobytes()
    return rows + zlib.crc32(rows).to_bytes(4, "little")
