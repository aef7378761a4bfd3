"""The derivatives of one step of a `Scheme`, from the Jacobians of its equation.

Stage i starts from s_i = x + dt sum_(j<i) a_ij k_j, and its equation is R_i(x, s_i, k_i, p) = 0.
A change of the step obeys

    R_x dx + R_s ds_i + R_k dk_i + source_i = 0.

The source is zero for Df, and R_p for df/dp. For a second derivative it is the change in the first
three terms when the whole step is moved. So all of them share one matrix to solve with, R_k, and
only the sources are taken by differences.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sparsefr.adapters.ts.equation import Equation, Point, Scheme
from sparsefr.arrays import Array


class Change(NamedTuple):
    """Columns of dx and of each dk_i. Going backwards, it is what multiplies each of those."""

    x: Array
    k: Array  # (stages, m, columns)

    def columns(self, which: Any) -> "Change":
        return Change(self.x[:, which], self.k[:, :, which])


@dataclass(frozen=True)
class Stages:
    """Every method is collective."""

    equation: Equation
    scheme: Scheme
    dt: float
    start: Point  # whose rate is zero
    points: Sequence[Point]  # whose rates are the slopes k_i

    def residuals(self) -> Array:
        lag = self.scheme.lag
        before = lag * self.equation.residual(self.start) if lag else 0.0
        return np.array([self.equation.residual(z) + before for z in self.points])

    def end_of(self, change: Change) -> Array:
        return change.x + self.dt * np.tensordot(self.scheme.b, change.k, 1)

    def moved(self, p: dict[str, Any], along: Change | None = None, h: float = 0.0) -> "Stages":
        """The same step at the parameters p, and moved by h times a change of one column."""
        start, points = replace(self.start, p=p), [replace(z, p=p) for z in self.points]
        if along is not None:
            dx, dk = h * along.x[:, 0], h * along.k[:, :, 0]
            du = dx + self.dt * self.scheme.a @ dk
            start = replace(start, u=start.u + dx)
            points = [replace(z, u=z.u + du[i], rate=z.rate + dk[i]) for i, z in enumerate(points)]
        return replace(self, start=start, points=points)

    def push(self, dx: Array, sources: Array | None = None) -> Change:
        dk = np.zeros((len(self.points), *dx.shape))
        lagged = self._by_x(dx)
        for i, z in enumerate(self.points):
            known = lagged + self.equation.product(z, 0.0, self._stage_start(i, dx, dk))
            dk[i] = -self._solved(i, known if sources is None else known + sources[i])
        return Change(dx, dk)

    def terms(self, change: Change) -> Array:
        """R_x dx + R_s ds_i + R_k dk_i, for each stage."""
        lagged = self._by_x(change.x)
        return np.array(
            [
                lagged
                + self.equation.product(z, 0.0, self._stage_start(i, *change))
                + self._by_k(i, change.k[i])
                for i, z in enumerate(self.points)
            ]
        )

    def pull(self, weights: Change) -> Change:
        """The transpose of `push`: the weights of dx, and those of the sources."""
        on_x, on_k = weights.x.copy(), weights.k.copy()
        on_sources = np.empty_like(on_k)
        for i, z in reversed([*enumerate(self.points)]):
            on_sources[i] = -self._solved(i, on_k[i], True)
            self._spread(i, self.equation.product(z, 0.0, on_sources[i], True), on_x, on_k)
        return Change(on_x + self._by_x(on_sources.sum(axis=0), True), on_sources)

    def pull_end(self, w: Array) -> Change:
        """`pull`, for weights on the step's end."""
        return self.pull(Change(w, self.dt * np.multiply.outer(self.scheme.b, w)))

    def pull_terms(self, on_terms: Array) -> Change:
        """The transpose of `terms`."""
        on_x, on_k = self._by_x(on_terms.sum(axis=0), True), np.zeros_like(on_terms)
        for i, z in enumerate(self.points):
            self._spread(i, self.equation.product(z, 0.0, on_terms[i], True), on_x, on_k)
            on_k[i] += self._by_k(i, on_terms[i], True)
        return Change(on_x, on_k)

    def _stage_start(self, i: int, dx: Array, dk: Array) -> Array:
        return dx + self.dt * np.tensordot(self.scheme.a[i, :i], dk[:i], 1) if i else dx

    def _spread(self, i: int, on_start: Array, on_x: Array, on_k: Array) -> None:
        """The transpose of `_stage_start`, added in place."""
        on_x += on_start
        on_k[:i] += self.dt * np.multiply.outer(self.scheme.a[i, :i], on_start)

    def _by_x(self, e: Array, transposed: bool = False) -> Array:
        lag = self.scheme.lag
        return lag * self.equation.product(self.start, 0.0, e, transposed) if lag else 0.0 * e

    def _by_k(self, i: int, e: Array, transposed: bool = False) -> Array:
        """R_k is the TS's Jacobian at its usual shift, 1 / h, times h."""
        h = self.dt * self.scheme.a[i, i]
        return h * self.equation.product(self.points[i], 1 / h, e, transposed) if h else e

    def _solved(self, i: int, b: Array, transposed: bool = False) -> Array:
        h = self.dt * self.scheme.a[i, i]
        return self.equation.solve(self.points[i], 1 / h, b, transposed) / h if h else b


def stages_of(
    equation: Equation, scheme: Scheme, dt: float, start: Point, end: Callable[[], Array]
) -> Stages:
    """An implicit scheme has one stage, whose slope follows from the `end` that the TS finds."""
    slopes, points = np.zeros((len(scheme.b), len(start.u))), []
    for i, (weights, c) in enumerate(zip(scheme.a, scheme.c, strict=True)):
        if not scheme.is_explicit:
            slopes[i] = (end() - start.u) / (dt * scheme.b[i])
        z = replace(start, t=start.t + c * dt, u=start.u + dt * weights @ slopes)
        if scheme.is_explicit:  # F is then du/dt less the right-hand side
            slopes[i] = -equation.residual(z)
        points.append(replace(z, rate=slopes[i]))
    return Stages(equation, scheme, dt, start, points)
