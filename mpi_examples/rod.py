"""A distributed System, as a user would write one: a ring-shaped rod with a chaotic heater.

    T_i   <- 0.5 T_i + 0.1 (T_(i-1) + T_(i+1)) + (1 + sin(2 pi i / n)) cos(theta)
    theta <- 2 theta + g sin(theta)     mod 2 pi

    mpiexec -n 2 sparsefr check rod.py:Rod
    mpiexec -n 2 sparsefr run rod.py:Rod --set n=1000 --segments 2000 --segment-steps 5

At g = 0.3 the exact derivative of the mean temperature is 0.21113.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import sparsefr

Array = NDArray[np.float64]


class Rod(sparsefr.System):
    objectives = ("T",)

    def __init__(self, n: int = 64, g: float = 0.3, comm: Any = None) -> None:
        self.n, self.comm, self.parameters = n, comm, {"g": g}
        self.halo = sparsefr.Halo(comm, n)
        self.cells = self.halo.stop - self.halo.start
        self.heater = 1 + np.sin(2 * np.pi * np.arange(self.halo.start, self.halo.stop) / n)
        self.owns_theta = self.halo.start == 0  # as one more row, after this rank's cells

    def theta(self, e: Array) -> Array:
        """The row of theta, on every rank."""
        return self.halo.sum(e[self.cells :].sum(axis=0, keepdims=True))[0]

    def join(self, T: Array, theta: Array) -> Array:
        return np.concatenate([T, [theta]]) if self.owns_theta else T

    def conduct(self, e: Array) -> Array:
        T = self.halo.pad(e[: self.cells])  # all the columns travel in one message
        return 0.5 * T[1:-1] + 0.1 * (T[:-2] + T[2:])

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self.join(np.zeros(self.cells), rng.uniform(0, 2 * np.pi, ()))

    def step(self, x: Array) -> Array:
        theta = self.theta(x)
        turned = (2 * theta + self.parameters["g"] * np.sin(theta)) % (2 * np.pi)
        return self.join(self.conduct(x) + self.heater * np.cos(theta), turned)

    def observe(self, x: Array) -> Array:
        return x[: self.cells].sum(axis=0, keepdims=True) / self.n

    def linearize(self, x: Array) -> None:
        theta = self.theta(x)
        self.sin, self.cos = np.sin(theta), np.cos(theta)

    def apply_gradient(self, e: Array) -> Array:
        return self.observe(e)  # the objective is linear

    def perturbation(self) -> Array:
        return self.join(np.zeros(self.cells), self.sin)

    def apply_jacobian(self, e: Array) -> Array:
        turn = self.theta(e)
        T = self.conduct(e) - np.outer(self.heater, self.sin * turn)
        return self.join(T, (2 + self.parameters["g"] * self.cos) * turn)

    def apply_hessian(self, v: Array, e: Array) -> Array:
        both = -self.theta(v) * self.theta(e)
        return self.join(
            np.outer(self.heater, self.cos * both), self.parameters["g"] * self.sin * both
        )

    def apply_dX(self, e: Array) -> Array:
        return self.join(np.zeros((self.cells, e.shape[1])), self.cos * self.theta(e))
