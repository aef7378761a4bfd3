"""A system whose parameters are distances along a few directions in those of another."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.runners.base import Failure, Outcome, Pooled, Values
from sparsefr.runners.systems import SystemRunner, runner_of
from sparsefr.stepping import contract
from sparsefr.stepping.entries import Entries
from sparsefr.stepping.extended import Counters, Extended, extended
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.traced import Traced

_SHARED = ("objectives", "objective_shapes", "comm", "dt", "weights", "row_numbers")


class Along(Extended):
    """It only steps, which is all that differences need. Making one is collective.

    A label has one direction, or an array of them along further axes, and as many distances. These
    start at their `origins`. By default, moving one by a share of its origin moves no entry by more
    than that share of its parameter's typical size.
    """

    def __init__(
        self,
        entries: Entries,
        directions: Mapping[str, Array],
        stepper: Stepper,
        origins: Mapping[str, Any] | None = None,
    ) -> None:
        self.inner = system = entries.system
        self._plain = SystemRunner(system, stepper)
        for name in _SHARED:
            setattr(self, name, getattr(system, name))
        self.is_driven = stepper.abilities.is_driven
        self.assumed_cost = extended(system).assumed_cost
        hints, sizes = system.segment_hints, entries.typical_sizes()
        self.segment_hints = replace(hints, compiled=hints.compiled and self._plain.is_fused)
        self.parameters = dict(origins or {}) or {
            label: 1 / entries.group.max(float(np.abs(rows / sizes).max(initial=1e-300)))
            for label, rows in directions.items()
        }
        self._origin = deepcopy(self.parameters)
        self._values = {name: system.parameters[name] for name in entries.shapes}
        self._directions = {
            label: {
                name: entries.as_held(rows, name)
                for name, place in entries.places.items()
                if entries.group.any(rows[place])
            }
            for label, rows in directions.items()
        }
        if stepper.abilities.has("project_tangents"):
            self.project_tangents = system.project_tangents  # type: ignore[method-assign]

    def counters(self, rows: int) -> Counters:
        return extended(self.inner).counters(rows)

    def moved(self, distances: Mapping[str, Any]) -> dict[str, Any]:
        """The other system's parameters."""
        values = dict(self._values)
        for label, direction in self._directions.items():
            shift = distances[label] - self._origin[label]
            for name, rows in direction.items():
                values[name] = values[name] + np.tensordot(rows, shift, np.ndim(shift))
        return {name: value if np.ndim(value) else float(value) for name, value in values.items()}

    def traced(self) -> Traced:
        inner = extended(self.inner).traced()
        return replace(
            inner, theta_at=lambda own: inner.theta_at({**self.inner.parameters, **self.moved(own)})
        )

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self.inner.initial_state(rng)

    def step(self, x: Array) -> Array:
        with contract.parameters_at(self.inner, self.moved(self.parameters)):
            return self.inner.step(x)

    def advance_segment(self, segment: Segment) -> None:
        with contract.parameters_at(self.inner, self.moved(self.parameters)):
            self._plain.run(segment.x, segment.objectives)


@runner_of.register(Along)
class _AlongRunner(SystemRunner):
    system: Along

    def __init__(self, system: Along, stepper: Stepper) -> None:
        super().__init__(system, stepper)
        self._inner = runner_of(system.inner, Stepper(system.inner, stepper.group))

    def pool_size(self, most: int, pools: int) -> int:
        return self._inner.pool_size(most, pools)

    def advance(
        self, orbits: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Outcome]:
        return self._inner.advance(orbits, self._moved(values), steps)

    def advance_pools(
        self, pools: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Pooled | Failure]:
        return self._inner.advance_pools(pools, self._moved(values), steps)

    def _moved(self, values: Sequence[Values]) -> list[Values]:
        return [self.system.moved({**self.system.parameters, **own}) for own in values]
