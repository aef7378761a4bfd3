"""A rank's part of the grid, with its ghost points."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.equations.packed import Geometry, Links
from sparsefr.equations.walls import Ends
from sparsefr.errors import UsageError
from sparsefr.parallel.launch import require_mpi
from sparsefr.parallel.layout import Numbers


class Grid:
    """Making one is collective."""

    def __init__(
        self,
        shape: tuple[int, ...],
        widths: tuple[int, ...],
        ends: Sequence[Ends | None],
        comm: Any,
    ) -> None:
        self.shape, self.widths, self._ends = shape, widths, ends
        for size, width, walls in zip(shape, widths, ends, strict=True):
            if walls and size < width:
                raise UsageError(
                    f"The stencil reaches {width} points, and the grid has {size} between its "
                    "walls."
                )
        self.split: Any = None
        self.part: Any = tuple(slice(0, size) for size in shape)
        if comm is not None and shape and comm.size > 1:
            require_mpi("This system has a communicator")
            from sparsefr.parallel.split_grid import SplitGrid

            self.split = SplitGrid(comm, shape, widths, [walls is None for walls in ends])
            self.part = self.split.part
        self.own_shape = tuple(part.stop - part.start for part in self.part)
        self.padded = tuple(n + 2 * w for n, w in zip(self.own_shape, widths, strict=True))
        self.points = prod(self.padded)
        strides = [prod(self.padded[axis + 1 :]) for axis in range(len(shape))]
        sizes, first = self.own_shape or (1,), int(np.dot(widths, strides))
        planes, lines = (*sizes[:-1], 1, 1)[:2]
        plane_stride, line_stride = (*strides[:-1], 0, 0)[:2]
        self.geometry = Geometry(planes, lines, sizes[-1], plane_stride, line_stride, first)
        # A map writes just behind the planes that it is reading, and clear of the next panel.
        self.shift = self.points
        if len(shape) > 1:
            self.shift = (widths[0] + 1) * strides[0] + widths[1] * strides[1]

    def coordinates(self) -> tuple[Numbers, ...]:
        """This rank's indices along each axis, shaped to broadcast against each other."""
        return np.ix_(*(np.arange(part.start, part.stop) for part in self.part))

    def row_numbers(self, fields: int) -> Numbers | None:
        if self.split is None or self.own_shape[1:] == self.shape[1:]:
            return None
        points = np.ravel_multi_index(self.coordinates(), self.shape)
        return (points[..., None] * fields + np.arange(fields)).ravel()

    def interior(self, array: Array) -> Array:
        """The view of this rank's own points, in an array with a row for each padded point."""
        own: Any = tuple(slice(w, w + n) for w, n in zip(self.widths, self.own_shape, strict=True))
        return array.reshape(*self.padded, *array.shape[1:])[(*own, ...)]

    def links(self, fields: int, ends: Sequence[Ends | None] | None = None) -> Links:
        """Axis after axis, so that corners come out right. Split grids get periodic sides by
        MPI."""
        parts = [np.empty((4, 0))]
        for axis, walls in enumerate(self._ends if ends is None else ends):
            size, width, start = self.shape[axis], self.widths[axis], self.part[axis].start
            across = [
                np.arange(n) if a != axis else np.zeros(1, int) for a, n in enumerate(self.padded)
            ]
            face = np.ravel_multi_index(np.ix_(*across), self.padded).ravel() * fields
            stride = prod(self.padded[axis + 1 :]) * fields
            for index in [*range(start - width, 0), *range(size, self.part[axis].stop + width)]:
                for field in range(fields * (walls is not None or self.split is None)):
                    source, factor, shift = index % size, 1.0, 0.0
                    if walls is not None:
                        outward, depth = (1, index - size + 1) if index >= 0 else (-1, -index)
                        inward, factor, shift = walls[index >= 0][field].ghost(depth, outward)
                        source = size - 1 - inward if index >= 0 else inward
                    rows = [face + (i - start + width) * stride + field for i in (index, source)]
                    parts.append(np.array(np.broadcast_arrays(*rows, factor, shift)))
        target, origin, factors, shifts = np.concatenate(parts, axis=1)
        return Links(target.astype(np.int64), origin.astype(np.int64), factors, shifts)
