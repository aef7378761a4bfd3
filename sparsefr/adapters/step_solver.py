"""A solver that is a Python function, and can only step."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.adapters.base import (
    Parameters,
    Values,
)
from sparsefr.adapters.differenced import Arrival, Differenced, Trip
from sparsefr.adapters.hidden_state import Repeats
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.parallel.timing import STEPS
from sparsefr.runners import base
from sparsefr.runners.systems import SystemRunner, runner_of
from sparsefr.stepping.contract import parameters_at
from sparsefr.stepping.retrying import retried
from sparsefr.stepping.stepper import Stepper

_SMALL = 1000  # unknowns, below which Python's own work is most of a step
_IN_BATCHES = (
    "The state is small. If the step can take many states along a last axis, give vectorized=True, "
    "and chaotic orbits will run side by side."
)


class StepSolver(Differenced):
    def __init__(self, step: Callable[..., Any], *rest: Any, **options: Any) -> None:
        super().__init__(*rest, **options)
        self.user_step = step
        self.find_counters(self._counting_step())

    def _counting_step(self) -> Callable[[Any, Parameters], Any]:
        """The step on one state in the solver's own form."""
        return self.user_step

    @cached_property
    def _repeats(self) -> Repeats | None:
        """None if the solver fails near its start, which the run itself will then report."""
        p, now = dict(self.parameters), self.clock.step

        def step(x: Array) -> Array:
            with self.clock.ahead(now - self.clock.step), np.errstate(all="ignore"):
                return self.travel([Trip(x, values=p)], 1, False)[0].x

        try:
            return retried(lambda: Repeats(step, x := step(step(self._example)), self.scale_at(x)))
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

    def prepare_adjoint(self) -> None:
        raise UsageError(
            "The adjoint needs the transposes of a step, which from_step cannot give. Leave the "
            "mode out, or write the system for from_equations, from_jax or from_callbacks."
        )

    def shortcuts(self, mode: str | None) -> list[str]:
        is_small = len(self._example) < _SMALL and type(self) is StepSolver
        return [_IN_BATCHES] if is_small else []

    def observe(self, x: Array) -> Array:
        return self.observe_at(x, self.parameters)

    def travel(self, trips: Sequence[Trip], steps: int, observed: bool) -> list[Arrival]:
        STEPS.note(len(trips) * steps)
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
