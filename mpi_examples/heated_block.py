"""A block of material in three dimensions, heated by four chaotic sources and cooled at two walls.

    mpiexec -n 8 sparsefr run heated_block.py:block --set n=64

Each source is an angle that doubles at every step. It lives in a field of its own, which a mask
keeps at zero everywhere else.
"""

from typing import Any

import numpy as np

import sparsefr


def rule(f: Any, p: Any) -> dict[str, Any]:
    T, angle, is_source = f["T"], f["angle"], f["is_source"]
    around = T[-1, 0, 0] + T[1, 0, 0] + T[0, -1, 0] + T[0, 1, 0] + T[0, 0, -1] + T[0, 0, 1]
    heating = is_source * (1 + np.cos(angle))
    return {
        "T": 0.6 * T + p["conduction"] * (around - 6 * T) + heating,
        "angle": is_source * ((2 * angle + p["feedback"] * T * np.sin(angle)) % (2 * np.pi)),
    }


def block(n: int = 16, comm: Any = None) -> sparsefr.System:
    def is_source(i: Any, j: Any, k: Any) -> Any:
        return (i == n // 2) & np.isin(j, [0, n // 2]) & np.isin(k, [1, n - 2])

    return sparsefr.adapters.from_equations(
        rule,
        {"T": 0.0, "angle": lambda rng, i, j, k: 1.0 + np.sin(j + 2 * k) * is_source(i, j, k)},
        {"conduction": 0.05, "feedback": 0.1},
        {"T": lambda f, p: f["T"]},
        shape=(n, n, n),
        boundaries=[{"value": 0}, "periodic", {"slope": 0}],
        data={"is_source": is_source},
        comm=comm,
    )
