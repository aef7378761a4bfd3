"""Named arrays as a NetCDF file that xarray and ParaView open."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from netCDF4 import Dataset, Variable

from sparsefr.arrays import Array
from sparsefr.storage.files import drafting

_MOST_AXES = 3  # that ParaView takes
_LARGE = 1 << 31  # bytes, from which SciPy cannot read a variable of the classic format
_LONGEST_NAME = 200  # bytes; the format allows 256


def is_ours(path: Path) -> bool:
    with suppress(OSError), Dataset(path) as file:
        return {"Conventions", "verdict", "title"} <= set(file.ncattrs())
    return False


def write(path: Path, fields: Iterable[tuple[str, Array]], title: str, verdict: str) -> None:
    """Arrays of one shape share their axes, which for the first are i, j and k."""
    fields = [part for name, array in fields for part in _drawable(name, array)]
    shapes = dict.fromkeys(array.shape for _, array in fields if array.ndim)
    is_large = any(array.nbytes >= _LARGE for _, array in fields)
    with drafting(path) as draft:
        try:
            file = Dataset(draft, "w", format="NETCDF4" if is_large else "NETCDF3_64BIT_OFFSET")
            with file:
                file.set_fill_off()
                file.setncatts({"Conventions": "CF-1.8", "verdict": verdict, "title": title})
                axes = {shape: _new_axes(file, shape, n) for n, shape in enumerate(shapes)}
                # All are defined first, since each new one moves the data of the others.
                for name, array in fields:
                    _new_variable(file, name, axes.get(array.shape, [])).long_name = name
                for name, size in file.dimensions.items():
                    file.variables[name][:] = np.arange(len(size))
                defined = [*file.variables.values()][len(file.dimensions) :]
                for variable, (_, array) in zip(defined, fields, strict=True):
                    variable[...] = array
        except RuntimeError as error:  # as the library reports a full disk
            raise OSError(str(error)) from None


def _drawable(name: str, array: Array) -> Iterator[tuple[str, Array]]:
    """The array itself, or each of its parts that has only the last three axes."""
    for index in np.ndindex(array.shape[:-_MOST_AXES]):
        yield f"{name} {list(index)}" if index else name, array[index]


def _new_axes(file: Dataset, shape: tuple[int, ...], number: int) -> list[str]:
    names = [letter + str(number or "") for letter in "ijk"[: len(shape)]]
    for name, size in zip(names, shape, strict=True):
        file.createDimension(name, size)
        file.createVariable(name, "d", [name])
    return names


def _new_variable(file: Dataset, wanted: str, axes: list[str]) -> "Variable[np.float64]":
    """Its name keeps the letters, with their marks, and the digits of any script."""
    kept = (c if unicodedata.category(c)[0] in "LMN" else " " for c in wanted)
    name = unicodedata.normalize("NFC", re.sub(" +", "_", "".join(kept).strip()))
    name = name.encode()[:_LONGEST_NAME].decode(errors="ignore")
    name = name if name[:1].isalpha() else f"field_{name}"
    while name in file.variables:
        name += "_"
    return file.createVariable(name, "d", axes)
