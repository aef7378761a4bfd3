"""Kuramoto-Sivashinsky and its tangents, compiled. See `packed_flow` for the layout."""

from typing import Any

from sparsefr import kernel

from .lanes import NO_ALLOCATION, WIDTH, load, store
from .packed_flow import Array, Layout, integrate, keep_zero


@kernel(**NO_ALLOCATION)
def stage(
    X: Array, T: Array, source: int, target: int, h: float, layout: Layout, W: Array, constants: Any
) -> None:
    speed, dx, _, diagonal = constants
    slope, near, far = h / (2 * dx), h * (4 / dx**4 - 1 / dx**2), -h / dx**4
    u, start, out = X[source], X[0], X[target]
    for i in range(len(diagonal)):
        left, right = u[i + 1], u[i + 3]
        flux = (speed + left / 2) * left - (speed + right / 2) * right
        linear = h * diagonal[i] * u[i + 2] + near * (left + right) + far * (u[i] + u[i + 4])
        out[i + 2] = start[i + 2] + (slope * flux + linear)

    rows, row = T.shape[1:]
    for c in range(0, row, WIDTH):
        # Down one strip of lanes, with the five values under the stencil held in registers.
        at = source * rows * row + c
        a, b, d, f = load(T, at), load(T, at + row), load(T, at + 2 * row), load(T, at + 3 * row)
        is_r = c >= layout.r_start
        block, e = divmod(c - layout.r_start, layout.r_width) if is_r else (0, 0)
        v, e, w = layout.v_start + block, at - c + e, load(W, 0 if is_r else c)
        for i in range(len(diagonal)):
            g = load(T, at + (i + 4) * row)
            left, right = u[i + 1], u[i + 3]
            new = load(T, (i + 2) * row + c) + h * diagonal[i] * d + far * (a + g)
            new = new + (near + slope * (speed + left)) * b + (near - slope * (speed + right)) * f
            if is_r:
                new = new + slope * (W[0, v] + T[source, i + 1, v]) * load(T, e + (i + 1) * row)
                new = new - slope * (W[0, v] + T[source, i + 3, v]) * load(T, e + (i + 3) * row)
            else:
                new = new + slope * (left - right) * w
            store(T, (target * rows + i + 2) * row + c, new)
            a, b, d, f = b, d, f, g


@kernel(fastmath={"reassoc"})
def observe(
    X: Array,
    T: Array,
    layout: Layout,
    W: Array,
    constants: Any,
    objectives: Array,
    sensitivity: Array,
) -> None:
    share, rows = constants[2], X.shape[1] - 4
    mean, square = 0.0, 0.0
    for i in range(rows):
        mean += X[0, i + 2]
        square += X[0, i + 2] ** 2
    objectives[0], objectives[1] = share * mean, share * square
    for j in range(sensitivity.shape[1]):
        mean, square = 0.0, 0.0
        for i in range(rows):
            mean += T[0, i + 2, layout.v_start + j]
            square += 2 * X[0, i + 2] * T[0, i + 2, layout.v_start + j]
        sensitivity[0, j] += share * mean
        sensitivity[1, j] += share * square


@kernel
def run(work: Any) -> None:
    integrate(stage, observe, keep_zero, work)
