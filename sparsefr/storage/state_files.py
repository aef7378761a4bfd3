"""Initial and final states. Each rank reads and writes its own rows alone."""

import os
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.stepping.stepper import Stepper
from sparsefr.storage import files
from sparsefr.storage.text_tables import read_rows


def own_rows(stepper: Stepper, source: str | PathLike[str] | ArrayLike) -> Array:
    """Collective. This rank's rows of a file with the whole state, or an array of them."""
    with stepper.group.agreed():
        if isinstance(source, str | PathLike):
            x = _read(Path(source), stepper)
        else:
            x = np.array(source, dtype=np.float64)
            if x.shape != (stepper.rows,):
                raise UsageError(
                    f"initial_state has shape {x.shape}, and this rank owns {stepper.rows} rows."
                )
        if not np.isfinite(x).all():
            raise UsageError("The initial state holds NaN or infinity. Start from finite values.")
    return x


def _read(path: Path, stepper: Stepper) -> Array:
    if path.is_dir():
        path = path / "final_state.npy"
    own = range(stepper.first_row, stepper.first_row + stepper.rows)
    try:
        with open(path, "rb") as file:
            start = file.read(len(npy.MAGIC_PREFIX))
        if start.startswith(b"PK\x03\x04"):
            raise UsageError(f"{path} is an archive. Save the state alone, as .npy or text.")
        x, count = (_read_npy if start == npy.MAGIC_PREFIX else _read_text)(path, own)
    except UsageError:
        raise
    except (OSError, ValueError) as error:
        raise UsageError(f"Cannot read the initial state {path}: {error}") from None
    if count != stepper.total_rows:
        raise UsageError(
            f"{path} holds {count} numbers, and the system has {stepper.total_rows} unknowns. It "
            "must hold the state alone, row by row, with decimal points and no index column."
        )
    return x


def _read_npy(path: Path, own: range) -> tuple[Array, int]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.kind not in "fiu":
        raise UsageError(f"{path} has dtype {array.dtype}. Save the state as real numbers.")
    return np.array(array.flat[own.start : own.stop], dtype=np.float64), array.size


def _read_text(path: Path, own: range) -> tuple[Array, int]:
    x, count = np.zeros(len(own)), 0
    for row in read_rows(path):
        low, high = max(own.start, count), min(own.stop, count + len(row.numbers))
        if low < high:
            x[low - own.start : high - own.start] = row.numbers[low - count : high - count]
        count += len(row.numbers)
    return x, count


def write_state(stepper: Stepper, path: Path, x: Array) -> None:
    """Collective. One .npy file, whatever the number of ranks."""
    group, partial = stepper.group, path.with_name(path.name + files.PARTIAL)
    start = 0
    with group.agreed(), files.writing_to(path):
        if group.rank == 0:
            with open(partial, "wb") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": (stepper.total_rows,)}
                npy.write_array_header_1_0(file, header)
                start = file.tell()
    start = group.broadcast(start)
    with group.agreed(), files.writing_to(path), open(partial, "r+b") as file:
        file.seek(start + 8 * stepper.first_row)
        file.write(x.astype("<f8").tobytes())
        file.flush()
        os.fsync(file.fileno())
    with group.agreed(), files.writing_to(path):
        if group.rank == 0:
            partial.replace(path)
