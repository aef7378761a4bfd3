"""A solver that is a Python function, and can only step."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsefr import components
from sparsefr.adapters.base import Objectives, Parameters, Projection, Start, objective_names
from sparsefr.adapters.differenced import Arrival, Differenced, Trip
from sparsefr.arrays import Array
from sparsefr.stepping.contract import parameters_at
from sparsefr.stepping.guard import as_result
from sparsefr.system import System


def from_step(
    step: Callable[[Array, Parameters], ArrayLike],
    initial_state: Start,
    parameters: Mapping[str, Any],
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
        self._step = step
        self.set_objectives(objectives, self.as_state(self._example.copy()))

    def observe(self, x: Array) -> Array:
        return self.evaluate(x, self.parameters)

    def travel(self, trips: Sequence[Trip], steps: int, observed: bool) -> list[Arrival]:
        return [self._run(trip, steps, observed) for trip in trips]

    def _run(self, trip: Trip, steps: int, observed: bool) -> Arrival:
        x, at_rest = self.as_state(trip.x.copy()), dict(self.parameters)
        values, history = dict(at_rest), np.empty((steps * observed, len(self.objectives)))
        shifts = None if trip.parameter is None or trip.shifts is None else trip.shifts.tolist()
        with parameters_at(self, at_rest):
            for n in range(steps):
                if shifts and (n == 0 or shifts[n] != shifts[n - 1]):
                    values = components.shifted(at_rest, trip.parameter or "", shifts[n])
                    self.parameters.update(values)  # for a step that reads them there
                # A copy, since the solver may write its next result over this one while reading it.
                x = as_result("step", self._step(x, values), self.shape).copy()
                if observed:
                    history[n] = self.evaluate(x, values)
        return Arrival(x.reshape(-1), history)

    def advance_orbits(
        self, states: Sequence[Array], values: Sequence[Parameters], objectives: Array
    ) -> None:
        """As bare a loop as the user's own would be. The spin-up has checked what comes back."""
        step, functions = self._step, self._functions
        for flat, moved, history in zip(states, values, objectives, strict=True):
            x, recorded = self.as_state(flat.copy()), list[Any]()
            record = recorded.append
            with parameters_at(self, moved):
                p = dict(self.parameters)
                for _ in range(len(history)):
                    x = np.array(step(x, p))
                    for function, takes_p in functions:
                        value = function(x, p) if takes_p else function(x)
                        # It may be a view of x, which the next step may change in place.
                        record(value.copy() if type(value) is np.ndarray else value)
            by_objective = [
                np.reshape(recorded[j :: len(functions)], (len(history), -1))
                for j in range(len(functions))
            ]
            flat[:], history[:] = x.reshape(-1), np.hstack(by_objective)
