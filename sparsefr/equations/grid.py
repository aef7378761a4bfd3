"""A rank's part of the grid, with its ghost points."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.equations.packed import Geometry, Links, copy_rows
from sparsefr.equations.staged.kernels import fold
from sparsefr.equations.walls import Walls, beyond, mirrors
from sparsefr.errors import UsageError
from sparsefr.parallel.launch import require_mpi
from sparsefr.parallel.layout import Numbers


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
        strides = [prod(self.padded[axis + 1 :]) for axis in range(len(shape))]
        sizes, first = self.own_shape or (1,), int(np.dot(widths, strides))
        planes, lines = (*sizes[:-1], 1, 1)[:2]
        plane_stride, line_stride = (*strides[:-1], 0, 0)[:2]
        self.geometry = Geometry(planes, lines, sizes[-1], plane_stride, line_stride, first)
        # A map writes just behind the planes that it is reading, and clear of the next panel.
        self.shift = self.points
        if len(shape) > 1:
            self.shift = (widths[0] + 1) * strides[0] + widths[1] * strides[1]
        self._mirrored = self.links([mirrors(walls[0])])

    def coordinates(self) -> tuple[Numbers, ...]:
        """This rank's indices along each axis, shaped to broadcast against each other."""
        return np.ix_(*(np.arange(part.start, part.stop) for part in self.part))

    def padded_indices(self) -> list[Numbers]:
        """Along each axis, with the ghost points. They do not wrap round a periodic axis."""
        parts = zip(self.part, self.widths, strict=True)
        return [np.arange(part.start - width, part.stop + width) for part, width in parts]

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

    def share_of_sum(self, own: Array, axes: tuple[int, ...]) -> tuple[Array, Any]:
        """This rank's share of a sum along some axes, and the index of its part in that.

        `own` has a last axis of columns. The summed axes are kept, with one entry.
        """
        part = tuple(slice(None) if axis in axes else p for axis, p in enumerate(self.part))
        shape = [1 if axis in axes else size for axis, size in enumerate(self.shape)]
        whole = np.zeros((*shape, own.shape[-1]))
        whole[part] = own.sum(axis=axes, keepdims=True)
        return whole, part

    def with_ghosts(self, array: Array) -> Array:
        """Fill the ghost rows of what is given on the grid. Beyond a wall it is mirrored."""
        if self.split:
            self.split.exchange(array)
        copy_rows(array, self._mirrored.target, self._mirrored.source)
        return array

    def fold_ghosts(self, array: Array) -> None:
        """The transpose of `with_ghosts`."""
        fold(array, *self._mirrored[:3])
        if self.split:
            self.split.fold(array)

    def pad(self, own: Any) -> Array:
        """This rank's part of an array with its ghosts, in the padded shape. Collective."""
        self.interior(array := np.zeros((self.points, 1)))[..., 0] = own
        return self.with_ghosts(array).reshape(self.padded)

    def links(self, walls: Sequence[Walls]) -> Links:
        """For fields with these walls, whose rows alternate. They go axis after axis, so that
        corners come out right. Split grids get their periodic sides by MPI."""
        parts, fields = [np.empty((4, 0))], len(walls)
        for axis, indices in enumerate(self.padded_indices()):
            across = [np.arange(1 if a == axis else n) for a, n in enumerate(self.padded)]
            face = np.ravel_multi_index(np.ix_(*across), self.padded).ravel() * fields
            stride = prod(self.padded[axis + 1 :]) * fields
            for field, own in enumerate(walls):
                source, factor, shift = beyond(own[axis], self.shape[axis], indices)
                if self.periodic[axis] and self.split is None:
                    source = indices % self.shape[axis]
                for i in np.flatnonzero((source != indices) | (factor != 1)):
                    rows = [face + j * stride + field for j in (i, source[i] - indices[0])]
                    parts.append(np.array(np.broadcast_arrays(*rows, factor[i], shift[i])))
        target, origin, factors, shifts = np.concatenate(parts, axis=1)
        return Links(target.astype(np.int64), origin.astype(np.int64), factors, shifts)
