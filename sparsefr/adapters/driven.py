"""A system that depends on time, as one whose x ends in the number of its step.

The engine copies, saves and replays x, so the time goes wherever the orbit does. No tangent moves
that row. The solver itself never sees it, and reads its `Clock` instead.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.components import Field
from sparsefr.parallel.solver_objects import largest_over, place_in
from sparsefr.runners.base import Outcome, Runner, Values
from sparsefr.runners.systems import SystemRunner, runner_of
from sparsefr.stepping.abilities import abilities_of
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.extended import Counters, Extended, extended
from sparsefr.stepping.reversal import Reversal
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System
from sparsefr.stepping.traced import Traced

# The operators whose result has a row for each unknown, and the others.
_BY_ROW = (
    *("perturbation", "apply_jacobian", "apply_hessian", "apply_dX", "objective_gradient"),
    *("apply_jacobian_transpose", "apply_hessian_transpose"),
    *("project_tangents", "project_tangents_transpose"),
)
_OTHERS = (
    *("apply_gradient", "objective_perturbation", "objective_perturbation_transpose"),
    *("perturbation_transpose", "apply_dX_transpose"),
)
_TRAITS = (
    *("given_parameters", "assumed_cost", "is_on_a_grid", "has_kinks"),
    *("is_a_program", "may_restart"),
)


def with_time(system: System, clock: Clock) -> System:
    """The system itself, unless it reads the clock. Collective."""
    return Driven(system, clock) if clock.is_read else system


def _shared(name: str) -> Any:
    return property(
        lambda self: getattr(self.inner, name), lambda self, value: setattr(self.inner, name, value)
    )


class Driven(Extended):
    is_driven = True
    parameters = _shared("parameters")
    objectives, objective_shapes = _shared("objectives"), _shared("objective_shapes")
    parameter, parameter_index = _shared("parameter"), _shared("parameter_index")
    parameter_parts, segment_hints = _shared("parameter_parts"), _shared("segment_hints")
    comm, dt, notes = _shared("comm"), _shared("dt"), _shared("notes")

    def __init__(self, inner: System, clock: Clock) -> None:
        self.inner, self.clock, self._linearised_at = inner, clock, 0
        self._rows = inner.segment_hints.rows or len(inner.initial_state(np.random.default_rng(0)))
        for name in _TRAITS:
            setattr(self, name, getattr(extended(inner), name))
        self._total, is_last = place_in(inner.comm, self._rows)
        self._spare = int(is_last)  # rows of this rank beyond the solver's
        self._offer_operators()

    @property
    def weights(self) -> Array | None:
        return None if (own := self.inner.weights) is None else self._joined(own, 1.0)

    @weights.setter
    def weights(self, value: Array | None) -> None:
        self.inner.weights = value

    @property
    def row_numbers(self) -> Any:
        return None if (own := self.inner.row_numbers) is None else self._joined(own, self._total)

    @row_numbers.setter
    def row_numbers(self, value: Any) -> None:
        self.inner.row_numbers = value

    def _offer_operators(self) -> None:
        inner, own = abilities_of(self.inner), vars(self)
        for name in filter(inner.has, _BY_ROW + _OTHERS):
            own[name] = partial(self._operator, name)
        if inner.has("observe"):
            own["observe"] = self._observe
        if inner.has_own_segments:
            own["advance_segment"] = self._advance
        if inner.has("reverse_segment"):
            own["reverse_segment"] = self._reverse

    def prepare_tangents(self) -> None:
        self._at(0, extended(self.inner).prepare_tangents)

    def prepare_adjoint(self) -> None:
        self._at(0, extended(self.inner).prepare_adjoint)
        self._offer_operators()  # it may have gained one

    def traced(self) -> Traced:
        return extended(self.inner).traced().with_time_in_x

    def shortcuts(self, mode: str | None) -> list[str]:
        return extended(self.inner).shortcuts(mode)

    def fields(self) -> list[Field]:
        return extended(self.inner).fields()

    def state_from(self, given: Any) -> Array:
        return extended(self.inner).state_from(given)

    def state_from_fields(self, given: Mapping[str, Any], rng: np.random.Generator) -> Array:
        return extended(self.inner).state_from_fields(given, rng)

    def require_balance(self, x: Array, labels: Sequence[str]) -> None:
        self._at(self.step_of(x), extended(self.inner).require_balance, self.own_rows(x), labels)

    def as_shown(self, x: Array) -> Array:
        own = self._at(n := self.step_of(x), extended(self.inner).as_shown, self.own_rows(x))
        return self._joined(own, float(n))

    def longest_step(self, x: Array) -> float:
        return extended(self.inner).longest_step(self.own_rows(x))

    def _joined(self, own: Any, last: Any) -> Any:
        own = np.asarray(own)
        return np.concatenate([own, np.full((self._spare, *own.shape[1:]), last)])

    def step_of(self, x: Array) -> int:
        """Collective."""
        return round(largest_over(self.comm, x.flat[-1] if self._spare else -np.inf))

    def _at(self, step: int, function: Callable[..., Any], *arguments: Any) -> Any:
        with self.clock.ahead(step - self.clock.step):
            return function(*arguments)

    def own_rows(self, x: Array) -> Array:
        return x[: self._rows]

    def counters(self, rows: int) -> Counters:
        own = extended(self.inner).counters(self._rows)
        return Counters(self._joined(own.rows, True), self._joined(own.keys, False))

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self._joined(self.inner.initial_state(rng), 0.0)

    def step(self, x: Array) -> Array:
        n = self.step_of(x)
        return self._joined(self._at(n, self.inner.step, self.own_rows(x)), n + 1.0)

    def _observe(self, x: Array) -> Array:
        return self._at(self.step_of(x), self.inner.observe, self.own_rows(x))

    def difference(self, a: Array, b: Array) -> Array:
        return self._joined(extended(self.inner).difference(*map(self.own_rows, (a, b))), 0.0)

    def linearize(self, x: Array) -> None:
        self._linearised_at = self.step_of(x)
        self._at(self._linearised_at, self.inner.linearize, self.own_rows(x))

    def _operator(self, name: str, *blocks: Array) -> Any:
        own = map(self.own_rows, blocks)
        found = self._at(self._linearised_at, getattr(self.inner, name), *own)
        return self._joined(found, 0.0) if name in _BY_ROW else found

    def _advance(self, segment: Segment) -> None:
        s, m = segment, self._rows
        own = replace(s, x=s.x[:m], e=s.e[:m], v=s.v[:m], r=np.ascontiguousarray(s.r[:, :m]))
        self._at(self.step_of(s.x), self.inner.advance_segment, own)
        s.r[:, :m] = own.r
        s.x[m:] += s.steps

    def _reverse(self, reversal: Reversal) -> None:
        r, m = reversal, self._rows
        own = replace(r, x=r.x[:m], e=r.e[:m], eps=r.eps[:m], nu=r.nu[:m])
        self._at(self.step_of(r.x), self.inner.reverse_segment, own)


@runner_of.register(Driven)
def _runner(system: Driven, stepper: Stepper) -> Runner:
    is_fused = stepper.abilities.has_own_segments
    return _DrivenRunner(system, stepper) if is_fused else SystemRunner(system, stepper)


class _DrivenRunner(SystemRunner):
    """It makes no pools, whose short orbits would all see the same stretch of the forcing."""

    system: Driven

    def __init__(self, system: Driven, stepper: Stepper) -> None:
        super().__init__(system, stepper)
        self._inner = runner_of(system.inner, Stepper(system.inner, stepper.group))
        self.lanes = self._inner.lanes

    def advance(
        self, orbits: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Outcome]:
        """Orbits that are at the same time go together."""
        system, clock, outcomes = self.system, self.system.clock, dict[int, Outcome]()
        times = [system.step_of(x) for x in orbits]
        for time in dict.fromkeys(times):
            alike = [i for i, own in enumerate(times) if own == time]
            states = [system.own_rows(orbits[i]) for i in alike]
            with clock.ahead(time - clock.step):
                found = self._inner.advance(states, [values[i] for i in alike], steps)
            outcomes |= zip(alike, found, strict=True)
        for x in orbits:
            x[len(system.own_rows(x)) :] += steps
        return [outcomes[i] for i in range(len(orbits))]
