"""The system that `from_equations` makes. Every operator is one call of the rule's programs."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.components import Field
from sparsefr.equations.balance import require_balance
from sparsefr.equations.building import Rule, programs_of
from sparsefr.equations.given import own_start, require_fitting
from sparsefr.equations.host.workspace import Workspace
from sparsefr.equations.neutral import Neutral
from sparsefr.equations.runner import RuleRunner
from sparsefr.equations.stability import longest_step
from sparsefr.equations.tableaux import tableau_for
from sparsefr.errors import UsageError, unknown
from sparsefr.runners.base import Runner
from sparsefr.runners.systems import SystemRunner, runner_of
from sparsefr.stepping.by_segments import BySegments
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.contract import parameters_at
from sparsefr.stepping.extended import Extended
from sparsefr.stepping.reversal import Reversal
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import Hints, System
from sparsefr.stepping.traced import Traced

_SOLVE_COST = 5.0  # for each point, in the units of `orbit/budget.py`
# The methods that a device would pass over, since it runs the rule itself.
_OF_THE_RULE = [
    name
    for name in vars(System)
    if name.startswith(("apply_", "perturbation", "objective_")) and callable(getattr(System, name))
] + ["step", "observe", "velocity", "linearize", "advance_segment", "reverse_segment"]


class Equations(Extended, BySegments):
    """`from_equations` describes the arguments. Making one is collective.

    The state has a row for each field at each point, with the points in C order.
    """

    is_on_a_grid = True

    def __init__(
        self,
        rule: Rule,
        initial_state: Mapping[str, Any],
        parameters: Mapping[str, Any],
        objectives: Mapping[str, Any],
        dt: float | None = None,
        *,
        conserved: Sequence[str] = (),
        **more: Any,
    ) -> None:
        given = rule, initial_state, parameters, objectives, dt
        self.programs, self.parameters = programs_of(*given, **more)
        model, grid = self.programs.model, self.programs.grid
        for name in set(conserved) - set(model.fields):
            raise unknown("field in conserved,", name, model.fields)
        self.conserved = [model.fields.index(name) for name in conserved]
        self._starts, self._workspaces = initial_state, {(1, 0): Workspace(self.programs)}
        self.dt, self.clock, self._traced = dt, Clock(dt), dict[float | None, Traced]()
        self.clock.is_read = model.reads_time
        profiles = zip(objectives, model.profiles, strict=True)
        shapes = {name: tuple(grid.shape[axis] for axis in axes) for name, axes in profiles}
        self.objectives = [label for entry in shapes.items() for label in components.labels(*entry)]
        self.objective_shapes = shapes if any(shapes.values()) else None
        self.comm = grid.comm
        self.row_numbers = grid.row_numbers(len(model.fields))
        if grid.split:
            points = np.ravel_multi_index(grid.coordinates(), grid.shape)
            self.parameter_parts = dict.fromkeys(model.grids, (grid.shape, points))
        rows = prod(grid.own_shape) * len(model.fields)
        self.segment_hints = Hints(compiled=True, scratch=self._workspaces[1, 0].scratch, rows=rows)
        self.has_kinks = model.has_kinks
        every_step = (self.programs.step, self.programs.objectives)
        self.assumed_cost = _SOLVE_COST * prod(grid.shape) * len(self.programs.solves(every_step))
        self._neutral = Neutral(model, grid, self.conserved)
        if self._neutral.exists and type(self).project_tangents is System.project_tangents:
            self.project_tangents = self._neutral.project  # type: ignore[method-assign]

    def __init_subclass__(cls) -> None:
        for name in vars(cls):
            if name.startswith("rhs") or name == "tableau":
                raise UsageError(
                    f"{cls.__name__} sets {name}, which a system that is written as its equations "
                    "never reads. Change its rule, or subclass sparsefr.RungeKutta."
                )

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self.state_from_fields(self._starts, rng)

    def fields(self) -> list[Field]:
        return components.interleaved(self.programs.model.fields, self.programs.grid.shape)

    def state_from_fields(self, given: Mapping[str, Any], rng: np.random.Generator) -> Array:
        grid, parts = self.programs.grid, []
        for name in given.keys() - {*self.programs.model.names}:
            raise unknown("field in the initial state,", name, self._starts)
        for name in self._starts:
            if name not in given:
                raise UsageError(f"The initial state has nothing for the field {name!r}. Add it.")
            require_fitting(name, start := given[name], grid.shape, may_broadcast=True)
            parts.append(own_start(grid, name, start, rng))
        return np.stack(parts, axis=-1).ravel()

    def longest_step(self, x: Array) -> float:
        scheme = tableau_for(bool(self.programs.model.stiff))
        return longest_step(
            lambda y: self._run("explicit_rate", y).x, x, self.programs.grid, scheme
        )

    def require_balance(self, x: Array, labels: Sequence[str]) -> None:
        def run(name: str, values: dict[str, Any]) -> Array:
            with parameters_at(self, values):
                return self._run(name, x).x

        require_balance(self.programs, run, self.parameters, labels, self.conserved)

    def as_shown(self, x: Array) -> Array:
        is_plain = all(formula.is_Symbol for formula in self.programs.model.shown)
        return x if is_plain else self._run("shown", x).x

    def workspace(self, lanes: int = 1, thread: int = 0) -> Workspace:
        """One for so many orbits side by side, at the present parameters and time."""
        if (lanes, thread) not in self._workspaces:
            self._workspaces[lanes, thread] = Workspace(self.programs, lanes)
        return self._workspaces[lanes, thread].set(self.parameters, self.dt, self.clock.step)

    def advance_segment(self, segment: Segment) -> None:
        self.workspace().run("advance", segment)

    def reverse_segment(self, reversal: Reversal) -> None:
        self.workspace().reverse(reversal)

    def observe_segment(self, segment: Segment) -> None:
        self.workspace().run("observe", segment)

    def _run(self, name: str, x: Array, e: Array | None = None) -> Segment:
        self.workspace().run(name, segment := self.one_step_of(x, e))
        return segment

    def step(self, x: Array) -> Array:
        return self._run("advance", x).x

    def observe(self, x: Array) -> Array:
        return self._run("observe", x).objectives[0]

    def velocity(self, x: Array) -> Array:
        return self._run("rate", x).x

    def apply_velocity_jacobian(self, e: Array) -> Array:
        return self._run("rate", self.x, e).e

    def traced(self) -> Traced:
        from sparsefr.equations.lowering import traced_rule

        for name in _OF_THE_RULE:
            if name in vars(self) or getattr(type(self), name) is not getattr(Equations, name):
                raise UsageError(f"It has a {name} of its own. Say that in its rule.")
        if self.dt not in self._traced:
            project = self._neutral.project
            own = project if self.project_tangents == project else None
            self._traced[self.dt] = traced_rule(self.programs, self.parameters, self.dt, own)
        return self._traced[self.dt]


@runner_of.register(Equations)
def _runner(system: Equations, stepper: Stepper) -> Runner:
    is_own = stepper.is_fused and type(system).advance_segment is Equations.advance_segment
    return (RuleRunner if is_own and stepper.group.size == 1 else SystemRunner)(system, stepper)
