"""A reaction-diffusion field heated by chaotic rotors: hyperbolic, with any M and u."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsefr import Halo, Hints, Segment, System, UsageError

from . import plate_kernels

Array = NDArray[np.float64]


class Plate(System):
    """A heated periodic plate: hyperbolic and distributed, with M = n^2 + rotors and u = rotors.

    T_ij    <- 0.3 T_ij + 0.05 (sum of 4 neighbours) - 0.05 T_ij^3
               + 0.3 (1 + 0.5 sin(2 pi i / n)) cos(theta_k) + heat
    theta_k <- 2 theta_k + gamma (1 + m_k) sin(theta_k) + 0.1 m_(k+1)     mod 2 pi

    Column j lies in strip k = floor(j rotors / n), over which T has the mean m_k. The state is T
    row by row, then theta. Ranks split the rows i, and the last one also owns theta.
    """

    objectives = ("T", "T2")

    def __init__(
        self, n: int = 32, rotors: int = 4, gamma: float = 0.2, heat: float = 0.1, comm: Any = None
    ) -> None:
        are_whole = all(isinstance(size, int | np.integer) for size in (n, rotors))
        if not are_whole or not 0 < rotors <= n:
            raise UsageError(
                f"n and rotors must be whole numbers with 1 <= rotors <= n, not {n!r}, {rotors!r}."
            )
        self.n, self.rotors, self.comm = int(n), int(rotors), comm
        self.parameters = {"gamma": gamma, "heat": heat}
        self.field_shapes = {"T": (n, n), "theta": (rotors,)}
        self.halo = Halo(comm, n)
        self.lines = self.halo.stop - self.halo.start
        self.own_rotors = rotors if comm is None or comm.rank == comm.size - 1 else 0
        self.strip = np.arange(n) * rotors // n
        # Unsigned, which spares the kernels a test for negative indices at every access.
        self.edges = np.searchsorted(self.strip, np.arange(rotors + 1)).astype(np.uint64)
        self.strip_cells = n * np.bincount(self.strip).astype(float)
        rows = np.arange(self.halo.start, self.halo.stop)
        self.profile = 0.3 * (1 + 0.5 * np.sin(2 * np.pi * rows / n))
        # Sums of multiples of this are exact, so the orbit is the same on any number of ranks.
        self.quantum = 2.0 ** (np.ceil(np.log2(8 * self.strip_cells.max())) - 53)
        own_rows = self.lines * n + self.own_rotors
        self.segment_hints = Hints(compiled=True, scratch=0.1, rows=own_rows)

    def _field(self, e: Array) -> Array:
        return e[: self.lines * self.n].reshape(self.lines, self.n, e.shape[1])

    def _parts(self, e: Array, exact: bool = False) -> tuple[Array, Array, Array]:
        """A block's field, and on every rank its rotor rows and strip means."""
        field = self._field(e)
        sums = np.add.reduceat(field, self.edges[:-1].astype(int), axis=1)
        if exact:
            sums = np.rint(sums / self.quantum) * self.quantum
        shared = np.zeros((2, self.rotors, e.shape[1]))
        shared[0, : self.own_rotors], shared[1] = e[self.lines * self.n :], sums.sum(axis=0)
        theta, sums = self.halo.sum(shared)
        return field, theta, sums / self.strip_cells[:, None]

    def _join(self, field: Array, theta: Array) -> Array:
        cells = field.reshape(self.lines * self.n, theta.shape[1])
        return np.vstack([cells, theta[: self.own_rotors]])

    def _diffuse(self, field: Array) -> Array:
        padded = self.halo.pad(field)
        beside = np.roll(field, 1, axis=1) + np.roll(field, -1, axis=1)
        return 0.3 * field + 0.05 * (padded[:-2] + padded[2:] + beside)

    def _heating(self, by_rotor: Array) -> Array:
        return self.profile[:, None, None] * by_rotor[self.strip]

    def initial_state(self, rng: np.random.Generator) -> Array:
        first = self.comm is None or self.comm.rank == 0
        theta = self.halo.sum(first * rng.uniform(0, 2 * np.pi, self.rotors))
        return np.r_[np.full(self.lines * self.n, 0.2), theta[: self.own_rotors]]

    def step(self, x: Array) -> Array:
        T, theta, m = self._parts(x[:, None], exact=True)
        gamma, heat = self.parameters["gamma"], self.parameters["heat"]
        return self._join(
            self._diffuse(T) - 0.05 * T**3 + self._heating(np.cos(theta)) + heat,
            (2 * theta + gamma * (1 + m) * np.sin(theta) + 0.1 * np.roll(m, -1, 0)) % (2 * np.pi),
        )[:, 0]

    def observe(self, x: Array) -> Array:
        T = x[: self.lines * self.n]
        return np.array([T.sum(), T @ T]) / self.n**2

    def linearize(self, x: Array) -> None:
        self.x = x
        self.T, theta, self.m = self._parts(x[:, None], exact=True)
        self.sin, self.cos = np.sin(theta), np.cos(theta)

    def perturbation(self) -> Array:
        by_heat = float(self.parameter == "heat")
        turn = (1 - by_heat) * (1 + self.m) * self.sin
        return self._join(np.full_like(self.T, by_heat), turn)[:, 0]

    def apply_gradient(self, e: Array) -> Array:
        cells = e[: self.lines * self.n]
        return np.array([cells.sum(axis=0), 2 * self.T.ravel() @ cells]) / self.n**2

    def _coupling(self, dtheta: Array, dm: Array) -> Array:
        """The derivative of (1 + m) sin(theta)."""
        return (1 + self.m) * self.cos * dtheta + self.sin * dm

    def apply_jacobian(self, e: Array) -> Array:
        dT, dtheta, dm = self._parts(e)
        gamma = self.parameters["gamma"]
        return self._join(
            self._diffuse(dT) - 0.15 * self.T**2 * dT - self._heating(self.sin * dtheta),
            2 * dtheta + gamma * self._coupling(dtheta, dm) + 0.1 * np.roll(dm, -1, 0),
        )

    def apply_hessian(self, v: Array, e: Array) -> Array:
        (vT, vtheta, vm), (dT, dtheta, dm) = self._parts(v[:, None]), self._parts(e)
        turn = self.cos * (vm * dtheta + vtheta * dm) - (1 + self.m) * self.sin * vtheta * dtheta
        on_cells = -0.3 * self.T * vT * dT - self._heating(self.cos * vtheta * dtheta)
        return self._join(on_cells, self.parameters["gamma"] * turn)

    def apply_dX(self, e: Array) -> Array:
        dT, dtheta, dm = self._parts(e)
        return self._join(0 * dT, (self.parameter == "gamma") * self._coupling(dtheta, dm))

    def _transposed_parts(self, w: Array) -> tuple[Array, Array]:
        """A block's rotor rows, and the transpose of `_heating` on its field."""
        weighted = w.copy()
        self._field(weighted)[...] *= self.profile[:, None, None]
        _, turn, means = self._parts(weighted)
        return turn, means * self.strip_cells[:, None]

    def _spread(self, by_strip: Array) -> Array:
        """The transpose of taking each strip's mean."""
        return (by_strip / self.strip_cells[:, None])[self.strip]

    def apply_jacobian_transpose(self, w: Array) -> Array:
        gamma, wT = self.parameters["gamma"], self._field(w)
        turn, heat = self._transposed_parts(w)
        on_means = gamma * self.sin * turn + 0.1 * np.roll(turn, 1, 0)
        return self._join(
            self._diffuse(wT) - 0.15 * self.T**2 * wT + self._spread(on_means),
            (2 + gamma * (1 + self.m) * self.cos) * turn - self.sin * heat,
        )

    def objective_gradient(self) -> Array:
        on_cells = np.concatenate([np.ones_like(self.T), 2 * self.T], axis=2) / self.n**2
        return self._join(on_cells, np.zeros((self.rotors, 2)))

    def apply_hessian_transpose(self, w: Array, e: Array) -> Array:
        gamma, (dT, dtheta, dm) = self.parameters["gamma"], self._parts(e)
        turn, heat = self._transposed_parts(w)
        through_means = self._spread(gamma * self.cos * turn * dtheta)
        on_cells = through_means - 0.3 * self.T * self._field(w) * dT
        bend = gamma * turn * (self.cos * dm - (1 + self.m) * self.sin * dtheta)
        return self._join(on_cells, bend - self.cos * heat * dtheta).sum(axis=1)

    def advance_segment(self, segment: Segment) -> None:
        plate_kernels.advance(self, segment)
