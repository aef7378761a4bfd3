"""The runner of a System."""

from collections.abc import Iterator, Sequence
from functools import singledispatch

import numpy as np

from sparsefr.arrays import Array
from sparsefr.parallel.timing import STEPS
from sparsefr.runners.base import BLEW_UP, Failure, Outcome, Runner, Values, has_blown_up
from sparsefr.statistics import trends
from sparsefr.stepping.contract import parameters_at
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System

_NUDGE = 1e-9


@singledispatch
def runner_of(system: System, stepper: Stepper) -> Runner:
    """An adapter registers its own here, if its solver has a faster way than single steps."""
    return SystemRunner(system, stepper)


@singledispatch
def runner_for(stepper: Stepper) -> Runner:
    """That of its system, unless it is on a device."""
    return runner_of(stepper.system, stepper)


class SystemRunner(Runner):
    """Takes the orbits in turn.

    A subclass replaces `run` for one of them, or `advance` for all.
    """

    def __init__(self, system: System, stepper: Stepper) -> None:
        self.stepper, self.system = stepper, system
        # A RungeKutta's own segments are for tangents, and are slower than its plain steps.
        self.is_fused = stepper.is_fused and not stepper.abilities.is_derived("advance_segment")
        self._steps_left = 0  # in `run`, with the one that is being taken

    def start(self, origin: Array, number: int) -> Array:
        x = self.stepper.group.block(*origin.shape)
        x[:] = self.stepper.nudged(origin, _NUDGE, origin != np.rint(origin), 100 + number)
        return x

    def advance(
        self, orbits: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Outcome]:
        return [self._attempt(x, own, steps) for x, own in zip(orbits, values, strict=True)]

    def is_on_its_way(self, orbit: Array, values: Values) -> bool:
        states = [orbit]
        while len(states) < trends.SAMPLES:
            states.append(states[-1].copy())
            self.advance(states[-1:], [values], 1)
        return bool(self.stepper.group.any(trends.on_their_way(np.array(states))))

    def run(self, x: Array, history: Array) -> None:
        """Advance x in place at the system's parameters, and write this rank's objectives."""
        stepper, system = self.stepper, self.system
        if self.is_fused:
            segment = stepper.segment(x, 0)
            segment.objectives, segment.forcing = history, np.empty((len(history), 0))
            return system.advance_segment(segment)
        step, observe, n = system.step, system.observe, 0
        try:
            for n in range(len(history)):  # the spin-up has checked what these two return
                x[:] = step(x)
                history[n] = observe(x)
        finally:
            self._steps_left = len(history) - n

    def _attempt(self, x: Array, values: Values, steps: int) -> Outcome:
        stepper, group = self.stepper, self.stepper.group
        history, error = np.zeros((steps, len(self.system.objectives))), None
        before = STEPS.count
        with stepper.guard, np.errstate(all="ignore"):
            try:
                with parameters_at(self.system, values):
                    self.run(x, history)
            except Exception as caught:
                error = caught
            group.regroup(error, self._steps_left, self._idle_steps())
        STEPS.note(steps, before)
        error, stepper.guard.fault = error or stepper.guard.fault, None
        failure = BLEW_UP if has_blown_up(x, history) else None
        with group.agreed():
            failure = Failure.of(error) if error else failure
        return group.first(failure) or group.sum(history)

    def _idle_steps(self) -> Iterator[None]:
        """Steps whose only use is to answer the messages of ranks that have not failed."""
        while True:
            self.system.observe(self.system.step(self.stepper.origin.copy()))
            yield
