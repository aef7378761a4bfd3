"""The O(u^2 M) algebra of an interface, for distributed blocks of any size."""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.orbit.algebra_small import squared_lengths
from sparsefr.parallel.group import Group
from sparsefr.parallel.tiles import Multiplier, add_product, one_thread, solve, tiles
from sparsefr.parallel.tsqr import tsqr


class BlockAlgebra:
    """Collective. Works tile by tile, so that no temporary is as large as a block."""

    def __init__(self, group: Group) -> None:
        self.group = group
        solve(np.empty((0, 1)), np.eye(1))  # compiles now, and not in the middle of a pass

    @one_thread()
    def orthonormalize(self, e: Array) -> Array:
        """e <- Q, returning R."""
        return tsqr(self.group, e)

    @one_thread()
    def set_coefficients(self, Q: Array, v: Array, a: Array) -> Array:
        """v <- v - Q Q^T v + Q a, returning b = Q^T v."""
        b = self._inner(Q, v)
        if Q.shape[1]:
            change = a - b
            for tile in tiles(*Q.shape):
                add_product(v[tile], Q[tile], change)
        return b

    @one_thread()
    def rescale(self, Q: Array, r: Array, R: Array) -> float:
        """r <- (r - Q Q^T r) R^-1 on the leading columns, returning trace(R^-1 Q^T r)."""
        Q, along = Q[:, : len(R)], np.zeros(R.shape)
        by_inverse = Multiplier(np.asarray(np.linalg.inv(R)))
        for tile in tiles(*r.shape):
            by_inverse(r[tile])
            along += Q[tile].T @ r[tile]
        along = self.group.sum(along)
        for tile in tiles(*r.shape):
            add_product(r[tile], Q[tile], -along)
        return float(np.trace(along))

    def lengths(self, v: Array) -> Array:
        return np.sqrt(self.group.sum(squared_lengths(v)))

    def _inner(self, left: Array, right: Array) -> Array:
        product = np.zeros((left.shape[1], right.shape[1]))
        for tile in tiles(*left.shape):
            product += left[tile].T @ right[tile]
        return self.group.sum(product)
