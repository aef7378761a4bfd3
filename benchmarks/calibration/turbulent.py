"""Turbulent solvers for the race, which played no part in choosing any constant of sparsefr.

Each is a compiled step(x, p) that returns the next state and the objective there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit


class Solver(NamedTuple):
    step: Callable[..., Any]
    unknowns: int
    p: float


def flow(rate: Callable[..., Any], dt: float, objective: Callable[..., Any]) -> Any:
    rate, objective = njit(rate), njit(objective)

    @njit
    def step(x: Any, p: float) -> Any:
        a = rate(x, p)
        b = rate(x + dt / 2 * a, p)
        c = rate(x + dt / 2 * b, p)
        x = x + dt / 6 * (a + 2 * (b + c) + rate(x + dt * c, p))
        return x, objective(x)

    return step


@njit
def second(u: Any) -> Any:
    out = np.empty_like(u)
    for i in range(len(u)):
        out[i - 1] = u[i - 2] - 2 * u[i - 1] + u[i]
    return out


@njit
def advection(u: Any) -> Any:
    """u u_x, in the form that conserves energy."""
    out = np.empty_like(u)
    for i in range(len(u)):
        out[i - 1] = (u[i] + u[i - 1] + u[i - 2]) * (u[i] - u[i - 2]) / 6
    return out


def probe(x: Any) -> float:
    return float(x[0] ** 2)


def two_scales(x: Any, coupling: float) -> Any:
    slow, fast, rate = x[:8], x[8:], np.empty_like(x)
    for k in range(8):
        drain = coupling * fast[4 * k : 4 * k + 4].sum()
        rate[k] = slow[k - 1] * (slow[k - 7] - slow[k - 2]) - slow[k] + 14 - drain
    for j in range(32):
        stirring = 16 * fast[j - 31] * (fast[j - 1] - fast[j - 30])
        rate[8 + j] = stirring - 4 * fast[j] + coupling * slow[j // 4]
    return rate


def nikolaevskiy(u: Any, r: float) -> Any:
    h = 1.3
    a = u + second(u) / h**2
    return -second(r * u - a - second(a) / h**2) / h**2 - advection(u) / h - 0.002 * u


def benney(u: Any, growth: float) -> Any:
    a = second(u)
    third = (np.roll(a, -1) - np.roll(a, 1)) / 2
    return -advection(u) - growth * a - second(a) - 0.05 * third - 0.005 * u


def pendulums(x: Any, damping: float) -> Any:
    angle, speed, rate = x[:24], x[24:48], np.empty_like(x)
    rate[:24], rate[48] = speed, 0.7
    rate[24:48] = 0.3 * second(np.sin(angle)) - np.sin(angle) - damping * speed + np.sin(x[48])
    return rate


def cavity_field(x: Any, pump: float) -> Any:
    a, b = x[:32], x[32:]
    turn = a * a + b * b - 3
    return np.concatenate((pump - a - turn * b - 4 * second(b), -b + turn * a + 4 * second(a)))


WEIGHTS = np.random.default_rng(5).normal(size=(80, 80)) / 80**0.5


@njit
def network(x: Any, gain: float) -> Any:
    x = 0.7 * x + 0.3 * gain * (WEIGHTS @ np.tanh(x))
    return x, np.tanh(x[0]) ** 2


@njit
def ikeda_delay(x: Any, gain: float) -> Any:
    x = np.append(x[1:], 0.75 * x[-1] + 0.25 * gain * np.sin(x[0]))
    return x, x[-1] ** 2


@njit
def mackey_glass(x: Any, production: float) -> Any:
    x = np.append(x[1:], 0.8 * x[-1] + 2 * production * x[0] / (1 + x[0] ** 10))
    return x, x[-1] ** 2


@njit
def lattice(x: Any, coupling: float) -> Any:
    fed = 1 - 2 * np.minimum(x * x, 1)
    x = fed + coupling / 2 * second(fed)
    return x, np.mean(x[:2])


@njit
def burgers(u: Any, viscosity: float) -> Any:
    phase = 2 * np.pi * (4 * np.arange(len(u)) / len(u) + np.random.random())
    u = u + 0.05 * (viscosity * second(u) - advection(u) - 0.02 * u) + 0.2 * np.sin(phase)
    return u, np.mean(u * second(-u))


SOLVERS = {
    "Lorenz 96, two scales": Solver(flow(two_scales, 0.01, lambda x: np.mean(x[:8] ** 2)), 40, 0.8),
    "Nikolaevskiy": Solver(flow(nikolaevskiy, 0.12, probe), 48, 0.55),
    "Benney": Solver(flow(benney, 0.1, probe), 96, 0.9),
    "driven pendulums": Solver(flow(pendulums, 0.3, lambda x: np.mean(x[24:28] ** 2)), 49, 0.1),
    "Lugiato-Lefever": Solver(flow(cavity_field, 0.04, probe), 64, 5.0),
    "random network": Solver(network, 80, 4.0),
    "Ikeda delay": Solver(ikeda_delay, 40, 9.0),
    "Mackey-Glass": Solver(mackey_glass, 100, 0.24),
    "logistic lattice": Solver(lattice, 32, 0.06),
    "stochastic Burgers": Solver(burgers, 32, 0.6),
}
