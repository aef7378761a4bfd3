"""Work along an axis that is split: giving ranks whole lines, or passing a sweep between them."""

from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI

from sparsefr.arrays import Array
from sparsefr.parallel.mpi_group import summed
from sparsefr.parallel.timing import COMMUNICATION, count_message

_LEAST_BATCH = 2**15  # numbers, whose sweep takes about as long as a message does


class Lines:
    """Collective over `comm`, the ranks along the axis, which own the points between `bounds`.

    Arrays have four axes: those of the grid before this one, this one, those after, and columns.
    A rank's own arrays have `before` and `after` entries there, and the longer is shared out.
    """

    def __init__(self, comm: Any, bounds: Any, before: int, after: int) -> None:
        self._comm, self._bounds = comm, np.asarray(bounds).tolist()
        self._own = [before, self._bounds[comm.rank + 1] - self._bounds[comm.rank], after]
        self._shared = 0 if before >= after else 2
        self._shares = (max(before, after) * np.arange(comm.size + 1) // comm.size).tolist()
        self._whole = [before, self._bounds[-1], after]
        self._whole[self._shared] = self._shares[comm.rank + 1] - self._shares[comm.rank]
        self._pieces: dict[tuple[bool, int], tuple[Any, ...]] = {}

    def gathered(self, own: Array) -> Array:
        return self._moved(own, True)

    def scattered(self, whole: Array) -> Array:
        return self._moved(whole, False)

    def batches(self, columns: int) -> list[tuple[range, range]]:
        """The lines before and after, in parts, so that the next rank need not wait for all."""
        before, _, after = self._own
        ranks, size = self._comm.size, max(before, after)
        numbers = before * after * columns * self._bounds[-1] // ranks
        count = max(min(4 * (ranks - 1), size, numbers // _LEAST_BATCH), 1)
        parts = [range(size * i // count, size * (i + 1) // count) for i in range(count)]
        return [(p, range(after)) if before >= after else (range(before), p) for p in parts]

    def receive(self, edge: Array, direction: int) -> None:
        """From the rank before this one in the `direction`, which is 1 or -1, if there is one."""
        if 0 <= (source := self._comm.rank - direction) < self._comm.size:
            with COMMUNICATION:
                self._comm.Recv(edge, source)

    def send(self, edge: Array, direction: int) -> None:
        if 0 <= (target := self._comm.rank + direction) < self._comm.size:
            with COMMUNICATION:
                self._comm.Send(edge, target)
            count_message("solve", edge.nbytes)

    def sum(self, values: Array) -> Array:
        return summed(self._comm, values, "solve")

    def _moved(self, source: Array, gathers: bool) -> Array:
        if self._comm.size == 1:
            return source
        columns = source.shape[3]
        target = np.empty((*(self._whole if gathers else self._own), columns))
        with COMMUNICATION:
            self._comm.Alltoallw(
                [np.ascontiguousarray(source), *self._pieces_of(not gathers, columns)],
                [target, *self._pieces_of(gathers, columns)],
            )
        count_message("solve", source.nbytes)
        return target

    def _pieces_of(self, is_whole: bool, columns: int) -> tuple[Any, ...]:
        """The counts, displacements and datatypes of the part that goes to or from each rank."""
        if (key := (is_whole, columns)) not in self._pieces:
            shape = [*(self._whole if is_whole else self._own), columns]
            axis, ends = (1, self._bounds) if is_whole else (self._shared, self._shares)
            counts, kinds = [], []
            for start, stop in pairwise(ends):
                sizes, starts = list(shape), [0] * 4
                sizes[axis], starts[axis] = stop - start, start
                counts.append(int(all(sizes)))
                piece = MPI.DOUBLE.Create_subarray(shape, sizes, starts) if all(sizes) else None
                kinds.append(piece.Commit() if piece else MPI.DOUBLE)
            self._pieces[key] = (counts, [0] * len(counts)), kinds
        return self._pieces[key]
