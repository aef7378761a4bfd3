"""Lorenz's 1963 convection model."""

import numpy as np
from numpy.typing import NDArray

from sparsefr import Hints, RungeKutta, Segment

from . import lorenz63_kernels
from .packed_flow import PackedFlow

Array = NDArray[np.float64]


class Lorenz63(RungeKutta):
    """The Lorenz equations, stepped by RK4: the standard chaotic flow."""

    objectives = ("z",)
    segment_hints = Hints(compiled=True)

    def __init__(
        self, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3, dt: float = 0.01
    ) -> None:
        self.parameters = {"sigma": sigma, "rho": rho, "beta": beta}
        self.dt = dt
        self._packed = PackedFlow(lorenz63_kernels, ("sigma", "rho", "beta"))

    def initial_state(self, rng: np.random.Generator) -> Array:
        return rng.normal([1.0, 1.0, 20.0], 1.0)

    def observe(self, x: Array) -> Array:
        return x[2:]

    def apply_gradient(self, e: Array) -> Array:
        return e[2:]

    def _linear(self) -> Array:
        sigma, rho, beta = (self.parameters[name] for name in ("sigma", "rho", "beta"))
        return np.array([[-sigma, sigma, 0], [rho, -1, 0], [0, 0, -beta]], dtype=float)

    def rhs(self, x: Array) -> Array:
        return self._linear() @ x + np.array([0, -x[0] * x[2], x[0] * x[1]])

    def rhs_jacobian(self, x: Array, e: Array) -> Array:
        return self._linear() @ e + self.rhs_hessian(x, x, e)

    def rhs_hessian(self, x: Array, v: Array, e: Array) -> Array:
        return np.array([[0, 0, 0], [-v[2], 0, -v[0]], [v[1], v[0], 0]]) @ e

    def rhs_perturbation(self, x: Array) -> Array:
        return self.rhs_dX(x, x)

    def rhs_dX(self, x: Array, e: Array) -> Array:
        sigma, rho, beta = (self.parameter == name for name in ("sigma", "rho", "beta"))
        return np.array([sigma * (e[1] - e[0]), rho * e[0], beta * -e[2]])

    def advance_segment(self, segment: Segment) -> None:
        self._packed.advance(self, segment)
