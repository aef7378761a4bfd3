"""Initial and final states. A rank holds only its own rows, unless they are given by field."""

from collections.abc import Mapping
from contextlib import suppress
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from sparsefr.arrays import Array
from sparsefr.components import Field
from sparsefr.errors import UsageError
from sparsefr.parallel.group import Group
from sparsefr.parallel.layout import Layout, Numbers
from sparsefr.stepping.contract import fields_of
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper
from sparsefr.storage import files
from sparsefr.storage.folder import final_state_in
from sparsefr.storage.text_states import read_text_state

Source = str | PathLike[str] | ArrayLike | Mapping[str, Any]


def own_rows(stepper: Stepper, source: Source) -> Array:
    """Collective. This rank's rows, from a file with the whole state, an array of them, or a
    dict by field."""
    has_clock = stepper.abilities.is_driven and stepper.group.rank == stepper.group.size - 1
    with stepper.group.agreed():
        is_file = isinstance(source, str | PathLike)
        x = _read(Path(source), stepper) if is_file else _from_memory(source, stepper)  # type: ignore[arg-type]
        if has_clock and x.shape == (stepper.rows - 1,):  # without its time, it starts at zero
            x = np.append(x, 0.0)
        if x.shape != (stepper.rows,):
            raise UsageError(
                f"initial_state has shape {x.shape}, and this rank owns {stepper.rows} rows."
            )
        if not np.isfinite(x).all():
            raise UsageError("The initial state holds NaN or infinity. Start from finite values.")
    return x


def _from_memory(source: Any, stepper: Stepper) -> Array:
    """This rank's rows, from an array of them or from a state in the solver's own form."""
    if extended(stepper.system).is_on_a_grid and isinstance(source, Mapping):
        rng = np.random.default_rng([*stepper.seed, 0, stepper.group.rank])
        return extended(stepper.system).state_from_fields(source, rng)
    with suppress(ValueError, TypeError):
        if (x := np.array(source)).dtype.kind in "fiub" and x.shape == (stepper.rows,):
            return x.astype(float)
    return extended(stepper.system).state_from(source)


def _read(path: Path, stepper: Stepper) -> Array:
    path = final_state_in(path) if path.is_dir() else path
    wanted = stepper.layout.numbers()
    try:
        with open(path, "rb") as file:
            start = file.read(len(npy.MAGIC_PREFIX))
        if start.startswith(b"PK\x03\x04"):
            return _read_archive(path, stepper)
        if start == npy.MAGIC_PREFIX:
            x, shape = _read_npy(path, wanted)
        else:
            fields = fields_of(stepper.system, stepper.description().unknowns)
            x, shape = read_text_state(path, wanted, fields)
    except UsageError:
        raise
    except (OSError, ValueError, BadZipFile) as error:
        raise UsageError(f"Cannot read the initial state {path}: {error}") from None
    count = prod(shape)
    if count not in (stepper.total_rows, unknowns := stepper.description().unknowns):
        raise UsageError(
            f"{path} holds {count} numbers, and the system has {unknowns} unknowns. It "
            "must hold the state alone, row by row, with decimal points and no index column."
        )
    if extended(stepper.system).is_on_a_grid:
        _require_point_by_point(path, shape, extended(stepper.system).fields())
    return x


def _read_archive(path: Path, stepper: Stepper) -> Array:
    if not extended(stepper.system).is_on_a_grid:
        raise UsageError(f"{path} is an archive. Save the state alone, as .npy or text.")
    with np.load(path, allow_pickle=False) as by_field:
        return _from_memory(by_field, stepper)


def _require_point_by_point(path: Path, shape: tuple[int, ...], fields: list[Field]) -> None:
    """The numbers are read in order, so an array of another shape would be scrambled."""
    names, grid = [field.name for field in fields], tuple(fields[0].shape)
    found = [n for n in shape if n > 1]
    orders = (*grid, len(names)), (len(names), *grid)
    by_point, by_field = ([n for n in sizes if n > 1] for sizes in orders)
    # An axis of the array may hold several of ours, as a row of a text file does.
    may_be_by_field = len(names) > 1 and {*np.cumprod(found)} <= {*np.cumprod(by_field)}
    is_transposed = found != by_point and sorted(found) == sorted(by_point)
    if len(found) > 1 and (may_be_by_field or is_transposed):
        raise UsageError(
            f"{path} has shape {shape}, which does not show that it holds {', '.join(names)}"
            f" at one point after another, on a grid of shape {grid}. Save each field "
            f"under its name, as in np.savez(file, {names[0]}=...)."
        )


def _read_npy(path: Path, wanted: Numbers) -> tuple[Array, tuple[int, ...]]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.kind not in "fiu":
        raise UsageError(f"{path} has dtype {array.dtype}. Save the state as real numbers.")
    return np.array(array.flat[wanted[wanted < array.size]], dtype=np.float64), array.shape


def write_whole(group: Group, layout: Layout, path: Path, x: Array) -> None:
    """Collective. Rank 0 writes it all, a rank's rows at a time.

    Ranks that wrote parts of one file would share its pages, which NFS does not keep in step.
    """
    shares = group.in_turn((layout.runs, x))
    with group.agreed():
        try:
            if group.rank == 0:
                with files.replacing(path) as file:
                    shape = (sum(layout.counts), *x.shape[1:])
                    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                    npy.write_array_header_1_0(file, header)
                    start = file.tell()
                    for runs, rows in shares:
                        for first, part in runs:
                            file.seek(start + 8 * first * prod(x.shape[1:]))
                            file.write(rows[part].astype("<f8").tobytes())
        finally:
            for _ in shares:  # the other ranks send here, and wait until rank 0 has received
                pass
