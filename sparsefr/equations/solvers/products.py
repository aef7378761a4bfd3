"""Solves that are only products with small matrices, which compiled code and a GPU can take."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.equations.solvers.matrix import Solver, StencilMatrix


class Products(NamedTuple):
    """z = backward (scale * (forward b)), with one matrix for each axis of `scale`.

    Those are the axes of the grid, and the matrices its eigenvectors along each. Or else there is
    one axis for all the unknowns, `forward` is the whole inverse, and `backward` is empty.
    """

    forward: Sequence[Array]
    scale: Array
    backward: Sequence[Array]
    # If the matrix loses a constant, each mode's mean, as a multiple of the constant one's.
    means: Array | None = None

    def solve(self, b: Any, transposed: bool = False, xp: Any = np) -> Any:
        """`xp` is NumPy, or JAX's counterpart of it."""
        before, after = self.transposes() if transposed else (self.forward, self.backward)
        z = b.reshape(*self.scale.shape, b.shape[-1])
        z = self._without_mean(z) if transposed else z
        z = _along_axes(after, self.scale[..., None] * _along_axes(before, z, xp), xp)
        return (z if transposed else self._without_mean(z)).reshape(b.shape)

    def transposes(self) -> tuple[Sequence[Array], Sequence[Array]]:
        """The matrices before and after the scale, in a transposed solve."""
        return [matrix.T for matrix in self.backward], [matrix.T for matrix in self.forward]

    def _without_mean(self, z: Any) -> Any:
        return z if self.means is None else z - z.mean(axis=tuple(range(self.scale.ndim)))


def _along_axes(matrices: Sequence[Array], z: Any, xp: Any = np) -> Any:
    for axis, matrix in enumerate(matrices):
        z = xp.moveaxis(xp.tensordot(matrix, z, (1, axis)), 0, axis)
    return z


def eigenvectors(line: Array) -> tuple[Array, Array, bool]:
    """The matrices to and from the modes of a line, and whether they are orthogonal.

    A stretched grid's matrix is symmetric once its unknowns are scaled by their spacings.
    """
    above, below = np.diag(line, 1), np.diag(line, -1)
    ratios = np.divide(above, below, out=np.ones_like(above), where=above * below > 0)
    scale = np.sqrt(np.cumprod([1.0, *ratios]))
    vectors = np.linalg.eigh(np.nan_to_num(scale[:, None] * line / scale, posinf=0, neginf=0))[1]
    return vectors.T * scale, vectors / scale[:, None], bool(np.ptp(scale) < 1e-13)


def by_eigenvectors(matrix: StencilMatrix, is_singular: bool) -> Products:
    """It is right only for a sum of operators along single axes, which its maker must test."""
    shape = matrix.grid.shape
    lines = [eigenvectors(matrix.along(axis).toarray()) for axis in range(len(shape))]
    forward, backward, are_orthogonal = zip(*lines, strict=True)
    all_modes = _along_axes(backward, np.ones(shape))
    scale = 1 / _along_axes(forward, matrix.times(all_modes[None])[0])
    if not is_singular:
        return Products(forward, scale, backward)
    lost = np.abs(_along_axes(forward, np.ones(shape))).argmax()
    scale = np.where(np.arange(scale.size).reshape(shape) == lost, 0.0, scale)
    means = reduce(np.multiply.outer, [modes.mean(axis=0) for modes in backward])
    return Products(
        forward, scale, backward, None if all(are_orthogonal) else means / means.flat[lost]
    )


def by_inverse(matrix: StencilMatrix, solver: Solver) -> Products:
    count = int(np.prod(matrix.shape))
    inverse = solver.solve(np.eye(count).reshape(*matrix.shape, count))
    return Products([inverse.reshape(count, count)], np.ones(count), [])
