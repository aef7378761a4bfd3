"""The Lorenz equations and their tangents, compiled. See `packed_flow` for the layout."""

from typing import Any

from sparsefr import kernel

from .lanes import WIDTH, load, store
from .packed_flow import Array, Layout, integrate, keep_zero


@kernel(inline="always")
def stage(
    X: Array, T: Array, source: int, target: int, h: float, layout: Layout, W: Array, constants: Any
) -> None:
    sigma, rho, beta = constants
    x, y, z = X[source, 0], X[source, 1], X[source, 2]
    X[target, 0] = X[0, 0] + h * (sigma * (y - x))
    X[target, 1] = X[0, 1] + h * (x * (rho - z) - y)
    X[target, 2] = X[0, 2] + h * (x * y - beta * z)

    row, first = T.shape[2], layout.r_start
    at = 3 * row * source
    for c in range(0, row, WIDTH):
        a, b, d = load(T, at + c), load(T, at + row + c), load(T, at + 2 * row + c)
        da, db, dd = sigma * (b - a), (rho - z) * a - b - x * d, y * a + x * b - beta * d
        if c < first:
            da = da + (y - x) * load(W, c)
            db = db + x * load(W, first + c)
            dd = dd - z * load(W, 2 * first + c)
        else:
            block, e = divmod(c - first, layout.r_width)
            v = layout.v_start + block
            a, b, d = load(T, at + e), load(T, at + row + e), load(T, at + 2 * row + e)
            da = da + W[0, v] * (b - a)
            db = db + (W[1, v] - T[source, 2, v]) * a - T[source, 0, v] * d
            dd = dd + T[source, 1, v] * a + T[source, 0, v] * b - W[2, v] * d
        store(T, 3 * row * target + c, load(T, c) + h * da)
        store(T, 3 * row * target + row + c, load(T, row + c) + h * db)
        store(T, 3 * row * target + 2 * row + c, load(T, 2 * row + c) + h * dd)


@kernel(inline="always")
def observe(
    X: Array,
    T: Array,
    layout: Layout,
    W: Array,
    constants: Any,
    objectives: Array,
    sensitivity: Array,
) -> None:
    objectives[0] = X[0, 2]
    for j in range(sensitivity.shape[1]):
        sensitivity[0, j] += T[0, 2, layout.v_start + j]


@kernel
def run(work: Any) -> None:
    integrate(stage, observe, keep_zero, work)
