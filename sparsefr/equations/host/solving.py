"""The instructions that solve A z = b: products with small matrices, or a call to a solver."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiled.code import Code, instruction, word, words
from sparsefr.compiled.lanes import (
    WIDTH,
    aligned,
    load,
    load_number,
    store,
    store_number,
    whole_lanes,
    zero,
)
from sparsefr.equations.grid import Grid
from sparsefr.equations.host.instructions import accumulate
from sparsefr.equations.solvers.matrix import Solver
from sparsefr.equations.solvers.products import Products

_FEW = 4  # columns, that are quicker one at a time than in lanes which are mostly empty


@instruction
def _move(given: int) -> None:
    """Copy runs of numbers, in whole lanes. What overhangs is overwritten by the next run."""
    target, source, lines, targets, sources, runs, target_stride, source_stride, size = words(
        given, 9
    )
    for line in range(lines):
        for run in range(runs):
            to = word(targets, line) + run * target_stride
            of = word(sources, line) + run * source_stride
            for c in range(0, size, WIDTH):
                store(target, to + c, load(source, of + c))


@instruction
def _pick(given: int) -> None:
    """As `_move`, for single numbers. After each, so many `blanks` are set to zero."""
    target, source, lines, targets, sources, runs, target_stride, source_stride, blanks = words(
        given, 9
    )
    for line in range(lines):
        for run in range(runs):
            to = word(targets, line) + run * target_stride
            store_number(target, to, load_number(source, word(sources, line) + run * source_stride))
            for c in range(blanks):
                store_number(target, to + 1 + c, 0.0)


@instruction
def _multiply(given: int) -> None:
    """C = A B, for a stack of B and C, whose rows are n numbers in whole lanes. A has `a_stride`.

    Four rows of two lanes keep the multipliers busy. At the edges, some are computed twice. Those
    lanes of B are first copied to `panel`, since rows that lie far apart crowd the cache.
    """
    C, A, B, panel, stack, m, k, n, a_stride = words(given, 9)
    for _ in range(stack):
        for c in range(0, n, 2 * WIDTH):
            d = min(c + WIDTH, n - WIDTH)
            for j in range(k):
                store(panel, 2 * j * WIDTH, load(B, j * n + c))
                store(panel, (2 * j + 1) * WIDTH, load(B, j * n + d))
            for i in range(0, m, 4):
                i1, i2, i3 = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
                c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = zero()
                for j in range(k):
                    left, right = load(panel, 2 * j * WIDTH), load(panel, (2 * j + 1) * WIDTH)
                    a0, a1 = load_number(A, i * a_stride + j), load_number(A, i1 * a_stride + j)
                    a2, a3 = load_number(A, i2 * a_stride + j), load_number(A, i3 * a_stride + j)
                    c0, c1, c2, c3 = c0 + a0 * left, c1 + a1 * left, c2 + a2 * left, c3 + a3 * left
                    d0, d1 = d0 + a0 * right, d1 + a1 * right
                    d2, d3 = d2 + a2 * right, d3 + a3 * right
                store(C, i * n + c, c0)
                store(C, i * n + d, d0)
                store(C, i1 * n + c, c1)
                store(C, i1 * n + d, d1)
                store(C, i2 * n + c, c2)
                store(C, i2 * n + d, d2)
                store(C, i3 * n + c, c3)
                store(C, i3 * n + d, d3)
        B, C = B + 8 * k * n, C + 8 * m * n


@instruction
def _scale(given: int) -> None:
    modes, factors, count, columns = words(given, 4)
    if columns == 1:
        for i in range(0, count, WIDTH):
            store(modes, i, load(factors, i) * load(modes, i))
    else:
        for i in range(count):
            for c in range(i * columns, (i + 1) * columns, WIDTH):
                store(modes, c, load_number(factors, i) * load(modes, c))


def add_solve(
    code: Code,
    grid: Grid,
    solver: Solver,
    slots: tuple[Sequence[Array], Sequence[Array]],
    columns: slice,
    room: Any,
    transposed: bool = False,
) -> None:
    """Solve for these columns, from the first slots into the second. `room(size)` lends memory."""
    sources, targets = slots
    if isinstance(solver, Products):
        own = range(columns.start, columns.stop)
        if sources[0].shape[1] > 1 and len(own) <= _FEW:
            for column in own:
                blanks = (whole_lanes(own.stop) - own.stop) * (column == own[-1])
                _Modes(code, grid, solver, slots, column, 1, room, blanks).solve(transposed)
        else:
            count = min(whole_lanes(own.stop), sources[0].shape[1]) - own.start
            _Modes(code, grid, solver, slots, own.start, count, room).solve(transposed)
        return

    def call() -> None:
        b = np.array([grid.interior(slot)[..., columns] for slot in sources])
        for slot, z in zip(targets, solver.solve(b, transposed), strict=True):
            own = grid.interior(slot)
            own[..., columns] = z
            own[..., columns.stop : whole_lanes(columns.stop)] = (
                0.0  # junk would grow like a tangent
            )

    code.pause_for(call)


class _Modes:
    """Two arrays without ghost points, between which a solve goes back and forth.

    Their last axis is in whole lanes: that of the columns, or of the grid if there is one column.
    """

    def __init__(
        self,
        code: Code,
        grid: Grid,
        products: Products,
        slots: tuple[Sequence[Array], Sequence[Array]],
        first: int,
        columns: int,
        room: Any,
        blanks: int = 0,
    ) -> None:
        """So many `blanks` after a single column are cleared, since junk would grow there."""
        self._code, self._grid, self._products = code, grid, products
        (self._sources, self._targets), self._first = slots, first
        self._width, self._columns, self._blanks = self._sources[0].shape[1], columns, blanks
        *outer, last = products.scale.shape
        self._shape = (*outer, whole_lanes(last) if columns == 1 else last)
        size = whole_lanes(prod(self._shape) * self._columns) + WIDTH
        memory = room(2 * size + 2 * WIDTH * max(self._shape))
        self._now, self._next, self._panel = np.split(memory, [size, 2 * size])

    def solve(self, transposed: bool) -> None:
        products = self._products
        before, after = (
            products.transposes() if transposed else (products.forward, products.backward)
        )
        self._copy(self._sources, out=False)
        self._along_axes(before)
        if transposed:
            self._remove_mean(transposed)
        if products.backward:
            scale = self._padded(products.scale, self._shape)
            self._code.add(_scale, self._now, scale, scale.size, self._columns)
        if not transposed:
            self._remove_mean(transposed)
        self._along_axes(after)
        self._copy(self._targets, out=True)

    def _copy(self, slots: Sequence[Array], out: bool) -> None:
        starts, points = self._grid.lines()
        pitch = self._shape[-1] if self._products.backward else points
        move, runs, size = _move, *((points, self._columns) if self._width > 1 else (1, points))
        if self._width > 1 and self._columns == 1:
            move, size = _pick, self._blanks * out
        for field, slot in enumerate(slots):
            lines = field * len(starts) + np.arange(len(starts))
            there = (slot, starts * self._width + self._first, self._width)
            here = (self._now, lines * pitch * self._columns, self._columns)
            (target, to, to_stride), (source, of, of_stride) = (
                (there, here) if out else (here, there)
            )
            self._code.add(
                move, target, source, len(starts), to, of, runs, to_stride, of_stride, size
            )

    def _along_axes(self, matrices: Sequence[Array]) -> None:
        shape = self._shape
        for axis, matrix in enumerate(matrices):
            k, before = len(matrix), prod(shape[:axis])
            if self._columns == 1 and axis == len(shape) - 1:
                factors = self._now, self._padded(matrix.T, (k, shape[-1]))
                sizes = 1, before, k, shape[-1], shape[-1]
            else:
                factors = np.ascontiguousarray(matrix), self._now
                sizes = before, k, k, prod(shape[axis + 1 :]) * self._columns, k
            self._code.add(_multiply, self._next, *factors, self._panel, *sizes)
            self._now, self._next = self._next, self._now

    def _remove_mean(self, transposed: bool) -> None:
        """The constant mode is set to cancel the means of the others, of which few have any."""
        if (means := self._products.means) is None:
            return
        is_lost = self._padded(self._products.scale == 0, self._shape).ravel() > 0
        means = self._padded(means, self._shape).ravel()
        others = np.flatnonzero((np.abs(means) > 1e-14) & ~is_lost)
        lost = np.full(len(others), is_lost.argmax())
        rows = (others, lost) if transposed else (lost, others)
        self._code.add(
            accumulate, self._now, self._now, self._columns, len(lost), *rows, -means[others]
        )

    @staticmethod
    def _padded(array: Any, shape: tuple[int, ...]) -> Array:
        if array.shape == shape:
            return np.ascontiguousarray(array, dtype=float)
        padded = aligned(prod(shape)).reshape(shape)
        padded[..., : array.shape[-1]] = array
        return padded
