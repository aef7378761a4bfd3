"""A linear stencil with its walls, as a sparse matrix."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from sparsefr.arrays import Array
from sparsefr.equations.grid import Grid
from sparsefr.equations.walls import Walls, beyond


class Solver(Protocol):
    def solve(self, b: Array, transposed: bool = False) -> Array:
        """b has the axes (fields, *this rank's part, columns), and may be spoilt. Collective."""


class Term(NamedTuple):
    """The equation for field `row` has `coefficient` times field `column` at `offset`."""

    row: int
    column: int
    offset: tuple[int, ...]
    coefficient: Any


class StencilMatrix:
    """This rank's rows, field after field. Its columns are the points of the padded grid."""

    def __init__(self, grid: Grid, walls: Sequence[Walls], terms: Sequence[Term]) -> None:
        self.grid, self.shape = grid, (len(walls), *grid.own_shape)
        own = prod(grid.own_shape)
        rows = [term.row * own + np.arange(own) for term in terms]
        columns, values = zip(*(self._entries(term, walls) for term in terms), strict=True)
        self.rows = sparse.csr_array(
            (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))),
            shape=(len(walls) * own, len(walls) * grid.points),
        )
        self.rows.eliminate_zeros()
        # A point that a mask has taken out of the equation, as in an obstacle, stands apart.
        self._is_empty = (np.diff(self.rows.indptr) == 0).reshape(self.shape)
        self.has_empty_rows = bool(self.norm(1.0 * self._is_empty) and self.norm(self.rows.data))
        if self.has_empty_rows:
            numbers = np.arange(self.rows.shape[1]).reshape(len(walls), -1)
            places = np.array([grid.interior(own) for own in numbers])[self._is_empty]
            where = np.flatnonzero(self._is_empty), places
            self.rows += sparse.csr_array((np.ones(len(places)), where), self.rows.shape)
        self.lost_constant = self._lost_constant()

    def _lost_constant(self) -> Array | None:
        """1 in the field whose constants the matrix takes to zero, as a periodic Laplacian does."""
        size = self.norm(self.rows.data)
        for field in range(self.shape[0]):
            (constant := np.zeros(self.shape))[field] = ~self._is_empty[field]
            if self.norm(self.times(constant)) <= 1e-14 * size and self.norm(constant) > 1:
                return constant
        return None

    def _entries(self, term: Term, walls: Sequence[Walls]) -> tuple[Any, Array]:
        grid, column, factors = self.grid, np.array(term.column), np.ones(())
        axes = zip(grid.part, grid.shape, term.offset, strict=True)
        for axis, (part, size, o) in enumerate(axes):
            here = np.arange(part.start, part.stop)
            source, factor, _ = beyond(walls[term.column][axis], size, here + o)
            # A point that a wall holds is overwritten after the solve. Until then it stands apart.
            is_held = beyond(walls[term.row][axis], size, here)[1] == 0
            source, factor = np.where(is_held, here, source), np.where(is_held, o == 0, factor)
            place = source - part.start + grid.widths[axis]
            column = np.add.outer(column * grid.padded[axis], place)
            factors = np.multiply.outer(factors, factor)
        return column.ravel(), np.ravel(factors * term.coefficient)

    def padded(self, z: Array) -> Array:
        return np.concatenate([self.grid.pad(field).ravel() for field in z])

    def times(self, z: Array) -> Array:
        """z has the axes (fields, *this rank's part). Collective."""
        return (self.rows @ self.padded(z)).reshape(self.shape)

    def numbered(self, first: int, total: int) -> Any:
        """With a column for each unknown, where this rank's are numbered from `first`."""
        numbers = first + np.arange(prod(self.shape), dtype=float).reshape(self.shape)
        entries = self.rows.tocoo()
        columns = self.padded(numbers).astype(np.int64)[entries.col]
        return sparse.csr_array((entries.data, (entries.row, columns)), (entries.shape[0], total))

    def along(self, axis: int) -> Any:
        """Its action along the middle line of an axis, on a single field that is constant across
        it. Collective."""
        grid, size, width = self.grid, self.grid.shape[axis], self.grid.widths[axis]
        is_on_line = np.ones(grid.own_shape, bool)
        for other, index in enumerate(grid.coordinates()):
            is_on_line &= (other == axis) | (index == grid.shape[other] // 2)
        entries = self.rows[np.flatnonzero(is_on_line)].tocoo()
        bands = np.zeros((size, 2 * width + 1))
        reach = np.unravel_index(entries.col, grid.padded)[axis] - entries.row
        np.add.at(bands, (grid.part[axis].start + entries.row, reach), entries.data)
        rows, reach = np.indices(bands.shape).reshape(2, -1)
        places = rows, (rows + reach - width) % size
        return sparse.csr_array((grid.sum(bands).ravel(), places), (size, size))

    def norm(self, z: Array) -> float:
        return float(np.sqrt(self.grid.sum(np.array([np.vdot(z, z)]))[0]))
