"""A System from a right-hand side, with the exact derivatives of an explicit Runge-Kutta step."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.components import label_of
from sparsefr.errors import UsageError
from sparsefr.stepping.guard import Guard, as_result, refuse
from sparsefr.stepping.markers import made_from, placeholder
from sparsefr.stepping.operator_loop import add_sensitivity, select
from sparsefr.stepping.reversal import (
    Reversal,
    add_by_parameter,
    add_objectives,
    columns_of,
    one_step,
    tape_of,
)
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.system import System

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

    @placeholder
    def rhs_jacobian_transpose(self, x: Array, w: Array) -> Array:
        """(m, k): DF^T w. This and the next three are for the adjoint, and are like a System's."""
        raise NotImplementedError

    @placeholder
    def rhs_hessian_transpose(self, x: Array, w: Array, e: Array) -> Array:
        """(m,): the derivative of trace(w^T DF e) by x."""
        raise NotImplementedError

    @placeholder
    def rhs_perturbation_transpose(self, x: Array, w: Array) -> Mapping[str, Any]:
        """The derivative of w^T F by each parameter."""
        raise NotImplementedError

    @placeholder
    def rhs_dX_transpose(self, x: Array, w: Array, e: Array) -> Mapping[str, Any]:
        """The derivative of trace(w^T DF e) by each parameter."""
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
        label = label_of(self.parameter, self.parameter_index)
        return self._step_from_point(e, np.zeros((len(e), 1)), label, e.shape[1])

    @made_from("rhs")
    def advance_segment(self, segment: Segment) -> None:
        """Integrates x and all its tangents together, so each stage's point is computed once."""
        guard, k, u = Guard.inside(self, defer=True), segment.e.shape[1], segment.r.shape[2]
        v_columns = slice(1 + k, 1 + k + segment.v.shape[1])
        y = np.column_stack([segment.x, segment.e, segment.v, *segment.r])
        for n, weights in enumerate(segment.forcing):
            y = self._integrate(self._equations(k, u, segment.parameters, weights), y)
            x = segment.x
            x[:] = y[:, 0]
            observed = self.observe(x)
            segment.objectives[n] = as_result("observe", observed, segment.objectives.shape[1:])
            if segment.sensitivity.size:
                self.linearize(x)
                add_sensitivity(guard, segment, np.ascontiguousarray(y[:, v_columns]), weights)
        if guard.fault:  # the engine retraces the segment, and names the fault on every rank
            segment.sensitivity.fill(np.nan)
        segment.e[:], segment.v[:] = y[:, 1 : 1 + k], y[:, v_columns]
        for j, r in enumerate(segment.r):
            r[:] = y[:, v_columns.stop + j * u :][:, :u]

    @made_from("rhs_jacobian_transpose")
    def apply_jacobian_transpose(self, w: Array) -> Array:
        return self._transposed_at_point(w, None, {}).nu

    @made_from("rhs_hessian_transpose")
    def apply_hessian_transpose(self, w: Array, e: Array) -> Array:
        return self._transposed_at_point(w, e, {}).nu[:, 0]

    @made_from("rhs_perturbation_transpose")
    def perturbation_transpose(self, w: Array) -> Mapping[str, Any]:
        return self._transposed_at_point(w, None, self.parameters).gradient

    @made_from("rhs_dX_transpose")
    def apply_dX_transpose(self, w: Array, e: Array) -> Mapping[str, Any]:
        return self._transposed_at_point(w, e, self.parameters).gradient

    def reverse_segment(self, reversal: Reversal) -> None:
        guard = Guard.inside(self, defer=True)
        for x, e in reversed(tape_of(guard, reversal)):
            self._reverse_step(guard, reversal, x, e)
            if reversal.is_forced:
                self.linearize(x)
                add_objectives(guard, reversal.nu, reversal.gradient)
        if guard.fault:  # the engine names it, on every rank
            refuse(str(guard.fault), ())

    def _transposed_at_point(self, w: Array, e: Array | None, names: Any) -> Reversal:
        reversal = one_step(self, self.x, w, e, names)
        self._reverse_step(Guard.inside(self), reversal, self.x, reversal.e)
        return reversal

    def _reverse_step(self, guard: Guard, reversal: Reversal, x: Array, e: Array) -> None:
        """The scheme's stages in reverse: each slope takes its share of all that it went into."""
        (rows, weights), k, points = self.tableau, reversal.eps.shape[1], list[Array]()
        equations = self._equations(e.shape[1], 0, [], np.ones(0))

        def rates(y: Array) -> Array:
            points.append(y)
            return equations(y)

        self._integrate(rates, np.column_stack([x, e]))
        end, pulled = np.column_stack([reversal.eps, reversal.nu]), dict[int, Array]()
        for s in reversed(range(len(weights))):
            w = weights[s] * end + sum(rows[t][s] * later for t, later in pulled.items())
            pulled[s] = self._reverse_stage(guard, reversal, points[s], (self.dt or 1.0) * w)
        reversal.eps[:], reversal.nu[:] = np.split(sum(pulled.values(), end), [k], axis=1)

    def _reverse_stage(self, guard: Guard, reversal: Reversal, point: Array, w: Array) -> Array:
        x, e, k = point[:, 0].copy(), point[:, 1:].copy(), reversal.eps.shape[1]
        dual, nu, gradient = w[:, : e.shape[1]].copy(), w[:, k:].copy(), reversal.gradient
        found = self.rhs_jacobian_transpose(x, w)
        pulled = as_result("rhs_jacobian_transpose", found, w.shape).copy()
        add_by_parameter(
            guard, gradient, "rhs_perturbation", (x, nu), lambda: self.rhs_perturbation(x) @ nu
        )
        if e.shape[1]:
            bend = self.rhs_hessian_transpose(x, dual, e)
            pulled[:, k + reversal.mu] += as_result("rhs_hessian_transpose", bend, x.shape)
            add_by_parameter(
                *(guard, columns_of(gradient, reversal.mu, 1), "rhs_dX", (x, dual, e)),
                lambda: np.vdot(dual, self.rhs_dX(x, e)),
            )
        return pulled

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
                pushed = self.rhs_jacobian(x, tangents)
                dy[:, 1:] = as_result("rhs_jacobian", pushed, tangents.shape)
            e, r_start = np.ascontiguousarray(tangents[:, :u]), 1 + k + len(parameters)
            for j, name in enumerate(parameters):
                dr = dy[:, r_start + j * u :][:, :u]
                if dr.shape[1]:
                    bend = self.rhs_hessian(x, tangents[:, k + j].copy(), e)
                    dr += as_result("rhs_hessian", bend, e.shape)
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
