"""Tridiagonal systems side by side, by one sweep forwards and one back.

LAPACK takes such systems one after another, and waits on a division at each point. These go
together, across the lines and the columns. There is no pivoting, so the result must be tested.
"""

from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiled.kernels import kernel
from sparsefr.compiled.lanes import NO_ALLOCATION
from sparsefr.equations.grid import Grid


def is_tridiagonal(line: Any) -> bool:
    rows, columns = line.nonzero()
    return bool(np.all(abs(rows - columns) <= 1))


class Sweeps:
    """Along one axis. Arrays have the axes (lines before, along the line, lines after, columns).

    All lines have the off-diagonals of `line`, and their own `row_sums`. One of them may be lost
    in a singular matrix, and gets a mean of zero. Collective.
    """

    def __init__(self, grid: Grid, axis: int, line: Any, row_sums: Array, is_lost: Any) -> None:
        self._ranks, own = grid.split and grid.split.lines[axis], grid.part[axis]
        lower, upper = np.r_[0, line.diagonal(-1)], np.r_[line.diagonal(1), 0]
        self._bands = lower[own], upper[own]
        self._transposed_bands = np.roll(upper, 1)[own], np.roll(lower, -1)[own]
        inverse = row_sums - (lower + upper)[own, None, None]
        self._relay(_factorise, inverse, 1, (lower * np.roll(upper, 1))[own])
        self._inverse = inverse[..., 0]
        lost = np.argwhere(is_lost[:, 0, :, 0]).tolist()
        self._lost: Any = lost and (lost[0][0], slice(None), lost[0][1])
        if lost:
            self._inverse[self._lost][np.arange(own.start, own.stop) == len(lower) - 1] = 0.0
            left = np.cumprod([1.0, *(upper[:-1] / lower[1:])])
            self._left, self._mean = left[own] / left.sum(), np.ones(len(left))[own] / len(left)

    def solve(self, z: Array, transposed: bool) -> Array:
        lower, upper = self._transposed_bands if transposed else self._bands
        z = np.ascontiguousarray(z)
        if self._lost:
            self._project(z[self._lost], self._mean if transposed else self._left, transposed)
        self._relay(_sweep, z, 1, lower, self._inverse, True)
        self._relay(_sweep, z, -1, upper, self._inverse, False)
        if self._lost:
            self._project(z[self._lost], self._left if transposed else self._mean, transposed)
        return z

    def _project(self, line: Array, weights: Array, transposed: bool) -> None:
        """Take a weighted mean out of the line: first so that it has a solution, then to fix it."""
        found = line.sum(axis=0) if transposed else weights @ line
        found = self._ranks.sum(found) if self._ranks else found
        line -= weights[:, None] * found if transposed else found

    def _relay(self, sweep: Any, z: Array, direction: int, *given: Any) -> None:
        """Each rank goes on from the plane where its neighbour ended, a few lines at a time."""
        ranks, whole = self._ranks, (range(z.shape[0]), range(z.shape[2]))
        for before, after in ranks.batches(z.shape[3]) if ranks else [whole]:
            edge = np.zeros((len(before), len(after), z.shape[3]))
            if ranks:
                ranks.receive(edge, direction)
            sweep(z, edge, before.start, after.start, *given)
            if ranks:
                ranks.send(edge, direction)


@kernel(**NO_ALLOCATION)
def _factorise(diagonal: Array, edge: Array, a0: int, b0: int, couplings: Array) -> None:
    """It becomes the inverses of the pivots."""
    for a in range(edge.shape[0]):
        for i in range(diagonal.shape[1]):
            for b in range(edge.shape[1]):
                pivot = diagonal[a0 + a, i, b0 + b, 0] - couplings[i] * edge[a, b, 0]
                edge[a, b, 0] = diagonal[a0 + a, i, b0 + b, 0] = 1 / pivot


@kernel(**NO_ALLOCATION)
def _sweep(
    z: Array, edge: Array, a0: int, b0: int, band: Array, inverse: Array, forwards: bool
) -> None:
    """The edge always holds the plane that was last found."""
    size, (_, count, columns) = z.shape[1], edge.shape
    for a in range(edge.shape[0]):
        for step in range(size):
            i = step if forwards else size - 1 - step
            row, last = z[a0 + a, i, b0 : b0 + count], edge[a]
            factor, divisors = band[i], inverse[a0 + a, i, b0 : b0 + count]
            if columns == 1:  # so that the lines fill the vector registers
                for b in range(count):
                    own = divisors[b] if forwards else 1.0
                    last[b, 0] = row[b, 0] = own * row[b, 0] - factor * divisors[b] * last[b, 0]
            for b in range(count * (columns > 1)):
                own, share = divisors[b] if forwards else 1.0, factor * divisors[b]
                for c in range(columns):
                    last[b, c] = row[b, c] = own * row[b, c] - share * last[b, c]
