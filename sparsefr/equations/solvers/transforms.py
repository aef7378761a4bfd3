"""Solving by a change of basis along each axis in turn, after which the matrix is diagonal.

One axis between walls needs no change, since it leaves tridiagonal systems.

This serves a sum of operators along single axes, such as a Laplacian on a grid that is uniform or
stretched (Lynch, Rice and Thomas, Numer. Math. 6, 1964).
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.fftpack

from sparsefr.arrays import Array
from sparsefr.equations.solvers.matrix import StencilMatrix
from sparsefr.equations.solvers.products import eigenvectors
from sparsefr.equations.solvers.sweeps import Sweeps, is_tridiagonal

Transform = Callable[[Array], Array]  # along the middle one of three axes; it may spoil its input
_FAST_FROM = 32  # points on an axis; below this a matrix product is quicker than an FFT
_MOST_DENSE = 1024  # and beyond this a sparse factorisation is quicker than a matrix product


class Basis(NamedTuple):
    to_modes: Transform
    from_modes: Transform


_UNCHANGED = Basis(lambda z: z, lambda z: z)


class Diagonalised:
    """Making one is collective. It is right only if the bases fit, which its maker must test.

    Each axis has the basis of the matrix, and that of its transpose. The `last` one is solved
    along. Where that has a tridiagonal `line`, its bases change nothing.
    """

    def __init__(
        self,
        matrix: StencilMatrix,
        bases: list[tuple[Basis, Basis]],
        last: int,
        line: Any,
        is_singular: bool,
    ) -> None:
        self._grid, self._bases, self._is_singular = matrix.grid, bases, is_singular
        self._last, self._others = last, [axis for axis in range(len(bases)) if axis != last]
        all_modes = self._through(np.ones((*matrix.shape, 1)), [b.from_modes for b, _ in bases])
        to_modes = [basis.to_modes for basis, _ in bases]
        found = self._through(matrix.times(all_modes[..., 0])[..., None], to_modes)
        constant = self._through(np.ones_like(found), to_modes)
        is_lost = is_singular & (np.abs(constant) > 1e-6 * matrix.norm(constant))
        self._sweeps = None
        if line is None:
            self._inverse = self._whole_lines(np.where(is_lost, 0.0, 1 / found), last)
        else:
            by_line = (self._lines(z, last) for z in (found, is_lost))
            self._sweeps = Sweeps(self._grid, last, line, *by_line)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        bases, last = [pair[transposed] for pair in self._bases], self._last

        def divided(lines: Array) -> Array:
            modes = bases[last].to_modes(lines)
            modes.reshape(*self._inverse.shape[:3], b.shape[-1])[...] *= self._inverse
            return bases[last].from_modes(modes)

        z = self._without_mean(b) if transposed else b
        for axis in self._others:
            z = self._along(z, axis, bases[axis].to_modes)
        if self._sweeps:
            z = self._sweeps.solve(self._lines(z, last), transposed).reshape(z.shape)
        else:
            z = self._along(z, last, divided)
        for axis in reversed(self._others):
            z = self._along(z, axis, bases[axis].from_modes)
        return z if transposed else self._without_mean(z)

    def _without_mean(self, z: Array) -> Array:
        """Orthogonal modes have none. Those of a stretched grid have a weighted mean of zero."""
        if self._is_singular and any(basis is not dual for basis, dual in self._bases):
            by_point = z.reshape(-1, z.shape[-1])
            z -= self._grid.sum(np.ones(len(by_point)) @ by_point) / prod(self._grid.shape)
        return z

    def _through(self, z: Array, transforms: list[Transform]) -> Array:
        for axis, transform in enumerate(transforms):
            z = self._along(z, axis, transform)
        return z

    def _lines(self, z: Any, axis: int) -> Array:
        """With the axes (those before, this one, those after, columns)."""
        sizes = self._grid.own_shape
        return z.reshape(prod(sizes[:axis]), sizes[axis], prod(sizes[axis + 1 :]), z.shape[-1])

    def _whole_lines(self, z: Array, axis: int) -> Array:
        z = self._lines(z, axis)
        return self._grid.split.lines[axis].gathered(z) if self._grid.split else z

    def _along(self, z: Array, axis: int, transform: Transform) -> Array:
        lines = self._whole_lines(z, axis)
        if lines.size:
            lines = transform(lines.reshape(*lines.shape[:2], -1)).reshape(lines.shape)
        if self._grid.split:
            lines = self._grid.split.lines[axis].scattered(lines)
        return lines.reshape(z.shape)


def diagonalised(matrix: StencilMatrix, is_singular: bool) -> Diagonalised | None:
    """A solver that may fit. Collective."""
    if not matrix.grid.shape:
        return None
    grid = matrix.grid
    lines = [matrix.along(axis) for axis in range(len(grid.shape))]
    # The last axis costs the least communication, so it should be one that is split.
    last = max(
        range(len(lines)),
        key=lambda axis: (is_tridiagonal(lines[axis]), grid.own_shape[axis] < grid.shape[axis]),
    )
    swept = lines[last] if is_tridiagonal(lines[last]) else None
    bases = [(_UNCHANGED,) * 2 if line is swept else _bases_of(line) for line in lines]
    if not all(bases):
        return None
    return Diagonalised(matrix, [*filter(None, bases)], last, swept, is_singular)


def _bases_of(line: Any) -> tuple[Basis, Basis] | None:
    if (size := line.shape[0]) >= _FAST_FROM:
        for basis in _fast_bases():
            if _is_diagonal_in(basis, line):
                return basis, basis
    return _eigenvectors(line.toarray()) if size <= _MOST_DENSE else None


def _fast_bases() -> Iterator[Basis]:
    """Those of a uniform axis: periodic, or with each kind of wall at both ends."""
    options = {"axis": 1, "overwrite_x": True}
    # Unlike scipy.fft's, these keep the cosine and sine coefficients in one real array.
    yield Basis(partial(scipy.fftpack.rfft, **options), partial(scipy.fftpack.irfft, **options))
    cosines, sines = (scipy.fft.dct, scipy.fft.idct), (scipy.fft.dst, scipy.fft.idst)
    for pair, kind in ((cosines, 2), (sines, 2), (sines, 1), (cosines, 4), (sines, 4)):
        yield Basis(*(partial(f, type=kind, norm="ortho", **options) for f in pair))


def _is_diagonal_in(basis: Basis, line: Any) -> bool:
    weights = 1 + np.sqrt(np.arange(line.shape[0])) % 1
    modes = np.column_stack([np.ones(len(weights)), weights])
    found = basis.to_modes((line @ basis.from_modes(modes[None].copy())[0])[None])[0] / modes
    return bool(np.ptp(found, axis=1).max() <= 1e-11 * np.abs(found).max())


def _eigenvectors(line: Array) -> tuple[Basis, Basis]:
    forward, backward, is_orthogonal = eigenvectors(line)
    basis = Basis(_product_with(forward), _product_with(backward))
    return basis, basis if is_orthogonal else Basis(*map(_product_with, (backward.T, forward.T)))


def _product_with(matrix: Array) -> Transform:
    matrix = np.ascontiguousarray(matrix)
    return lambda z: matrix @ z if z.shape[2] > 1 else (z[:, :, 0] @ matrix.T)[:, :, None]
