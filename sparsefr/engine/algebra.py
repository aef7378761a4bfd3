"""The O(u^2 M) algebra of an interface, for distributed blocks of any size."""

import numpy as np

from sparsefr.parallel.group import Group
from sparsefr.parallel.local_qr import tiles
from sparsefr.parallel.tsqr import tsqr
from sparsefr.system import Array


class BlockAlgebra:
    """Collective. Works tile by tile, so that no temporary is as large as a block."""

    def __init__(self, group: Group) -> None:
        self.group = group

    def orthonormalize(self, e: Array) -> Array:
        """e <- Q, returning R."""
        return tsqr(self.group, e)

    def set_coefficients(self, Q: Array, v: Array, a: Array) -> Array:
        """v <- v - Q Q^T v + Q a, returning b = Q^T v."""
        b = self._inner(Q, v)
        if Q.shape[1]:
            change = a - b
            for tile in tiles(*Q.shape):
                v[tile] += Q[tile] @ change
        return b

    def rescale(self, Q: Array, r: Array, R: Array) -> float:
        """r <- (r - Q Q^T r) R^-1 on the leading columns, returning trace(R^-1 Q^T r)."""
        Q = Q[:, : len(R)]
        inverse = np.linalg.inv(R)
        along = self._inner(Q, r) @ inverse
        for tile in tiles(*r.shape):
            np.subtract(r[tile] @ inverse, Q[tile] @ along, out=r[tile])
        return float(np.trace(along))

    def lengths(self, v: Array) -> Array:
        return np.sqrt(np.diagonal(self._inner(v, v)))

    def _inner(self, left: Array, right: Array) -> Array:
        product = np.zeros((left.shape[1], right.shape[1]))
        for tile in tiles(*left.shape):
            product += left[tile].T @ right[tile]
        return self.group.sum(product)
