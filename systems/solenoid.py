"""The paper's example: a solenoid map with one stable coordinate y and dim - 1 unstable angles."""

import numpy as np
from numpy.typing import NDArray

from sparsefr import Hints, Segment, System, UsageError

from . import solenoid_kernels

Array = NDArray[np.float64]


class Solenoid(System):
    """The paper's solenoid map: hyperbolic, with dim - 1 unstable directions.

    y     <- 0.05 y + gamma + 0.1 sum cos(5 theta)
    theta <- 2 theta + gamma (1 + y) sin(2 theta)     mod 2 pi
    phi    = y^3 + 0.005 sum (theta - pi)^2
    """

    objectives = ("phi",)

    def __init__(self, dim: int = 21, gamma: float = 0.1) -> None:
        if not isinstance(dim, int | np.integer) or dim < 2:
            raise UsageError(f"dim must be a whole number of at least 2, not {dim!r}.")
        self.dim = int(dim)
        self.parameters = {"gamma": gamma}
        self.field_shapes = {"y": (), "theta": (dim - 1,)}
        self.segment_hints = Hints(compiled=True, scratch=0, rows=self.dim)

    def initial_state(self, rng: np.random.Generator) -> Array:
        return np.r_[0.0, rng.uniform(0, 2 * np.pi, self.dim - 1)]

    def step(self, x: Array) -> Array:
        gamma, y, theta = self.parameters["gamma"], x[0], x[1:]
        return np.r_[
            0.05 * y + gamma + 0.1 * np.cos(5 * theta).sum(),
            (2 * theta + gamma * (1 + y) * np.sin(2 * theta)) % (2 * np.pi),
        ]

    def observe(self, x: Array) -> Array:
        return np.array([x[0] ** 3 + 0.005 * ((x[1:] - np.pi) ** 2).sum()])

    def linearize(self, x: Array) -> None:
        self.x = x
        self.y, self.theta = x[0], x[1:, None]
        self.sin, self.cos = np.sin(2 * self.theta), np.cos(2 * self.theta)

    def perturbation(self) -> Array:
        return np.r_[1.0, (1 + self.y) * self.sin[:, 0]]

    def apply_gradient(self, e: Array) -> Array:
        return 3 * self.y**2 * e[:1] + 0.01 * (self.theta - np.pi).T @ e[1:]

    def apply_jacobian(self, e: Array) -> Array:
        result = 2 * e + self.parameters["gamma"] * self.apply_dX(e)
        result[0] = 0.05 * e[0] - 0.5 * np.sin(5 * self.theta).T @ e[1:]
        return result

    def apply_dX(self, e: Array) -> Array:
        return np.vstack([0 * e[:1], self.sin * e[:1] + 2 * (1 + self.y) * self.cos * e[1:]])

    def apply_hessian(self, v: Array, e: Array) -> Array:
        turn = v[1:, None]
        mixed = 2 * self.cos * (turn * e[:1] + v[0] * e[1:])
        on_y = -2.5 * (np.cos(5 * self.theta) * turn).T @ e[1:]
        bend = mixed - 4 * (1 + self.y) * self.sin * turn * e[1:]
        return np.vstack([on_y, self.parameters["gamma"] * bend])

    def apply_jacobian_transpose(self, w: Array) -> Array:
        gamma = self.parameters["gamma"]
        stretch = 2 + 2 * gamma * (1 + self.y) * self.cos
        on_y = 0.05 * w[:1] + gamma * self.sin.T @ w[1:]
        return np.vstack([on_y, stretch * w[1:] - 0.5 * np.sin(5 * self.theta) * w[:1]])

    def objective_gradient(self) -> Array:
        return np.vstack([3 * self.y**2, 0.01 * (self.theta - np.pi)])

    def apply_hessian_transpose(self, w: Array, e: Array) -> Array:
        gamma, sin, cos = self.parameters["gamma"], self.sin[:, 0], self.cos[:, 0]
        own = (w[1:] * e[1:]).sum(axis=1)
        turn = gamma * (2 * cos * (w[1:] @ e[0]) - 4 * (1 + self.y) * sin * own)
        turn -= 2.5 * np.cos(5 * self.x[1:]) * (e[1:] @ w[0])
        return np.concatenate([[2 * gamma * cos @ own], turn])

    def advance_segment(self, segment: Segment) -> None:
        segment.parameter_codes(("gamma",))  # refuses any other
        s, gamma = segment, float(self.parameters["gamma"])
        solenoid_kernels.advance(gamma, s.x, s.e, s.v, s.r, s.forcing, s.objectives, s.sensitivity)
