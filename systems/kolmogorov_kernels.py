"""Kolmogorov flow and its tangents, compiled. See `packed_flow` for the layout.

The helpers take `get`, which reads either a number of the state or lanes of the tangents.
"""

from typing import Any

from sparsefr import kernel

from .lanes import NO_ALLOCATION, WIDTH, load, load_number, store
from .packed_flow import Array, Layout, integrate, wrap_around


@kernel(inline="always")
def _stencil(get: Any, Y: Array, at: int, row: int, line: int, west: int, east: int) -> Any:
    """Around the cell whose u is Y.flat[at]: sums of neighbouring velocities, the differences that
    carry sound, and the Laplacians, none yet divided by the grid spacing."""
    west, east, line = west * row, east * row, line * row
    u, u_w, u_e = get(Y, at), get(Y, at + west), get(Y, at + east)
    u_s, u_n, u_se = get(Y, at - line), get(Y, at + line), get(Y, at - line + east)
    at += row
    v, v_w, v_e = get(Y, at), get(Y, at + west), get(Y, at + east)
    v_s, v_n, v_nw = get(Y, at - line), get(Y, at + line), get(Y, at + line + west)
    at += row
    p, p_w, p_s = get(Y, at), get(Y, at + west), get(Y, at - line)
    p_rest = get(Y, at + east) + get(Y, at + line)
    centres = (u + u_e, u + u_w, v + v_n, v + v_s)
    corners = (u + u_s, v + v_w, u + u_n, v_n + v_nw, u_e + u_se, v + v_e)
    sound = (p - p_w, p - p_s, u_e - u + v_n - v)
    laplacians = (
        u_w + u_e + u_s + u_n - 4.0 * u,
        v_w + v_e + v_s + v_n - 4.0 * v,
        p_w + p_s + p_rest - 4.0 * p,
    )
    return centres + corners, sound, laplacians


@kernel(inline="always")
def _outflow(a: Any, b: Any) -> Any:
    """4 h div(a b + b a) for u and v, from the sums of two stencils."""
    corner = a[4] * b[5] + a[5] * b[4]
    return (
        2.0 * (a[0] * b[0] - a[1] * b[1]) + a[6] * b[7] + a[7] * b[6] - corner,
        2.0 * (a[2] * b[2] - a[3] * b[3]) + a[8] * b[9] + a[9] * b[8] - corner,
    )


@kernel(inline="always")
def _rates(a: Any, stencil: Any, scales: Any, force_u: Any, force_v: Any, force_p: Any) -> Any:
    """The forced tangent equation, at the state whose sums are `a`."""
    (sums, waves, laplacians), (nu, sound, carry) = stencil, scales
    out_u, out_v = _outflow(a, sums)
    return (
        force_u + nu * laplacians[0] - sound * waves[0] - carry * out_u,
        force_v + nu * laplacians[1] - sound * waves[1] - carry * out_v,
        force_p + nu * laplacians[2] - sound * waves[2],
    )


@kernel(inline="always")
def _add(T: Array, target: int, start: int, row: int, change: Any) -> None:
    store(T, target, load(T, start) + change[0])
    store(T, target + row, load(T, start + row) + change[1])
    store(T, target + 2 * row, load(T, start + 2 * row) + change[2])


@kernel(inline="always")
def _neighbours(j: int, n: int) -> tuple[int, int]:
    return -3 if j else 3 * (n - 1), 3 if j + 1 < n else -3 * (n - 1)


@kernel(**NO_ALLOCATION)
def stage(
    X: Array, T: Array, source: int, target: int, h: float, layout: Layout, W: Array, constants: Any
) -> None:
    viscosity, forcing, sound_speed, dx, push_u, push_v = constants
    n, rows, row, first = len(push_v), X.shape[1], T.shape[2], layout.r_start
    carry, sound, spread = h / (4 * dx), h * sound_speed / dx, h / dx**2
    nu = viscosity * spread
    scales = (nu, sound, carry)
    for i in range(len(push_u)):
        for j in range(n):
            cell, (west, east) = 3 * ((i + 1) * n + j), _neighbours(j, n)
            at, to = source * rows + cell, target * rows + cell
            a, s, lap = _stencil(load_number, X, at, 1, 3 * n, west, east)
            out_u, out_v = _outflow(a, a)
            du = nu * lap[0] - sound * s[0] - carry / 2 * out_u + h * forcing * push_u[i]
            dv = nu * lap[1] - sound * s[1] - carry / 2 * out_v + h * forcing * push_v[j]
            X[target, cell], X[target, cell + 1] = X[0, cell] + du, X[0, cell + 1] + dv
            X[target, cell + 2] = X[0, cell + 2] + (nu * lap[2] - sound * s[2])

            # Each stencil of e serves both e itself and the block of r that it drives.
            for block in range(max(layout.r_blocks, 1)):
                v, along = layout.v_start + block, a
                if layout.r_blocks:
                    along = _stencil(load_number, T, at * row + v, row, 3 * n, west, east)[0]
                for c in range(0, layout.r_width if block else first, WIDTH):
                    e = _stencil(load, T, at * row + c, row, 3 * n, west, east)
                    if block == 0:
                        by_nu, by_force = spread * load(W, c), h * load(W, first + c)
                        force_u = lap[0] * by_nu + push_u[i] * by_force
                        force_v = lap[1] * by_nu + push_v[j] * by_force
                        rates = _rates(a, e, scales, force_u, force_v, lap[2] * by_nu)
                        _add(T, to * row + c, cell * row + c, row, rates)
                    if c < layout.r_width and layout.r_blocks:
                        bend_u, bend_v = _outflow(along, e[0])
                        w, own = spread * W[0, v], first + block * layout.r_width + c
                        force_u = w * e[2][0] - carry * bend_u
                        force_v = w * e[2][1] - carry * bend_v
                        force_p = w * e[2][2]
                        r = _stencil(load, T, at * row + own, row, 3 * n, west, east)
                        rates = _rates(a, r, scales, force_u, force_v, force_p)
                        _add(T, to * row + own, cell * row + own, row, rates)


@kernel(**NO_ALLOCATION)
def observe(
    X: Array,
    T: Array,
    layout: Layout,
    W: Array,
    constants: Any,
    objectives: Array,
    sensitivity: Array,
) -> None:
    viscosity, _, _, dx, push_u, push_v = constants
    n = len(push_v)
    share, energy, shear = 1 / n**2, 0.0, 0.0
    for i in range(len(push_u)):
        for j in range(n):
            cell, (west, east) = 3 * ((i + 1) * n + j), _neighbours(j, n)
            u, v = X[0, cell], X[0, cell + 1]
            lap = _stencil(load_number, X, cell, 1, 3 * n, west, east)[2]
            energy += (u * u + v * v) / 2
            shear -= u * lap[0] + v * lap[1]
            for c in range(sensitivity.shape[1]):
                du, dv = T[0, cell, layout.v_start + c], T[0, cell + 1, layout.v_start + c]
                sensitivity[0, c] += share * (u * du + v * dv)
                sensitivity[1, c] -= 2 * share * viscosity / dx**2 * (lap[0] * du + lap[1] * dv)
    objectives[0], objectives[1] = share * energy, share * viscosity * shear / dx**2
    for c in range(sensitivity.shape[1]):
        sensitivity[1, c] += W[0, layout.v_start + c] * share * shear / dx**2


@kernel
def run(work: Any) -> None:
    integrate(stage, observe, wrap_around, work)
