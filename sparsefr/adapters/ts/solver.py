"""What every TS shares, and the system that one without tangents becomes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsefr.adapters.base import Objectives, Parameters, Values
from sparsefr.adapters.callback_solver import Callbacks, ForwardCallbacks
from sparsefr.adapters.ts.equation import Equation
from sparsefr.adapters.ts.parameters import Shared
from sparsefr.adapters.ts.stepping import Stepping
from sparsefr.arrays import Array
from sparsefr.components import Field
from sparsefr.errors import UsageError
from sparsefr.parallel.solver_objects import place_in
from sparsefr.runners.systems import SystemRunner, runner_of
from sparsefr.statistics.uneven import are_even, over_time
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.segment import Segment


class TS(ForwardCallbacks):
    def __init__(
        self,
        stepping: Stepping,
        shared: Shared,
        objectives: Objectives,
        clock: Clock,
        gradient: Callable[..., Any] | None,
    ) -> None:
        self.stepping, self.shared = stepping, shared
        self.equation = Equation(stepping.ts, stepping.comm, shared.at)
        given = Callbacks(self.step_at, self.observe_at, gradient=gradient)
        description = (stepping.first_state, shared.values, objectives, stepping.dt)
        super().__init__(given, stepping.comm, *description, None, None, clock)
        self.given_parameters = {}  # since `shared` sets the user's dict
        self.row_numbers = None if self.comm is None else stepping.row_numbers()
        if shared.by_row:
            total, _ = place_in(self.comm, len(stepping.first_state))
            self.parameter_parts = dict.fromkeys(shared.by_row, ((total,), self.row_numbers))

    def fields(self) -> list[Field]:
        return self.stepping.fields()

    def step_at(self, x: Array, p: Parameters) -> Array:
        self.equation.forget()
        with self.shared.at(p):
            if not self.stepping.may_set_its_steps:
                return next(self.stepping.states(x, self.clock.step)).copy()
            *_, (_, end) = self.stepping.own_steps(x, self.clock.step, 1)
            return end.copy()

    def observe_at(self, x: Array, p: Parameters) -> Array:
        with self.shared.at(p):
            return self.evaluate(x, Values(p))

    def run_unbroken(self, x: Array, history: Array) -> None:
        """Advance x in place, a step for each row of this rank's objectives."""
        self.equation.forget()
        p = Values(self.parameters)
        with self.shared.at(p), self.clock.ahead():
            if self.stepping.may_set_its_steps:
                return self._run_over_time(x, history, p)
            states = self.stepping.states(x, self.clock.step)
            for n, state in zip(range(len(history)), states, strict=False):
                self.clock.step += 1
                x[:] = state
                history[n] = self.evaluate(x, p)

    def _run_over_time(self, x: Array, history: Array, p: Parameters) -> None:
        times, rows = [self.clock.time], [self.evaluate(x, p)]
        try:
            for time, state in self.stepping.own_steps(x, self.clock.step, len(history)):
                x[:], self.clock.told = state, time
                times.append(time)
                rows.append(self.evaluate(x, p))
        finally:
            self.clock.told = None
        if len(rows) == 1 + len(history) and are_even(np.array(times)):
            history[:] = rows[1:]
        else:
            history[:] = over_time(np.array(times), np.array(rows), len(history))


class SteppingTS(TS):
    obstacle = ""  # to tangents

    def advance_segment(self, segment: Segment) -> None:
        self.run_unbroken(segment.x, segment.objectives)

    def prepare_tangents(self) -> None:
        raise UsageError(self.obstacle)

    def prepare_adjoint(self) -> None:
        raise UsageError(self.obstacle)


@runner_of.register(TS)
class _UnbrokenRunner(SystemRunner):
    system: TS

    def run(self, x: Array, history: Array) -> None:
        self.system.run_unbroken(x, history)
