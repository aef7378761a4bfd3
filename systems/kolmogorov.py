"""Kolmogorov flow: weakly compressible Navier-Stokes on a staggered periodic grid."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsefr import Halo, Hints, RungeKutta, Segment, UsageError

from . import kolmogorov_kernels
from .packed_flow import SCRATCH, PackedFlow

Array = NDArray[np.float64]


class Kolmogorov(RungeKutta):
    """2-D Navier-Stokes with body forcing, distributed, with M = 3 n^2.

    On the square of side 2 pi, with the pressure scaled by the speed of sound c:

    U_t = -div(U U) - c grad p + viscosity lap U + forcing (sin(wavenumber y), pinning sin(3 x))
    p_t = -c div U + viscosity lap p

    The means of u, v and p are conserved, so `project_tangents` keeps them out of the tangents.
    Without `pinning` a shift in x would be a second neutral direction. The state holds (u, v, p)
    for each cell, line by line in y, with u on a cell's left face and v on its lower one.
    """

    objectives = ("energy", "dissipation")

    def __init__(
        self,
        n: int = 32,
        viscosity: float = 0.04,
        forcing: float = 1.0,
        wavenumber: int = 4,
        pinning: float = 0.25,
        sound_speed: float = 6.0,
        dt: float | None = None,
        comm: Any = None,
    ) -> None:
        whole = all(isinstance(number, int | np.integer) for number in (n, wavenumber))
        if not whole or wavenumber < 1 or n <= 2 * max(wavenumber, 3):
            raise UsageError(
                "n and wavenumber must be whole numbers, with n above 6 and twice the wavenumber, "
                f"not {n!r} and {wavenumber!r}."
            )
        if not (viscosity > 0 and sound_speed > 0):
            raise UsageError("viscosity and sound_speed must be positive.")
        self.n, self.comm, self.sound_speed = int(n), comm, float(sound_speed)
        self.parameters = {"viscosity": viscosity, "forcing": forcing}
        self.h = h = 2 * np.pi / n
        self.dt = min(0.7 * h / (sound_speed + 3), 0.15 * h**2 / viscosity) if dt is None else dt
        self.halo = Halo(comm, n)
        self.lines = self.halo.stop - self.halo.start
        centres = h * (np.arange(n) + 0.5)
        self.push_u = np.sin(wavenumber * centres[self.halo.start : self.halo.stop])
        self.push_v = pinning * np.sin(3 * centres)
        self.segment_hints = Hints(compiled=True, scratch=SCRATCH, rows=3 * n * self.lines)
        self._packed = PackedFlow(
            kolmogorov_kernels, tuple(self.parameters), 3 * n, self.halo, 3 * n
        )

    def _grid(self, e: Array) -> Array:
        return e.reshape(self.lines, self.n, 3, e.shape[1] if e.ndim == 2 else 1)

    def _padded(self, e: Array) -> Array:
        """(lines + 2, n + 2, 3, k), with a ring of ghost cells."""
        grid = self.halo.pad(self._grid(e))
        return np.concatenate([grid[:, -1:], grid, grid[:, :1]], axis=1)

    def _rows(self, u: Array, v: Array, p: Array) -> Array:
        return np.stack([u, v, p], axis=2).reshape(3 * self.n * self.lines, u.shape[-1])

    def _laplacian(self, e: Array) -> Array:
        q = self._padded(e)
        around = q[:-2, 1:-1] + q[2:, 1:-1] + q[1:-1, :-2] + q[1:-1, 2:]
        return ((around - 4 * q[1:-1, 1:-1]) / self.h**2).reshape(e.shape)

    def _linear(self, e: Array) -> Array:
        u, v, p = np.moveaxis(self._padded(e), 2, 0)
        divergence = u[1:-1, 2:] - u[1:-1, 1:-1] + v[2:, 1:-1] - v[1:-1, 1:-1]
        sound = self._rows(p[1:-1, 1:-1] - p[1:-1, :-2], p[1:-1, 1:-1] - p[:-2, 1:-1], divergence)
        return self.parameters["viscosity"] * self._laplacian(e) - self.sound_speed / self.h * sound

    def _averages(self, e: Array) -> tuple[Array, ...]:
        """u and v at the cells' centres, and at their corners."""
        u, v, _ = np.moveaxis(self._padded(e), 2, 0) / 2
        at_centres = u[1:-1, :-1] + u[1:-1, 1:], v[:-1, 1:-1] + v[1:, 1:-1]
        return *at_centres, u[:-1, 1:] + u[1:, 1:], v[1:, :-1] + v[1:, 1:]

    def rhs_hessian(self, x: Array, v: Array, e: Array) -> Array:
        """-div(v e + e v). The advection term is half of this at v = e = x."""
        a, b = self._averages(v), self._averages(e)
        uu, vv, uv = 2 * a[0] * b[0], 2 * a[1] * b[1], a[2] * b[3] + a[3] * b[2]
        on_u = np.diff(uu, axis=1) + np.diff(uv[:, :-1], axis=0)
        on_v = np.diff(uv[:-1], axis=1) + np.diff(vv, axis=0)
        return self._rows(on_u, on_v, 0 * on_u) / -self.h

    def _body_force(self) -> Array:
        zero = np.zeros((self.lines, self.n, 1))
        on_u, on_v = zero + self.push_u[:, None, None], zero + self.push_v[:, None]
        return self._rows(on_u, on_v, zero)[:, 0]

    def rhs(self, x: Array) -> Array:
        rates = self._linear(x[:, None]) + self.rhs_hessian(x, x, x[:, None]) / 2
        return rates[:, 0] + self.parameters["forcing"] * self._body_force()

    def rhs_jacobian(self, x: Array, e: Array) -> Array:
        return self._linear(e) + self.rhs_hessian(x, x, e)

    def rhs_perturbation(self, x: Array) -> Array:
        return self._laplacian(x) if self.parameter == "viscosity" else self._body_force()

    def rhs_dX(self, x: Array, e: Array) -> Array:
        return self._laplacian(e) if self.parameter == "viscosity" else np.zeros_like(e)

    def initial_state(self, rng: np.random.Generator) -> Array:
        noise = rng.normal(0, 0.1, (3 * self.n * self.lines, 1))
        return self.project_tangents(noise[:, 0], noise)[:, 0]

    def project_tangents(self, x: Array, e: Array) -> Array:
        grid = self._grid(e)
        return (grid - self.halo.sum(grid.sum(axis=(0, 1))) / self.n**2).reshape(e.shape)

    def _gradients(self, x: Array) -> Array:
        """Of the energy, and of the dissipation over the viscosity, which is -mean(U . lap U)."""
        is_velocity = np.arange(len(x)) % 3 < 2
        return np.array([x, -2 * self._laplacian(x)]) * is_velocity / self.n**2

    def observe(self, x: Array) -> Array:
        return self._gradients(x) @ x / 2 * [1, self.parameters["viscosity"]]

    def apply_gradient(self, e: Array) -> Array:
        return self._gradients(self.x) @ e * [[1], [self.parameters["viscosity"]]]

    def objective_perturbation(self) -> Array:
        return self._gradients(self.x) @ self.x / 2 * [0, self.parameter == "viscosity"]

    def advance_segment(self, segment: Segment) -> None:
        self._packed.advance(self, segment, self.sound_speed, self.h, self.push_u, self.push_v)
