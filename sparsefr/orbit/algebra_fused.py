"""A whole interface in two passes over the blocks and one reduction, where e is well conditioned.

The first pass takes e^T e, e^T v and e^T r. A Cholesky factor of the first is R, and with it the
other two give b and the trace. The second pass then updates all the blocks together.
"""

from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiling import kernel
from sparsefr.orbit.algebra_small import LARGEST_BLOCK, invert
from sparsefr.parallel.group import Group
from sparsefr.parallel.tiles import Multiplier, add_product, gram_of, one_thread, tiles

# Q loses orthogonality by eps |R^-1|^2, for columns of unit length. This keeps it below 1e-13.
_LARGEST_INVERSE = 16.0


class Factors(NamedTuple):
    R: Array
    b: Array
    trace: Array


def renormalize(group: Group, e: Array, v: Array, r: Array, a: Array) -> Factors | None:
    """Collective. As `Interface` describes; or None, with nothing changed, if e needs TSQR."""
    is_small = e.size <= LARGEST_BLOCK
    products = group.sum((_products_compiled if is_small else _products_by_tiles)(e, v, r))
    is_fit, R, inverse, b, along, trace = _factor(products, v.shape[1], len(r), r.shape[2])
    if not is_fit:
        return None
    (_update_compiled if is_small else _update_by_tiles)(e, v, r, inverse, a - b, along)
    return Factors(R, b, trace)


@kernel
def _factor(
    products: Array, columns: int, blocks: int, u: int
) -> tuple[bool, Array, Array, Array, Array, Array]:
    k = len(products)
    R, is_fit = np.eye(k), True
    for j in range(k):
        for i in range(j + 1):
            rest = products[i, j]
            for p in range(i):
                rest -= R[p, i] * R[p, j]
            is_fit &= i < j or 1e-280 < rest < 1e280
            R[i, j] = rest / R[i, i] if i < j else np.sqrt(abs(rest))
    inverse, size = invert(R), 0.0
    b, along, trace = np.zeros((k, columns)), np.zeros((blocks, u, u)), np.zeros(blocks)
    for i in range(k):
        for j in range(i, k):
            size += inverse[i, j] ** 2 * products[i, i]
            for c in range(columns):
                b[j, c] += inverse[i, j] * products[i, k + c]
    for block in range(blocks):
        turned = np.zeros((u, u))  # Q^T r
        for i in range(u):
            for j in range(i, u):
                for c in range(u):
                    turned[j, c] += inverse[i, j] * products[i, k + columns + block * u + c]
        for i in range(u):
            for p in range(u):
                for c in range(p, u):
                    along[block, i, c] += turned[i, p] * inverse[p, c]
            trace[block] += along[block, i, i]
    return is_fit and size < _LARGEST_INVERSE**2 + 4 * k, R, inverse, b, along, trace


@one_thread()
def _products_by_tiles(e: Array, v: Array, r: Array) -> Array:
    parts = [np.zeros((e.shape[1], block.shape[1])) for block in (e, v, *r)]
    for tile in tiles(*e.shape):
        parts[0] += gram_of(e[tile])
        for part, block in zip(parts[1:], (v, *r), strict=True):
            part += e[tile].T @ block[tile]
    return np.hstack(parts)


@one_thread()
def _update_by_tiles(
    e: Array, v: Array, r: Array, inverse: Array, change: Array, along: Array
) -> None:
    u = r.shape[2]
    to_Q, rescale, removed = Multiplier(inverse), Multiplier(inverse[:u, :u]), -along
    for tile in tiles(*e.shape):
        to_Q(Q := e[tile])
        add_product(v[tile], Q, change)
        for block, product in zip(r, removed, strict=True):
            rescale(block[tile])
            add_product(block[tile], Q[:, :u], product)


@kernel
def _products_compiled(e: Array, v: Array, r: Array) -> Array:
    (m, k), columns, u = e.shape, v.shape[1], r.shape[2]
    joined = np.empty((m, k + columns + len(r) * u))
    for i in range(m):
        for c in range(k):
            joined[i, c] = e[i, c]
        for c in range(columns):
            joined[i, k + c] = v[i, c]
        for block in range(len(r)):
            for c in range(u):
                joined[i, k + columns + block * u + c] = r[block, i, c]
    return np.dot(e.T, joined) if m else np.zeros((k, joined.shape[1]))


@kernel(fastmath={"reassoc", "contract"})
def _update_compiled(
    e: Array, v: Array, r: Array, inverse: Array, change: Array, along: Array
) -> None:
    (m, k), u = e.shape, r.shape[2]
    if m == 0:
        return
    Q = np.dot(e, inverse)
    _add(e, 0.0, Q)
    if v.shape[1]:
        _add(v, 1.0, np.dot(Q, change))
    for block in range(len(r)):
        leading, removed = np.zeros((u, u)), np.zeros((k, u))
        for i in range(u):
            for c in range(u):
                leading[i, c], removed[i, c] = inverse[i, c], -along[block, i, c]
        _add(r[block], 0.0, np.dot(r[block], leading))
        _add(r[block], 1.0, np.dot(Q, removed))


@kernel
def _add(target: Array, kept: float, values: Array) -> None:
    flat, added = target.reshape(-1), values.reshape(-1)
    for i in range(len(flat)):
        flat[i] = kept * flat[i] + added[i]
