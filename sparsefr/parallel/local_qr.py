"""The QR factorisation of one rank's rows, in place.

Each routine returns (R, pending): the rank's Q is what is left in the block's leading columns times
`pending`. TSQR folds that product into its own last sweep over the block.
"""

import numpy as np
from scipy.linalg import lapack

from sparsefr.arrays import Array
from sparsefr.parallel.tiles import gram, multiply, solve, tiles

_EPS = np.finfo(float).eps
# One Cholesky round loses eps * condition^2 of orthogonality: under 1e-13 up to this condition.
WELL_CONDITIONED = 16.0
# A product with the inverse is faster than a solve, but leaves a residual of eps * condition.
INVERTIBLE = 200.0
MOST_ROUNDS = 4


def local_qr(block: Array) -> tuple[Array, Array]:
    """Repeated Cholesky QR, shifted while ill-conditioned; Householder for whatever defeats it."""
    rows, columns = block.shape
    R = np.eye(columns)
    if rows >= 8 * columns:
        products = gram(block)
        for _ in range(MOST_ROUNDS):
            factor, condition = cholesky(products, rows)
            if factor is None:
                break
            R = factor @ R
            if condition <= WELL_CONDITIONED:
                return R, inverse(factor)
            products = _divide(block, factor, may_invert=condition <= INVERTIBLE)
    factor, pending = householder_qr(block)
    return factor @ R, pending


def cholesky(products: Array, rows: int) -> tuple[Array | None, float]:
    """The Gram matrix's factor, and the block's condition once its columns have unit length."""
    squares = np.diagonal(products)
    if not (np.isfinite(products).all() and squares.min() > 1e-280):
        return None, np.inf
    lengths = np.sqrt(squares)
    scaled = products / lengths / lengths[:, None]
    smallest, largest = np.linalg.eigvalsh(scaled)[[0, -1]]
    noise = _EPS * largest * (len(products) + np.sqrt(rows))
    shift = 0.0 if smallest > noise else 2 * noise
    factor, failed = lapack.dpotrf(scaled + shift * np.eye(len(products)))
    if failed:
        return None, np.inf
    return factor * lengths, np.inf if shift else float(np.sqrt(largest / smallest))


def _divide(block: Array, factor: Array, may_invert: bool) -> Array:
    """block <- block / factor, and the new Gram matrix."""
    inverted, factor = inverse(factor), np.ascontiguousarray(factor)
    products = np.zeros(factor.shape)
    for tile in tiles(*block.shape):
        if may_invert:
            multiply(block[tile], inverted)
        else:
            solve(block[tile], factor)
        products += gram(block[tile])
    return products


def inverse(triangle: Array) -> Array:
    return np.ascontiguousarray(lapack.dtrtri(triangle)[0])


def householder_qr(block: Array) -> tuple[Array, Array]:
    """For any shape and rank. R has min(rows, columns) rows."""
    rows, columns = block.shape
    parts = [block[tile] for tile in tiles(rows, columns)]
    factors = [np.empty((0, columns))]
    for part in parts:
        Q, R = np.linalg.qr(part)
        part[:, : len(R)] = Q
        factors.append(R)
    if len(parts) <= 1:
        return factors[-1], np.eye(len(factors[-1]))
    Q, R = np.linalg.qr(np.concatenate(factors))
    for number, part in enumerate(parts):
        multiply(part, Q[number * columns : (number + 1) * columns].copy())
    return R, np.eye(columns)
