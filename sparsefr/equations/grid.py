"""A rank's part of the grid, with its ghost points."""

from collections.abc import Sequence
from functools import cache
from math import prod
from typing import Any, NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.equations.walls import Walls, beyond, mirrors
from sparsefr.errors import UsageError
from sparsefr.parallel.launch import require_mpi
from sparsefr.parallel.layout import Numbers


class Links(NamedTuple):
    """Ghost rows that this rank fills by itself, in order: target <- factor source + shift."""

    target: Numbers
    source: Numbers
    factor: Array
    shift: Array


class Grid:
    """Making one is collective. `walls` are those of every field."""

    def __init__(
        self, shape: tuple[int, ...], widths: tuple[int, ...], walls: Sequence[Walls], comm: Any
    ) -> None:
        self.shape, self.widths, self.comm = shape, widths, comm if shape else None
        self.periodic = [sides is None for sides in walls[0]]
        for size, width, ends in zip(shape, widths, zip(*walls, strict=True), strict=True):
            on_walls = any(wall.at == 0 for sides in ends for wall in sides or ())
            if ends[0] and size < width + 2 * on_walls:
                raise UsageError(
                    f"The stencil reaches {width} points, and the grid has {size} between its "
                    "walls."
                )
        self.split: Any = None
        self.part: Any = tuple(slice(0, size) for size in shape)
        if comm is not None and shape and comm.size > 1:
            require_mpi("This system has a communicator")
            from sparsefr.parallel.split_grid import SplitGrid

            self.split = SplitGrid(comm, shape, widths, self.periodic)
            self.part = self.split.part
        self.own_shape = tuple(part.stop - part.start for part in self.part)
        self.padded = tuple(n + 2 * w for n, w in zip(self.own_shape, widths, strict=True))
        self.points, self._unshifted = prod(self.padded), self._own_points([0] * len(shape))
        self.strides = [prod(self.padded[axis + 1 :]) for axis in range(len(shape))]
        self.links = cache(self._links)
        self._mirrored = self._by_axis(mirrors(walls[0]))

    def coordinates(self) -> tuple[Numbers, ...]:
        """This rank's indices along each axis, shaped to broadcast against each other."""
        return np.ix_(*(np.arange(part.start, part.stop) for part in self.part))

    def padded_indices(self) -> list[Numbers]:
        """Along each axis, with the ghost points. They do not wrap round a periodic axis."""
        parts = zip(self.part, self.widths, strict=True)
        return [np.arange(part.start - width, part.stop + width) for part, width in parts]

    def lines(self) -> tuple[Numbers, int]:
        """The first padded point of each of this rank's lines, and the points in a line."""
        own: Any = np.atleast_1d(self.interior(np.arange(self.points)))
        return own[..., 0].flatten(), own.shape[-1]

    def sum(self, values: Any) -> Array:
        """Over the ranks."""
        return self.split.sum(values) if self.split else values

    def row_numbers(self, fields: int) -> Numbers | None:
        if self.split is None or self.own_shape[1:] == self.shape[1:]:
            return None
        points = np.ravel_multi_index(self.coordinates(), self.shape)
        return (points[..., None] * fields + np.arange(fields)).ravel()

    def interior(self, array: Array, offset: Sequence[int] = ()) -> Array:
        """The view of this rank's own points, in an array with a row for each padded point."""
        own = self._own_points(offset) if offset else self._unshifted
        return array[: self.points].reshape(self.padded + array.shape[1:])[own]

    def _own_points(self, offset: Sequence[int]) -> Any:
        ends = zip(self.widths, offset, self.own_shape, strict=True)
        return (*(slice(w + o, w + o + n) for w, o, n in ends), ...)

    def with_ghosts(self, array: Array) -> Array:
        """Fill the ghost rows of what is given on the grid. Beyond a wall it is mirrored."""
        if self.split:
            self.split.exchange(array)
        for links in self._mirrored:
            array[links.target] = array[links.source]
        return array

    def fold_ghosts(self, array: Array) -> None:
        """The transpose of `with_ghosts`."""
        for links in reversed(self._mirrored):
            np.add.at(array, links.source, array[links.target])
            array[links.target] = 0.0
        if self.split:
            self.split.fold(array)

    def pad(self, own: Any) -> Array:
        """This rank's part of an array with its ghosts, in the padded shape. Collective."""
        self.interior(array := np.zeros((self.points, 1)))[..., 0] = own
        return self.with_ghosts(array).reshape(self.padded)

    def _links(self, walls: Walls) -> Links:
        """For a field with these walls. They go axis after axis, so that corners come out right."""
        none = Links(*np.empty((2, 0), np.int64), *np.empty((2, 0)))
        return Links(*map(np.concatenate, zip(none, *self._by_axis(walls), strict=True)))

    def _by_axis(self, walls: Walls) -> list[Links]:
        """Split grids get their periodic sides by MPI."""
        rows, found = np.arange(self.points).reshape(self.padded), []
        for axis, indices in enumerate(self.padded_indices()):
            source, factor, shift = beyond(walls[axis], self.shape[axis], indices)
            if self.periodic[axis] and self.split is None:
                source = indices % self.shape[axis]
            for i in np.flatnonzero((source != indices) | (factor != 1)):
                target, origin = (rows.take(j, axis).ravel() for j in (i, source[i] - indices[0]))
                ones = np.ones(len(target))
                found.append(Links(target, origin, factor[i] * ones, shift[i] * ones))
        return found
