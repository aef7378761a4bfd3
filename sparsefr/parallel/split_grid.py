"""A grid that a PETSc DMDA has split along every axis, and the exchange of its ghost points."""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.parallel.lines import Lines
from sparsefr.parallel.mpi_group import as_mpi_comm, summed
from sparsefr.parallel.timing import COMMUNICATION, count_message


class SplitGrid:
    """Collective.

    The DMDA's own scatter would also copy every interior point, be set up anew for each number of
    columns, and refuse parts that are thinner than the stencil. So its layout is handed to a PETSc
    star forest, which moves the ghost points alone, whatever their size.
    """

    def __init__(
        self, comm: Any, shape: Sequence[int], widths: Sequence[int], periodic: Sequence[bool]
    ) -> None:
        self.comm = comm = as_mpi_comm(comm)
        try:  # PETSc's first axis is the fastest
            array = PETSc.DMDA().create(sizes=shape[::-1], stencil_width=0, comm=comm)
            counts = array.getOwnershipRanges()[::-1]
        except PETSc.Error:
            raise UsageError(
                f"A grid of shape {tuple(shape)} cannot be split over {comm.size} ranks. Use "
                "fewer, or a number with small factors."
            ) from None
        array.destroy()
        self._bounds = bounds = [np.r_[0, np.cumsum(along)] for along in counts]
        ranks = [len(along) for along in counts]
        places = np.unravel_index(comm.rank, ranks)
        own = zip(bounds, places, strict=True)
        self.part = tuple(slice(int(b[i]), int(b[i + 1])) for b, i in own)

        padded = zip(self.part, widths, strict=True)
        indices = [np.arange(p.start - w, p.stop + w) for p, w in padded]
        is_own, exists = np.ones((2, *map(len, indices)), dtype=bool)
        axes = zip(np.ix_(*indices), self.part, shape, periodic, strict=True)
        for index, part, size, wraps in axes:
            is_own &= (index >= part.start) & (index < part.stop)
            exists &= wraps | ((index >= 0) & (index < size))
        self._ghosts = ghosts = np.flatnonzero(exists & ~is_own)
        owner, there = np.zeros((2, len(ghosts)), dtype=np.int64)
        for axis, local in enumerate(np.unravel_index(ghosts, is_own.shape)):
            index, ends, width = indices[axis][local] % shape[axis], bounds[axis], widths[axis]
            along = np.searchsorted(ends, index, side="right") - 1
            owner = owner * ranks[axis] + along
            there = there * (np.diff(ends)[along] + 2 * width) + index - ends[along] + width
        self._forest = PETSc.SF().create(comm)
        remote = np.column_stack([owner, there]).astype(PETSc.IntType)
        self._forest.setGraph(is_own.size, ghosts.astype(PETSc.IntType), remote.ravel())
        self._received = np.unique(owner[owner != comm.rank], return_counts=True)[1].tolist()
        self._units: dict[int, Any] = {1: MPI.DOUBLE}  # PETSc cannot add a derived type of one

    @cached_property
    def lines(self) -> list[Lines]:
        """For each axis."""
        ranks, found = [len(ends) - 1 for ends in self._bounds], []
        own = [part.stop - part.start for part in self.part]
        for axis, ends in enumerate(self._bounds):
            stride = prod(ranks[axis + 1 :])
            first = self.comm.rank - self.comm.rank // stride % ranks[axis] * stride
            along = self.comm.Split(first, self.comm.rank)
            found.append(Lines(along, ends, prod(own[:axis]), prod(own[axis + 1 :])))
        return found

    def exchange(self, *arrays: Array) -> None:
        """Fill the ghost points of arrays that have a row for each padded point."""
        moved = [(self._unit(array.shape[1]), array) for array in arrays if array.size]
        with COMMUNICATION:
            for call in (self._forest.bcastBegin, self._forest.bcastEnd):
                for unit, array in moved:
                    call(unit, array, array, MPI.REPLACE)
        for points in self._received:
            for _, array in moved:
                count_message("halo", 8 * points * array.shape[1])

    def fold(self, array: Array) -> None:
        """The transpose of `exchange`: move each ghost point's row onto that of its owner."""
        with COMMUNICATION:
            for call in (self._forest.reduceBegin, self._forest.reduceEnd):
                call(self._unit(array.shape[1]), array, array, MPI.SUM)
        array[self._ghosts] = 0.0

    def _unit(self, numbers: int) -> Any:
        if numbers not in self._units:
            self._units[numbers] = MPI.DOUBLE.Create_contiguous(numbers).Commit()
        return self._units[numbers]

    def sum(self, values: Array) -> Array:
        return summed(self.comm, values, "system_reduction")
