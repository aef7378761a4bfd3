"""The O(u^2 M) algebra of an interface, for distributed blocks of any size."""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.orbit.algebra_small import invert, squared_lengths
from sparsefr.parallel.group import Group
from sparsefr.parallel.tiles import add_product, inner, multiply, solve
from sparsefr.parallel.tsqr import tsqr


class BlockAlgebra:
    """Collective. No temporary is as large as a block."""

    def __init__(self, group: Group) -> None:
        self.group = group
        solve(np.empty((0, 1)), np.eye(1))  # compiles now, and not in the middle of a pass

    def orthonormalize(self, e: Array) -> Array:
        """e <- Q, returning R."""
        return tsqr(self.group, e)

    def set_coefficients(self, Q: Array, v: Array, a: Array) -> Array:
        """v <- v - Q Q^T v + Q a, returning b = Q^T v."""
        b = self.group.sum(inner(Q, v))
        add_product(v, Q, a - b)
        return b

    def rescale(self, Q: Array, r: Array, R: Array) -> float:
        """r <- (r - Q Q^T r) R^-1 on the leading columns, returning trace(R^-1 Q^T r)."""
        multiply(r, invert(R))
        along = self.group.sum(inner(Q, r)[: len(R)])
        add_product(r, Q, -along)
        return float(np.trace(along))

    def lengths(self, v: Array) -> Array:
        return np.sqrt(self.group.sum(squared_lengths(v)))
