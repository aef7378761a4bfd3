"""The plate's operators, fused and compiled: one sweep in place through each block a step.

The rotors and the strip sums of every block sit side by side in `shared`, as columns [x, e, v, r].
Every rank advances the rotors itself, so a step needs one halo exchange and one reduction.
"""

from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sparsefr import Segment, kernel
from sparsefr.compiled.lanes import WIDTH, load_first, prefetch, store_first

from . import plate_blocks

if TYPE_CHECKING:
    from .plate import Plate

Array = NDArray[np.float64]
_FAST = {"contract"}
_ONE = np.uint64(1)
_AHEAD = 512  # numbers to prefetch


def advance(plate: "Plate", segment: Segment) -> None:
    lines, n, own, edges = plate.lines, plate.n, plate.own_rotors, plate.edges
    blocks = [segment.x[:, None], segment.e, segment.v, *segment.r]
    fields = [block[: lines * n].reshape(lines, n, block.shape[1]) for block in blocks]
    starts = [0, *accumulate(block.shape[1] for block in blocks)]
    shared = np.zeros((2, plate.rotors, starts[-1]))
    for block, field, start in zip(blocks, fields, starts, strict=False):
        shared[0, :own, start : start + block.shape[1]] = block[lines * n :]
        if start and block.shape[1]:
            _add_strip_sums(field, edges, shared[1], start)
    _add_exact_sums(fields[0], edges, plate.quantum, shared[1])
    theta, sums = plate.halo.sum(shared)

    gamma, heat = (float(plate.parameters[name]) for name in ("gamma", "heat"))
    codes = segment.parameter_codes(("gamma", "heat"))
    by_gamma, by_heat = segment.forcing * (codes == 0), segment.forcing * (codes == 1)
    k, u = segment.e.shape[1], segment.r.shape[2]
    T, v = fields[0], fields[2]
    for step in range(segment.steps):
        ghosts = plate.halo.exchange(*fields)
        heating = _turn_rotors(theta, sums, plate.strip_cells, gamma, by_gamma[step], k, u)
        sums.fill(0.0)
        grid = (plate.profile, edges, heating, sums)
        if k:
            r_ghosts = np.array(ghosts[3:]).reshape(len(segment.r), 2 * n, u)
            plate_blocks.sweep(
                segment.e, segment.r, ghosts[1].reshape(2 * n, k), r_ghosts, T, v, grid
            )
        _sweep_v(v, ghosts[2], starts[2], T, by_heat[step], *grid)
        _sweep_T(T, ghosts[0], heat, plate.quantum, *grid)
        _observe(T, v, segment.objectives[step], segment.sensitivity)
        if step + 1 < segment.steps:
            sums = plate.halo.sum(sums)
    for block, start in zip(blocks, starts, strict=False):
        block[lines * n :] = theta[:own, start : start + block.shape[1]]


@kernel
def _turn_rotors(
    theta: Array, sums: Array, cells: Array, gamma: float, w: Array, k: int, u: int
) -> Array:
    """Advance every column's rotors. Returns what heats the field: cos(theta), differentiated."""
    rotors, width = theta.shape
    heating, r_start = np.empty(theta.shape), 1 + k + len(w)
    t, m = np.empty(width), np.empty(width)
    for i in range(rotors):
        for c in range(width):
            t[c], m[c] = theta[i, c], sums[i, c] / cells[i]
        sin, cos, after = np.sin(t[0]), np.cos(t[0]), (i + 1) % rotors
        heating[i, 0] = cos
        theta[i, 0] = 2 * t[0] + gamma * (1 + m[0]) * sin + 0.1 * sums[after, 0] / cells[after]
        theta[i, 0] %= 2 * np.pi
        for c in range(1, width):
            heating[i, c] = -sin * t[c]
            coupling = (1 + m[0]) * cos * t[c] + sin * m[c]
            theta[i, c] = 2 * t[c] + gamma * coupling + 0.1 * sums[after, c] / cells[after]
        for j in range(len(w)):
            theta[i, 1 + k + j] += w[j] * (1 + m[0]) * sin
        for c in range(r_start, width):
            j, column = divmod(c - r_start, u)
            v, e = 1 + k + j, 1 + column
            heating[i, c] -= cos * t[v] * t[e]
            second = cos * (m[v] * t[e] + t[v] * m[e]) - (1 + m[0]) * sin * t[v] * t[e]
            theta[i, c] += gamma * second + w[j] * ((1 + m[0]) * cos * t[e] + sin * m[e])
    return heating


@kernel
def _add_strip_sums(field: Array, edges: Any, sums: Array, start: int) -> None:
    lines, n, k = field.shape
    for i in range(lines):
        for strip in range(len(sums)):
            for c in range(0, k, WIDTH):
                at = strip * sums.shape[1] + start + c
                total = load_first(sums, at, k - c)
                for j in range(np.intp(edges[strip]), np.intp(edges[strip + 1])):
                    prefetch(field, (i * n + j) * k + c + _AHEAD)
                    total = total + load_first(field, (i * n + j) * k + c, k - c)
                store_first(sums, at, k - c, total)


@kernel
def _add_exact_sums(T: Array, edges: Any, quantum: float, sums: Array) -> None:
    for i in range(len(T)):
        for strip in range(len(sums)):
            total = 0.0
            for j in range(edges[strip], edges[strip + 1]):
                total += T[i, j, 0]
            sums[strip, 0] += np.rint(total / quantum) * quantum


@kernel(inline="always")
def _take_line(field: Array, ghosts: Array, i: int, c: int, old: Array) -> None:
    """Put line i of column c, which may be a ghost line, into old[i % 3], wrapped at both ends."""
    n, slot = field.shape[1], i % 3
    if 0 <= i < len(field):
        for j in range(n):
            old[slot, j + 1] = field[i, j, c]
    else:
        for j in range(n):
            old[slot, j + 1] = ghosts[0 if i < 0 else 1, j, c]
    old[slot, 0], old[slot, n + 1] = old[slot, n], old[slot, 1]


@kernel(fastmath=_FAST)
def _sweep_v(
    v: Array,
    ghosts: Array,
    start: int,
    T: Array,
    w: Array,
    profile: Array,
    edges: Any,
    heating: Array,
    sums: Array,
) -> None:
    """v <- Df v + w df/dheat. It has too few columns to fill the lanes."""
    _, n, columns = v.shape
    old = np.empty((3, n + 2))
    for c in range(columns):
        _take_line(v, ghosts, -1, c, old)
        _take_line(v, ghosts, 0, c, old)
        for i in range(len(v)):
            _take_line(v, ghosts, i + 1, c, old)
            before, here, after = (i - 1) % 3, i % 3, (i + 1) % 3
            for strip in range(len(sums)):
                source, total = profile[i] * heating[strip, start + c] + w[c], 0.0
                for j in range(edges[strip], edges[strip + 1]):
                    mid = j + _ONE
                    prefetch(v, ((i + 2) * n + np.intp(j)) * columns)
                    prefetch(T, (i + 1) * n + np.intp(j))
                    around = (
                        old[before, mid] + old[after, mid] + old[here, j] + old[here, mid + _ONE]
                    )
                    new = (0.3 - 0.15 * T[i, j, 0] ** 2) * old[here, mid] + 0.05 * around + source
                    v[i, j, c] = new
                    total += new
                sums[strip, start + c] += total


@kernel
def _sweep_T(
    T: Array,
    ghosts: Array,
    heat: float,
    quantum: float,
    profile: Array,
    edges: Any,
    heating: Array,
    sums: Array,
) -> None:
    old = np.empty((3, T.shape[1] + 2))
    _take_line(T, ghosts, -1, 0, old)
    _take_line(T, ghosts, 0, 0, old)
    for i in range(len(T)):
        _take_line(T, ghosts, i + 1, 0, old)
        before, here, after = (i - 1) % 3, i % 3, (i + 1) % 3
        for strip in range(len(sums)):
            source, total = profile[i] * heating[strip, 0] + heat, 0.0
            for j in range(edges[strip], edges[strip + 1]):
                mid = j + _ONE
                around = old[before, mid] + old[after, mid] + old[here, j] + old[here, mid + _ONE]
                new = (0.3 - 0.05 * old[here, mid] ** 2) * old[here, mid] + 0.05 * around + source
                T[i, j, 0] = new
                total += new
            sums[strip, 0] += np.rint(total / quantum) * quantum


@kernel(fastmath={"reassoc", "contract"})
def _observe(T: Array, v: Array, objectives: Array, sensitivity: Array) -> None:
    lines, n, _ = T.shape
    objectives[:] = 0.0
    for i in range(lines):
        mean, square = 0.0, 0.0
        for j in range(n):
            mean += T[i, j, 0]
            square += T[i, j, 0] ** 2
        objectives[0] += mean / n**2
        objectives[1] += square / n**2
        for c in range(sensitivity.shape[1]):
            mean, square = 0.0, 0.0
            for j in range(n):
                mean += v[i, j, c]
                square += 2 * T[i, j, 0] * v[i, j, c]
            sensitivity[0, c] += mean / n**2
            sensitivity[1, c] += square / n**2
