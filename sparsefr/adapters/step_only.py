"""A solver that is a Python function, and can only step."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsefr.adapters.base import Objectives, Parameters, Projection, Start, objective_names
from sparsefr.adapters.differenced import Arrival, Differenced, Trip
from sparsefr.arrays import Array
from sparsefr.stepping.guard import as_result
from sparsefr.system import System


def from_step(
    step: Callable[[Array, Parameters], ArrayLike],
    initial_state: Start,
    parameters: Mapping[str, float],
    objectives: Objectives,
    dt: float | None = None,
    periods: ArrayLike | None = None,
    *,
    project: Projection | None = None,
    scale: ArrayLike | None = None,
    precision: float = 2e-16,
) -> System:
    """The whole response from finite differences of `step(x, parameters) -> x`.

    initial_state  an array of any shape, or a function of a random generator that gives one
    objectives     {name: function(x) -> float}
    dt             the time step, if this is a flow
    periods        of each coordinate, with 0 where it does not wrap
    project        `System.project_tangents`, if something is conserved
    scale          each coordinate's typical size, where the state's own values would mislead
    precision      the relative error of a step, such as an iterative solver's tolerance
    """
    description = (initial_state, parameters, objective_names(objectives), dt, periods, project)
    return StepSolver(step, objectives, *description, precision=precision, scale=scale)


class StepSolver(Differenced):
    def __init__(
        self, step: Callable[..., Any], objectives: Objectives, *rest: Any, **options: Any
    ) -> None:
        super().__init__(*rest, **options)
        self._step, self._objectives = step, objectives

    def observe(self, x: Array) -> Array:
        return self.evaluate(self._objectives, x)

    def travel(self, trips: Sequence[Trip], steps: int, observed: bool) -> list[Arrival]:
        return [self._run(trip, steps, observed) for trip in trips]

    def _run(self, trip: Trip, steps: int, observed: bool) -> Arrival:
        x, values = trip.x.reshape(self.shape).copy(), dict(self.parameters)
        history = np.empty((steps * observed, len(self.objectives)))
        for n in range(steps):
            if trip.parameter is not None and trip.shifts is not None:
                values[trip.parameter] = self.parameters[trip.parameter] + float(trip.shifts[n])
            # A copy, since the solver may write its next result over this one while reading it.
            x = as_result("step", self._step(x, values), self.shape).copy()
            if observed:
                history[n] = self.observe(x)
        return Arrival(x.reshape(-1), history)
