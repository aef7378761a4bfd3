"""Ghost lines for grids that are split along one axis."""

from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError, whole_number
from sparsefr.parallel.launch import require_mpi
from sparsefr.parallel.solver_objects import sum_over
from sparsefr.parallel.timing import COMMUNICATION, count_message


class Halo:
    """Splits `lines` grid lines over the ranks of `comm`, and fetches the neighbouring ones.

    This rank owns lines `start` to `stop`, possibly none. Arrays passed in have those lines on
    their first axis, and anything on the others: the rest of the grid, and a block's columns.
    Beyond the ends of a grid that is not periodic, the ghost lines are zero. With `comm=None` it
    needs neither MPI nor PETSc. Making one, and every method, is collective.
    """

    def __init__(self, comm: Any, lines: int, *, width: int = 1, periodic: bool = True) -> None:
        lines = whole_number("lines", lines, 1)
        self._width = width = whole_number("width", width, 1)
        self._comm = None
        rank, size = 0, 1
        if comm is not None:
            require_mpi("This halo has a communicator")
            from sparsefr.parallel.mpi_group import as_mpi_comm

            comm = as_mpi_comm(comm)
            rank, size = comm.rank, comm.size
            self._comm = comm if size > 1 else None
        bounds = -(-lines * np.arange(size + 1) // size)
        self.start, self.stop = int(bounds[rank]), int(bounds[rank + 1])

        # Only lines within `width` of a rank's ends are ever wanted, so only they are put up.
        near = (bounds[:, None] + np.arange(-width, width)).ravel()
        edges = np.unique(near[(near >= 0) & (near < lines)])
        own = edges[(edges >= self.start) & (edges < self.stop)] - self.start
        self._edges, self._edge_count = _as_slice(own), len(own)
        wanted = np.r_[self.start - width : self.start, self.stop : self.stop + width]
        exists = np.full(2 * width, True) if periodic else (wanted >= 0) & (wanted < lines)
        self._periodic = periodic
        self._wanted = wanted = wanted[exists] % lines
        self._ghosts, order = np.unique(np.searchsorted(edges, wanted), return_inverse=True)
        places = np.full(2 * width, len(self._ghosts))
        places[exists] = order
        self._order = _as_slice(places)
        owners = np.searchsorted(bounds, wanted, side="right") - 1
        _, counts = np.unique(np.extract(owners != rank, owners), return_counts=True)
        self._sources = counts.tolist()
        self._plans: dict[Any, tuple[Any, list[Array], list[Array], int]] = {}

    def exchange(self, *arrays: Array) -> list[Array]:
        """Each array's 2 x `width` ghost lines, lower ones first, in one message a neighbour."""
        for array in arrays:
            if len(array) != self.stop - self.start:
                raise UsageError(
                    f"Halo was given an array of shape {array.shape}, but this rank owns "
                    f"{self.stop - self.start} lines. Reshape it to put the lines first."
                )
        if self._comm is None:
            return [self._own_ghosts(array) for array in arrays]
        shapes = tuple([array.shape[1:] for array in arrays])
        vector, edges, ghosts, size = self._plans.get(shapes) or self._plan(shapes)
        for array, room in zip(arrays, edges, strict=True):
            room[...] = array[self._edges]
        if size:
            with COMMUNICATION:
                vector.ghostUpdate()
            for lines in self._sources:
                count_message("halo", lines * size * 8)
        return [np.array(room[self._order], order="C") for room in ghosts]

    def pad(self, array: Array) -> Array:
        """A copy of `array` with `width` ghost lines before it and after it."""
        (ghosts,) = self.exchange(array)
        return np.concatenate([ghosts[: self._width], array, ghosts[self._width :]])

    def sum(self, values: Array) -> Array:
        """The sum of `values` over the ranks."""
        return sum_over(self._comm, values)

    def _own_ghosts(self, array: Array) -> Array:
        if self._periodic:
            return array.take(self._wanted, axis=0)
        return np.zeros((2 * self._width, *array.shape[1:]))

    def _plan(
        self, shapes: tuple[tuple[int, ...], ...]
    ) -> tuple[Any, list[Array], list[Array], int]:
        """A ghosted vector whose lines hold all the arrays' side by side, and each array's views.

        One more line of zeros stands for what is beyond a wall.
        """
        from petsc4py import PETSc

        starts, owned = np.cumsum([0, *map(prod, shapes)]).tolist(), self._edge_count
        storage, vector = np.zeros((owned + len(self._ghosts) + 1, size := starts[-1])), None
        if size:
            vector = PETSc.Vec().createGhostWithArray(
                self._ghosts.astype(PETSc.IntType),
                storage.reshape(-1),
                size=(owned * size, PETSc.DECIDE),
                bsize=size,
                comm=self._comm,
            )
        views = [
            storage[:, start:stop].reshape(len(storage), *shape)
            for (start, stop), shape in zip(pairwise(starts), shapes, strict=True)
        ]
        self._plans[shapes] = vector, [v[:owned] for v in views], [v[owned:] for v in views], size
        return self._plans[shapes]


def _as_slice(lines: Any) -> Any:
    """A slice of the same lines, if there is one, since it is several times faster to index by."""
    steps = set(np.diff(lines).tolist())
    if len(steps) != 1 or 0 in steps:
        return lines
    stop = int(lines[-1]) + (step := steps.pop())
    return slice(int(lines[0]), stop if stop >= 0 else None, step)
