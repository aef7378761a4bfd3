"""A solver that is a Python function, and can only step."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsefr import components
from sparsefr.adapters.base import (
    Objectives,
    Parameters,
    Projection,
    Start,
    Values,
    Velocity,
    timed_step,
)
from sparsefr.adapters.differenced import Arrival, Differenced, Trip
from sparsefr.adapters.driven import with_time
from sparsefr.adapters.hidden_state import Repeats
from sparsefr.adapters.objectives import timed_objectives
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.runners import base
from sparsefr.runners.systems import SystemRunner, runner_of
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.contract import parameters_at
from sparsefr.stepping.markers import named
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System


def from_step(
    step: Callable[[Array, Parameters], ArrayLike],
    initial_state: Start,
    parameters: Mapping[str, Any],
    objectives: Objectives,
    dt: float | None = None,
    periods: ArrayLike | None = None,
    *,
    velocity: Velocity | None = None,
    project: Projection | None = None,
    scale: ArrayLike | None = None,
    precision: float = 2e-16,
) -> System:
    """A System from a function `step(x, p)` of the state and the dict of parameters.

    A step or an objective that depends on the time takes that as a third argument.

    initial_state  An array of any shape, real or complex, or a dict or tuple of arrays. It may also
                   be a function of a random generator that gives one.
    parameters     {name: a number or an array}.
    objectives     {name: f(x) or f(x, p)}. Each returns a number or an array.
    dt             The time step, if this is a flow.
    periods        The period of each coordinate, with 0 where it does not wrap.
    velocity       velocity(x, p) is a flow's dx/dt. Without it, that is taken from four steps.
    project        `System.project_tangents`, if something is conserved.
    scale          Each coordinate's typical size, where the state's own values would mislead.
    precision      The relative error of a step. It is measured too, and the larger one counts.
    """
    clock = Clock(dt)
    objectives, timed = timed_objectives(objectives, clock), timed_step(step, clock, True)
    description = (initial_state, parameters, objectives, dt, periods, project, clock)
    system = StepSolver(timed, *description, precision=precision, scale=scale, velocity=velocity)
    return named(with_time(system, clock), step)


class StepSolver(Differenced):
    def __init__(self, step: Callable[..., Any], *rest: Any, **options: Any) -> None:
        super().__init__(*rest, **options)
        self.user_step = step
        self.find_counters(step)

    @cached_property
    def _repeats(self) -> Repeats | None:
        """None if the solver fails near its start, which the run itself will then report."""
        p, now = dict(self.parameters), self.clock.step

        def step(x: Array) -> Array:
            with self.clock.ahead(now - self.clock.step), np.errstate(all="ignore"):
                return self.travel([Trip(x, values=p)], 1, False)[0].x

        try:
            x = step(step(self._example))
            return Repeats(step, x, self.scale_at(x))
        except UsageError:
            raise
        except Exception:
            return None

    def require_no_hidden_state(self) -> None:
        if self._repeats:
            self._repeats.require_unchanged()

    def prepare_tangents(self) -> None:
        self.require_no_hidden_state()
        super().prepare_tangents()

    def observe(self, x: Array) -> Array:
        return self.observe_at(x, self.parameters)

    def travel(self, trips: Sequence[Trip], steps: int, observed: bool) -> list[Arrival]:
        arrivals = []
        for trip in trips:
            with self.clock.ahead():
                arrivals.append(self._run(trip, steps, observed))
        return arrivals

    def _run(self, trip: Trip, steps: int, observed: bool) -> Arrival:
        x, history = trip.x.copy(), np.empty((steps * observed, len(self.objectives)))
        if trip.parameter is None or trip.shifts is None:
            stretches = [(trip.values or {}, steps)]
        else:
            stretches = [
                (components.shifted(self.parameters, trip.parameter, shift), len(list(same)))
                for shift, same in groupby(trip.shifts.tolist())
            ]
        pack, unpack, start = self.packing.pack, self.packing.unpack, 0
        for moved, count in stretches:
            # For functions that read the parameters from the system.
            with parameters_at(self, moved) if moved else nullcontext():
                p = Values(self.parameters)
                for n in range(start, start := start + count):
                    x = pack("step", self.user_step(unpack(x), p))
                    if observed:
                        history[n] = self.evaluate(unpack(x), p)
        return Arrival(x, history)


@runner_of.register(StepSolver)
class _StepRunner(SystemRunner):
    system: StepSolver

    def __init__(self, system: StepSolver, stepper: Stepper) -> None:
        super().__init__(system, stepper)
        system.require_no_hidden_state()

    def advance(
        self, orbits: Sequence[Array], values: Sequence[base.Values], steps: int
    ) -> list[base.Outcome]:
        self.system.require_no_hidden_state()
        return super().advance(orbits, values, steps)

    def run(self, flat: Array, history: Array) -> None:
        """Step with no checks, as the user's own loop would. The spin-up has made them."""
        system = self.system
        step, functions, packing = system.user_step, system.functions, system.packing
        # The solver may write its next result over this one while reading it.
        fresh: Any = (
            np.array if packing.is_plain else lambda x: packing.unpack(packing.pack("step", x))
        )
        x, p, recorded = packing.unpack(flat.copy()), Values(system.parameters), list[Any]()
        record = recorded.append
        with system.clock.ahead():
            for _ in range(len(history)):
                x = fresh(step(x, p))
                for function, takes_p in functions:
                    value = function(x, p) if takes_p else function(x)
                    # It may be a view of x, which the next step may change in place.
                    record(value.copy() if type(value) is np.ndarray else value)
        count = len(functions)
        by_objective = [np.reshape(recorded[j::count], (len(history), -1)) for j in range(count)]
        flat[:], history[:] = packing.pack("step", x), np.hstack(by_objective)
