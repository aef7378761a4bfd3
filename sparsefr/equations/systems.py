"""The systems that `from_equations` makes. Every operator is one call of the rule's kernels."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.equations.workspace import Workspace
from sparsefr.runge_kutta import RungeKutta
from sparsefr.stepping.segment import Segment
from sparsefr.system import Hints, System


class Equations(System):
    """The state has a row for each field at each point, with the points in C order."""

    def __init__(
        self,
        workspace: Workspace,
        starts: Sequence[Callable[[np.random.Generator], Any]],
        conserved: Sequence[int],
    ) -> None:
        self._workspace, self._starts, self._conserved = workspace, starts, list(conserved)
        grid, fields = workspace.grid, workspace.fields
        self.row_numbers = grid.row_numbers(fields)
        scratch = 5.0 if isinstance(self, RungeKutta) else 1.0 + (len(grid.shape) < 2)
        self.segment_hints = Hints(
            compiled=True, scratch=scratch, rows=prod(grid.own_shape) * fields
        )
        if conserved:
            self.project_tangents = self._without_means  # type: ignore[method-assign]

    def initial_state(self, rng: np.random.Generator) -> Array:
        return np.stack([start(rng) for start in self._starts], axis=-1).ravel()

    def _without_means(self, x: Array, e: Array) -> Array:
        grid = self._workspace.grid
        by_point = e.reshape(-1, self._workspace.fields, e.shape[1]).copy()
        sums = by_point[:, self._conserved].sum(axis=0)
        by_point[:, self._conserved] -= (grid.split.sum(sums) if grid.split else sums) / prod(
            grid.shape
        )
        return by_point.reshape(e.shape)

    def _segment(
        self, x: Array, e: Array | None = None, v: Array | None = None, is_forced: bool = False
    ) -> Segment:
        """With both e and v it has an r. If `is_forced`, `self.parameter` forces v."""
        m, count = len(x), len(self.objectives)
        r = np.zeros((1, *e.shape) if e is not None and v is not None else (0, m, 0))
        e, v = (
            np.empty((m, 0)) if block is None else np.array(block, float, order="C")
            for block in (e, v)
        )
        label = components.label_of(self.parameter, self.parameter_index) if is_forced else None
        columns = v.shape[1]
        sums = np.zeros((1, count)), np.zeros((count, columns))
        return Segment(
            np.array(x, float), e, v, r, (label,) * columns, np.ones((1, columns)), *sums
        )

    def _rule(self, *arguments: Any, **options: Any) -> Segment:
        self._workspace.apply_rule(segment := self._segment(*arguments, **options), self.parameters)
        return segment

    def _observed(self, *arguments: Any, **options: Any) -> Segment:
        self._workspace.observe(segment := self._segment(*arguments, **options), self.parameters)
        return segment

    def _by_parameter(self, x: Array, e: Array | None = None) -> Segment:
        return self._rule(x, e, np.zeros((len(x), 1)), is_forced=True)

    # The transposes of the rule. Each gives its part by the state, and a dict of those by
    # parameter.

    def _transposed(self, x: Array, dual: Array) -> tuple[Array, dict[str, Array]]:
        return self._workspace.pull("pull", self._segment(x), dual, dual.shape[1], self.parameters)

    def _second_order_transposed(
        self, x: Array, dual: Array, e: Array
    ) -> tuple[Array, dict[str, Array]]:
        """The gradient of trace(dual^T Df e)."""
        return self._workspace.pull(
            "pull_second_order", self._segment(x, e), dual, 1, self.parameters
        )

    def _gradients(self, x: Array) -> tuple[Array, dict[str, Array]]:
        count, points = len(self.objectives), prod(self._workspace.grid.shape)
        by_state, by_name = self._workspace.pull(
            "pull_objectives", self._segment(x), np.empty((len(x), 0)), count, self.parameters
        )
        return by_state / points, {name: part / points for name, part in by_name.items()}

    def observe(self, x: Array) -> Array:
        return self._observed(x).objectives[0]

    def apply_gradient(self, e: Array) -> Array:
        return self._observed(self.x, v=e).sensitivity

    def objective_perturbation(self) -> Array:
        return self._observed(self.x, v=np.zeros((len(self.x), 1)), is_forced=True).sensitivity[
            :, 0
        ]


class EquationMap(Equations):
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
        self._workspace.advance(segment, self.parameters, None)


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
