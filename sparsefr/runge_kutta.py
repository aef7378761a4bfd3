"""A System from a right-hand side, with the exact derivatives of an explicit Runge-Kutta step."""

from collections.abc import Callable, Sequence

import numpy as np

from sparsefr.arrays import Array
from sparsefr.components import label_of
from sparsefr.errors import UsageError
from sparsefr.stepping.guard import Guard, as_result
from sparsefr.stepping.markers import made_from, placeholder
from sparsefr.stepping.operator_loop import add_sensitivity, select
from sparsefr.stepping.segment import Segment
from sparsefr.system import System

Tableau = tuple[Sequence[Sequence[float]], Sequence[float]]


class RungeKutta(System):
    """dx/dt = rhs(x). Set `dt`, and define the `rhs` methods in place of `step` and its operators.

    A step's derivatives are the same scheme applied to the equations for the tangents, so they are
    exact for any `dt`. `initial_state`, `observe` and `apply_gradient` are as for any System.
    """

    # Rows of the Butcher matrix below its diagonal, and the weights. This is the classical RK4.
    tableau: Tableau = ([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6])

    @placeholder
    def rhs(self, x: Array) -> Array:
        """(m,): F(x)."""
        raise NotImplementedError

    @placeholder
    def rhs_jacobian(self, x: Array, e: Array) -> Array:
        """(m, k): DF e."""
        raise NotImplementedError

    @placeholder
    def rhs_perturbation(self, x: Array) -> Array:
        """(m,): dF/dparameter, for the one named by `self.parameter`."""
        raise NotImplementedError

    @placeholder
    def rhs_hessian(self, x: Array, v: Array, e: Array) -> Array:
        """(m, k): D2F(v, e_i) for each column."""
        raise NotImplementedError

    @placeholder
    def rhs_dX(self, x: Array, e: Array) -> Array:
        """(m, k): d(DF)/dparameter e."""
        raise NotImplementedError

    @made_from("rhs")
    def step(self, x: Array) -> Array:
        return self._integrate(self.velocity, x)

    @made_from("rhs")
    def velocity(self, x: Array) -> Array:
        return as_result("rhs", self.rhs(x), x.shape)

    @made_from("rhs_jacobian")
    def apply_velocity_jacobian(self, e: Array) -> Array:
        return self.rhs_jacobian(self.x, e)

    @made_from("rhs_jacobian")
    def apply_jacobian(self, e: Array) -> Array:
        return self._step_from_point(e, np.empty((len(e), 0)), None, 0)

    @made_from("rhs_perturbation")
    def perturbation(self) -> Array:
        e, v = np.empty((len(self.x), 0)), np.zeros((len(self.x), 1))
        return self._step_from_point(e, v, label_of(self.parameter, self.parameter_index), 0)[:, 0]

    @made_from("rhs_hessian")
    def apply_hessian(self, v: Array, e: Array) -> Array:
        return self._step_from_point(e, v[:, None], None, e.shape[1])

    @made_from("rhs_dX")
    def apply_dX(self, e: Array) -> Array:
        return self._step_from_point(
            e, np.zeros((len(e), 1)), label_of(self.parameter, self.parameter_index), e.shape[1]
        )

    @made_from("rhs")
    def advance_segment(self, segment: Segment) -> None:
        """Integrates x and all its tangents together, so each stage's point is computed once."""
        guard, k, u = Guard(self, defer=True), segment.e.shape[1], segment.r.shape[2]
        v_columns = slice(1 + k, 1 + k + segment.v.shape[1])
        y = np.column_stack([segment.x, segment.e, segment.v, *segment.r])
        for n, weights in enumerate(segment.forcing):
            y = self._integrate(self._equations(k, u, segment.parameters, weights), y)
            x = segment.x
            x[:] = y[:, 0]
            segment.objectives[n] = as_result(
                "observe", self.observe(x), segment.objectives.shape[1:]
            )
            if segment.sensitivity.size:
                self.linearize(x)
                add_sensitivity(guard, segment, np.ascontiguousarray(y[:, v_columns]), weights)
        if guard.fault:  # the engine retraces the segment, and names the fault on every rank
            segment.sensitivity.fill(np.nan)
        segment.e[:], segment.v[:] = y[:, 1 : 1 + k], y[:, v_columns]
        for j, r in enumerate(segment.r):
            r[:] = y[:, v_columns.stop + j * u :][:, :u]

    def _step_from_point(self, e: Array, v: Array, parameter: str | None, u: int) -> Array:
        """The last of e, v and r that has columns, after one step from r = 0."""
        y = np.column_stack([self.x, e, v, np.zeros((len(e), u))])
        equations = self._equations(e.shape[1], u, [parameter] * v.shape[1], np.ones(1))
        return self._integrate(equations, y)[:, y.shape[1] - (u or v.shape[1] or e.shape[1]) :]

    def _equations(
        self, k: int, u: int, parameters: Sequence[str | None], weights: Array
    ) -> Callable[[Array], Array]:
        """dy/dt for the columns y = [x, e, v, r], with k of e and u in each block of r."""

        def rates(y: Array) -> Array:
            x, tangents, dy = y[:, 0].copy(), np.ascontiguousarray(y[:, 1:]), np.empty_like(y)
            dy[:, 0] = self.velocity(x)
            if tangents.shape[1]:
                dy[:, 1:] = as_result(
                    "rhs_jacobian", self.rhs_jacobian(x, tangents), tangents.shape
                )
            e, r_start = np.ascontiguousarray(tangents[:, :u]), 1 + k + len(parameters)
            for j, name in enumerate(parameters):
                dr = dy[:, r_start + j * u :][:, :u]
                if dr.shape[1]:
                    dr += as_result(
                        "rhs_hessian", self.rhs_hessian(x, tangents[:, k + j].copy(), e), e.shape
                    )
                if name is not None:
                    select(self, name)
                    X = as_result("rhs_perturbation", self.rhs_perturbation(x), x.shape)
                    dy[:, 1 + k + j] += weights[j] * X
                    if dr.shape[1]:
                        dr += weights[j] * as_result("rhs_dX", self.rhs_dX(x, e), e.shape)
            return dy

        return rates

    def _integrate(self, rates: Callable[[Array], Array], y: Array) -> Array:
        rows, weights = self.tableau
        if self.dt is None or [len(row) for row in rows] != list(range(len(weights))):
            raise UsageError(
                "A RungeKutta system needs a time step dt, and a tableau of rows with 0, 1, 2, ... "
                "entries and one weight for each row."
            )
        slopes: list[Array] = []
        for row in (*rows, weights):
            stage = y
            for share, slope in zip(row, slopes, strict=True):
                if share:
                    stage = stage + (self.dt * share) * slope
            if len(slopes) < len(weights):
                slopes.append(rates(stage).copy())  # the right-hand side may reuse its buffer
        return stage
