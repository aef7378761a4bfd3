"""The solenoid's operators, fused and compiled."""

import numpy as np
from numpy.typing import NDArray

from sparsefr import kernel

Array = NDArray[np.float64]
_FAST = {"contract"}


@kernel
def _step(gamma: float, x: Array, sin2: Array, cos5: Array) -> float:
    """x <- f(x), returning phi. Every sweep shares it, so the orbit is the same to the last bit."""
    y, heat, spread = x[0], 0.0, 0.0
    for i in range(1, len(x)):
        sin2[i], cos5[i] = np.sin(2 * x[i]), np.cos(5 * x[i])
        heat += cos5[i]
        x[i] = (2 * x[i] + gamma * (1 + y) * sin2[i]) % (2 * np.pi)
        spread += (x[i] - np.pi) ** 2
    x[0] = 0.05 * y + gamma + 0.1 * heat
    return x[0] ** 3 + 0.005 * spread


@kernel(fastmath=_FAST, inline="always")
def _push(block: Array, arrow: Array, top: Array) -> None:
    """block <- J block, where `arrow` holds J's top row, its first column and its diagonal."""
    m, k = block.shape
    for c in range(k):
        top[c] = arrow[0, 0] * block[0, c]
    for i in range(1, m):
        row, column, diagonal = arrow[0, i], arrow[1, i], arrow[2, i]
        for c in range(k):
            top[c] += row * block[i, c]
            block[i, c] = column * block[0, c] + diagonal * block[i, c]
    for c in range(k):
        block[0, c] = top[c]


@kernel(fastmath=_FAST)
def advance(
    gamma: float,
    x: Array,
    e: Array,
    v: Array,
    r: Array,
    forcing: Array,
    objectives: Array,
    sensitivity: Array,
) -> None:
    m, k = e.shape
    columns, u = v.shape[1], r.shape[2]
    sin2, cos5, cos2, top = np.empty(m), np.empty(m), np.empty(m), np.empty(k)
    arrow = np.full((3, m), 0.05)
    for n in range(len(objectives)):
        y = x[0]
        if k + columns:
            for i in range(1, m):
                sin = np.sin(x[i])  # one call gives cos 2 theta and sin 5 theta
                cos2[i] = 1 - 2 * sin * sin
                arrow[0, i] = -0.5 * sin * (5 - (20 - 16 * sin * sin) * sin * sin)
        objectives[n, 0] = _step(gamma, x, sin2, cos5)
        if k + columns == 0:
            continue
        for i in range(1, m):
            arrow[1, i], arrow[2, i] = gamma * sin2[i], 2 + 2 * gamma * (1 + y) * cos2[i]

        for j in range(len(r)):
            _push(r[j], arrow, top)
            w = forcing[n, j]
            for i in range(1, m):
                turn = v[i, j]
                row = -2.5 * cos5[i] * turn
                column = 2 * gamma * cos2[i] * turn + w * sin2[i]
                diagonal = 2 * cos2[i] * (gamma * v[0, j] + w * (1 + y))
                diagonal -= 4 * gamma * (1 + y) * sin2[i] * turn
                for c in range(u):
                    r[j, 0, c] += row * e[i, c]
                    r[j, i, c] += column * e[0, c] + diagonal * e[i, c]
        _push(e, arrow, top)
        for j in range(columns):
            w, lead = forcing[n, j], v[0, j]
            new_lead, change = 0.05 * lead + w, 0.0
            for i in range(1, m):
                new_lead += arrow[0, i] * v[i, j]
                v[i, j] = arrow[1, i] * lead + arrow[2, i] * v[i, j] + w * (1 + y) * sin2[i]
                change += (x[i] - np.pi) * v[i, j]
            v[0, j] = new_lead
            if sensitivity.size:
                sensitivity[0, j] += 3 * x[0] ** 2 * new_lead + 0.01 * change
