"""The files of compiled kernels. They take the place of Numba's index and its numbered files.

Numba writes its index first and reuses the numbers, so a save that fails half way leaves a new
entry that points at old code. Here a file is named for what it was compiled from, and is checked.
"""

import os
import pickle
import uuid
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.serialize import dumps

from sparsefr.compiled.digests import digest, source_of

_CHECKSUM = 32  # bytes


class KernelFiles:
    """Those of one kernel. A cache that cannot be read or written costs time, not results."""

    def __init__(self, folder: Path, stem: str, function: FunctionType) -> None:
        self._folder, self._stem, self._function = folder, stem, function
        self._edition = sha256(source_of(function) + numba.__version__.encode()).hexdigest()[:12]

    def _path(self, key: Any) -> Path:
        """The digest is taken at the first call, when all that the kernel uses is defined."""
        name = sha256(repr((key, digest(self._function))).encode()).hexdigest()[:32]
        return self._folder / f"{self._stem}.{self._edition}.{name}.nbc"

    def load(self, key: Any) -> Any:
        with suppress(OSError, ImportError, AttributeError):  # a type in it may be gone
            data = self._path(key).read_bytes()
            if sha256(data[_CHECKSUM:]).digest() == data[:_CHECKSUM]:
                stored_key, code = pickle.loads(data[_CHECKSUM:])
                return code if stored_key == key else None
        return None

    def save(self, key: Any, code: Any) -> None:
        data, draft = dumps((key, code)), self._folder / f"{uuid.uuid4().hex}.partial"
        with suppress(OSError):
            try:
                draft.write_bytes(sha256(data).digest() + data)
                draft.replace(self._path(key))
            finally:
                draft.unlink(missing_ok=True)
        self.flush(kept=f"{self._stem}.{self._edition}.")

    def flush(self, kept: str | tuple[()] = ()) -> None:
        """Remove the files whose names do not begin with `kept`."""
        with suppress(OSError):
            for name in os.listdir(self._folder):
                if name.startswith(f"{self._stem}.") and not name.startswith(kept):
                    (self._folder / name).unlink(missing_ok=True)
