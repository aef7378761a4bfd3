"""Lorenz 96 three ways: as a rule, in JAX, and as the loop that a user would write for Numba."""

from typing import Any

import numba
import numpy as np

import sparsefr

DT = 0.01


def from_rule(n: int = 40) -> sparsefr.System:
    def rate(f: Any, p: Any) -> dict[str, Any]:
        x = f["x"]
        return {"x": (x[1] - x[-2]) * x[-1] - x + p["F"]}

    start, objectives = {"x": lambda rng, i: rng.normal(size=n)}, {"x": lambda f: f["x"]}
    return sparsefr.adapters.from_equations(rate, start, {"F": 8.0}, objectives, DT, shape=(n,))


def from_jax(n: int = 40) -> sparsefr.System:
    import jax.numpy as jnp

    def step(x: Any, p: Any) -> Any:
        def rate(x: Any) -> Any:
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["F"]

        k1 = rate(x)
        k2 = rate(x + DT / 2 * k1)
        k3 = rate(x + DT / 2 * k2)
        return x + DT / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + DT * k3))

    start = np.sin(np.arange(n) ** 2.0)
    return sparsefr.adapters.from_jax(step, start, {"F": 8.0}, {"x": jnp.mean}, DT)


@numba.njit
def _rate(x: Any, forcing: float, out: Any) -> None:
    n = len(x)
    out[0] = (x[1] - x[n - 2]) * x[n - 1] - x[0] + forcing
    out[1] = (x[2] - x[n - 1]) * x[0] - x[1] + forcing
    for i in range(2, n - 1):
        out[i] = (x[i + 1] - x[i - 2]) * x[i - 1] - x[i] + forcing
    out[n - 1] = (x[0] - x[n - 3]) * x[n - 2] - x[n - 1] + forcing


@numba.njit
def plain_loop(x: Any, forcing: float, steps: int) -> float:
    """It allocates nothing, and takes no remainders for the ring."""
    n, total = len(x), 0.0
    k1, k2, k3, k4, y = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for _ in range(steps):
        _rate(x, forcing, k1)
        for i in range(n):
            y[i] = x[i] + DT / 2 * k1[i]
        _rate(y, forcing, k2)
        for i in range(n):
            y[i] = x[i] + DT / 2 * k2[i]
        _rate(y, forcing, k3)
        for i in range(n):
            y[i] = x[i] + DT * k3[i]
        _rate(y, forcing, k4)
        for i in range(n):
            x[i] += DT / 6 * (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i])
            total += x[i]
    return total / (n * steps)
