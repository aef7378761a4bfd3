"""The Kuramoto-Sivashinsky equation with advection, between walls."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsefr import Halo, Hints, RungeKutta, Segment, UsageError

from . import kuramoto_kernels
from .packed_flow import SCRATCH, PackedFlow

Array = NDArray[np.float64]


class Kuramoto(RungeKutta):
    """The Kuramoto-Sivashinsky equation: a distributed PDE that is not hyperbolic.

    u_t = -(c u + u^2 / 2)_x - u_xx - u_xxxx, with u = u_x = 0 at both ends, by central differences
    on n interior points. The time step is 0.1, or less where a finer grid needs it.
    """

    objectives = ("u", "u2")

    def __init__(
        self, n: int = 127, length: float = 128.0, c: float = 0.5, comm: Any = None
    ) -> None:
        if not isinstance(n, int | np.integer) or n < 3 or not length > 0:
            raise UsageError(
                f"n must be a whole number above 2 and length positive, not {n!r} and {length!r}."
            )
        self.n, self.comm = int(n), comm
        self.parameters = {"c": c}
        self.h = h = length / (n + 1)
        self.dt = min(0.1, 0.125 * h**4)
        self.halo = Halo(comm, n, width=2, periodic=False)
        points = np.arange(self.halo.start, self.halo.stop)
        # u_x = 0 mirrors the first point beyond the wall, which adds to its own coefficient.
        self.diagonal = 2 / h**2 - (6 + ((points == 0) | (points == n - 1))) / h**4
        self.segment_hints = Hints(compiled=True, scratch=SCRATCH, rows=len(points))
        self._packed = PackedFlow(kuramoto_kernels, ("c",), 2, self.halo)

    def initial_state(self, rng: np.random.Generator) -> Array:
        return rng.uniform(-0.5, 0.5, len(self.diagonal))

    def observe(self, x: Array) -> Array:
        return np.array([x.sum(), x @ x]) / (self.n + 1)

    def apply_gradient(self, e: Array) -> Array:
        return np.array([e.sum(axis=0), 2 * self.x @ e]) / (self.n + 1)

    def _minus_slope(self, flux: Array) -> Array:
        padded = self.halo.pad(flux)
        return (padded[1:-3] - padded[3:-1]) / (2 * self.h)

    def _diffusion(self, e: Array) -> Array:
        padded, h = self.halo.pad(e), self.h
        near, far = padded[1:-3] + padded[3:-1], padded[:-4] + padded[4:]
        return (self.diagonal * e.T).T + (4 / h**4 - 1 / h**2) * near - far / h**4

    def rhs(self, x: Array) -> Array:
        return self._minus_slope((self.parameters["c"] + x / 2) * x) + self._diffusion(x)

    def rhs_jacobian(self, x: Array, e: Array) -> Array:
        return self._minus_slope((self.parameters["c"] + x)[:, None] * e) + self._diffusion(e)

    def rhs_hessian(self, x: Array, v: Array, e: Array) -> Array:
        return self._minus_slope(v[:, None] * e)

    def rhs_perturbation(self, x: Array) -> Array:
        return self._minus_slope(x)

    def rhs_dX(self, x: Array, e: Array) -> Array:
        return self._minus_slope(e)

    def advance_segment(self, segment: Segment) -> None:
        self._packed.advance(self, segment, float(self.h), 1 / (self.n + 1), self.diagonal)
