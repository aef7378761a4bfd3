"""The systems that `from_equations` makes. Every operator is one call of the rule's kernels."""

from collections.abc import Mapping, Sequence
from math import inf, prod
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.equations.given import own_start, require_fitting
from sparsefr.equations.model import Model
from sparsefr.equations.reversing import ReversibleWorkspace
from sparsefr.equations.stability import longest_step
from sparsefr.equations.staged.workspace import StagedWorkspace
from sparsefr.equations.tableaux import tableau_for
from sparsefr.errors import UsageError, unknown
from sparsefr.stepping.extended import RuleHints
from sparsefr.stepping.reversal import Reversal, one_step
from sparsefr.stepping.runge_kutta import RungeKutta
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.system import OrbitTask, System


class Equations(System):
    """The state has a row for each field at each point, with the points in C order."""

    def __init__(
        self,
        model: Model,
        workspace: ReversibleWorkspace | StagedWorkspace,
        starts: Mapping[str, Any],
        conserved: Sequence[str],
    ) -> None:
        self._workspace, self._starts, self._solved = workspace, starts, model.solved
        self._scheme = tableau_for(bool(model.stiff))
        self._conserved = [model.fields.index(name) for name in conserved]
        grid, fields = workspace.grid, workspace.fields
        self.comm, self.row_numbers, self.notes = grid.comm, grid.row_numbers(fields), model.notes
        if grid.split:
            points = np.ravel_multi_index(grid.coordinates(), grid.shape)
            self.parameter_parts = dict.fromkeys(model.grids, (grid.shape, points))
        self.segment_hints = RuleHints(
            compiled=workspace.is_compiled,
            scratch=workspace.scratch,
            rows=prod(grid.own_shape) * fields,
            fields=tuple(model.fields),
            shape=grid.shape,
            has_kinks=model.has_kinks,
            state_from=self._state_from,
            longest_step=self._longest_step,
        )
        if conserved:
            self.project_tangents = self._without_means  # type: ignore[method-assign]

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self._state_from(self._starts, rng)

    def _state_from(self, given: Mapping[str, Any], rng: np.random.Generator) -> Array:
        grid, parts = self._workspace.grid, []
        for name in given.keys() - {*self._starts, *self._solved}:
            raise unknown("field in the initial state,", name, self._starts)
        for name in self._starts:
            if name not in given:
                raise UsageError(f"The initial state has nothing for the field {name!r}. Add it.")
            require_fitting(name, start := given[name], grid.shape, may_broadcast=True)
            parts.append(own_start(grid, name, start, rng))
        return np.stack(parts, axis=-1).ravel()

    def _longest_step(self, x: Array) -> float:
        def explicit_rate(y: Array) -> Array:
            self._workspace.evaluate(segment := self._segment(y), self.parameters, observes=False)
            return segment.x

        grid = self._workspace.grid
        return longest_step(explicit_rate, x, grid, self._scheme) if self.dt else inf

    def _without_means(self, x: Array, e: Array) -> Array:
        grid = self._workspace.grid
        by_point = e.reshape(-1, self._workspace.fields, e.shape[1]).copy()
        sums = by_point[:, self._conserved].sum(axis=0)
        by_point[:, self._conserved] -= grid.sum(sums) / prod(grid.shape)
        return by_point.reshape(e.shape)

    def _segment(
        self, x: Array, e: Array | None = None, v: Array | None = None, is_forced: bool = False
    ) -> Segment:
        """With both e and v it has an r. If `is_forced`, `self.parameter` forces v."""
        m, count = len(x), len(self.objectives)
        r = np.zeros((1, *e.shape) if e is not None and v is not None else (0, m, 0))
        e, v = (np.empty((m, 0)) if b is None else np.array(b, float, order="C") for b in (e, v))
        label = components.label_of(self.parameter, self.parameter_index) if is_forced else None
        columns = v.shape[1]
        sums = np.zeros((1, count)), np.zeros((count, columns))
        forcing = np.ones((1, columns))
        return Segment(np.array(x, float), e, v, r, (label,) * columns, forcing, *sums)

    def _rule(self, *arguments: Any, **options: Any) -> Segment:
        segment = self._segment(*arguments, **options)
        if self._stepping_dt():
            self._workspace.advance(segment, self.parameters, self.dt)
        else:
            self._workspace.evaluate(segment, self.parameters, observes=False)
        return segment

    def _stepping_dt(self) -> float | None:
        """Set if the operators are those of a whole Runge-Kutta step, and not of the rule."""
        return None if isinstance(self, RungeKutta) else self.dt

    def _observed(self, *arguments: Any, **options: Any) -> Segment:
        segment = self._segment(*arguments, **options)
        self._workspace.evaluate(segment, self.parameters, observes=True)
        return segment

    def _by_parameter(self, x: Array, e: Array | None = None) -> Segment:
        return self._rule(x, e, np.zeros((len(x), 1)), is_forced=True)

    def _pulled(
        self, x: Array, w: Array | None, e: Array | None = None, by_parameter: bool = False
    ) -> Reversal:
        """The rule's transpose on w; with e, that of trace(w^T Df e); with neither, dPhi."""
        given = np.zeros((len(x), len(self.objectives))) if w is None else w
        reversal = one_step(self, x, given, e, self.parameters if by_parameter else ())
        reversal.is_forced = w is None
        self._workspace.reverse(reversal, self.parameters, self._stepping_dt())
        return reversal

    def objective_gradient(self) -> Array:
        return self._pulled(self.x, None).nu

    def objective_perturbation_transpose(self) -> dict[str, Array]:
        return self._pulled(self.x, None, by_parameter=True).gradient

    def observe(self, x: Array) -> Array:
        return self._observed(x).objectives[0]

    def apply_gradient(self, e: Array) -> Array:
        return self._observed(self.x, v=e).sensitivity

    def objective_perturbation(self) -> Array:
        unmoved = np.zeros((len(self.x), 1))
        return self._observed(self.x, v=unmoved, is_forced=True).sensitivity[:, 0]


class EquationMap(Equations):
    """A rule whose operators are those of a whole step: a map, or a rate that reads the time."""

    def step(self, x: Array) -> Array:
        return self._rule(x).x

    def apply_jacobian(self, e: Array) -> Array:
        return self._rule(self.x, e).e

    def perturbation(self) -> Array:
        return self._by_parameter(self.x).v[:, 0]

    def apply_hessian(self, v: Array, e: Array) -> Array:
        return self._rule(self.x, e, v[:, None]).r[0]

    def apply_dX(self, e: Array) -> Array:
        return self._by_parameter(self.x, e).r[0]

    def advance_segment(self, segment: Segment) -> None:
        self._workspace.advance(segment, self.parameters, self.dt)

    def orbit_task(self) -> OrbitTask | None:
        return self._workspace.orbit_task(self.parameters, self.dt)

    def apply_jacobian_transpose(self, w: Array) -> Array:
        return self._pulled(self.x, w).nu

    def perturbation_transpose(self, w: Array) -> dict[str, Array]:
        return self._pulled(self.x, w, by_parameter=True).gradient

    def apply_hessian_transpose(self, w: Array, e: Array) -> Array:
        return self._pulled(self.x, w, e).nu[:, 0]

    def apply_dX_transpose(self, w: Array, e: Array) -> dict[str, Array]:
        return self._pulled(self.x, w, e, by_parameter=True).gradient

    def reverse_segment(self, reversal: Reversal) -> None:
        self._workspace.reverse(reversal, self.parameters, self.dt)


class StagedFlow(EquationMap):
    """A flow whose stages hold solves or means."""

    _workspace: StagedWorkspace

    def velocity(self, x: Array) -> Array:
        self._workspace.velocity(segment := self._segment(x), self.parameters)
        return segment.x

    def apply_velocity_jacobian(self, e: Array) -> Array:
        self._workspace.velocity(segment := self._segment(self.x, e), self.parameters)
        return segment.e


class EquationFlow(Equations, RungeKutta):
    def rhs(self, x: Array) -> Array:
        return self._rule(x).x

    def rhs_jacobian(self, x: Array, e: Array) -> Array:
        return self._rule(x, e).e

    def rhs_perturbation(self, x: Array) -> Array:
        return self._by_parameter(x).v[:, 0]

    def rhs_hessian(self, x: Array, v: Array, e: Array) -> Array:
        return self._rule(x, e, v[:, None]).r[0]

    def rhs_dX(self, x: Array, e: Array) -> Array:
        return self._by_parameter(x, e).r[0]

    def advance_segment(self, segment: Segment) -> None:
        if self.tableau != RungeKutta.tableau:
            return RungeKutta.advance_segment(self, segment)
        return self._workspace.advance(segment, self.parameters, self.dt)

    def orbit_task(self) -> OrbitTask | None:
        is_classical = self.tableau == RungeKutta.tableau
        return self._workspace.orbit_task(self.parameters, self.dt) if is_classical else None

    def rhs_jacobian_transpose(self, x: Array, w: Array) -> Array:
        return self._pulled(x, w).nu

    def rhs_perturbation_transpose(self, x: Array, w: Array) -> dict[str, Array]:
        return self._pulled(x, w, by_parameter=True).gradient

    def rhs_hessian_transpose(self, x: Array, w: Array, e: Array) -> Array:
        return self._pulled(x, w, e).nu[:, 0]

    def rhs_dX_transpose(self, x: Array, w: Array, e: Array) -> dict[str, Array]:
        return self._pulled(x, w, e, by_parameter=True).gradient

    def reverse_segment(self, reversal: Reversal) -> None:
        if self.tableau != RungeKutta.tableau:
            return RungeKutta.reverse_segment(self, reversal)
        return self._workspace.reverse(reversal, self.parameters, self.dt)
