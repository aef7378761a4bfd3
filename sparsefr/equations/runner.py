"""The runner of a rule. It takes orbits in threads, and those of a pool in vector lanes."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiled.lanes import WIDTH
from sparsefr.parallel.timing import STEPS
from sparsefr.runners.base import BLEW_UP, Failure, Outcome, Pooled, Values, has_blown_up
from sparsefr.runners.systems import SystemRunner
from sparsefr.runners.threads import side_by_side, thread_count
from sparsefr.stepping.contract import parameters_at
from sparsefr.stepping.stepper import Stepper

_WORTH_A_THREAD = 20_000  # updates of one unknown
_MOST_POINTS_IN_LANES = 64  # a larger grid fills the lanes by itself, and fits the cache alone


class RuleRunner(SystemRunner):
    """For a grid that one rank holds."""

    system: Any

    def __init__(self, system: Any, stepper: Stepper) -> None:
        super().__init__(system, stepper)
        programs = system.programs
        # A solve may be PETSc's, which only the main thread may call.
        self._threads = 1 if system.comm is not None and programs.solves() else thread_count()
        self._is_small = prod(programs.grid.shape) <= _MOST_POINTS_IN_LANES

    def pool_size(self, most: int, pools: int) -> int:
        return WIDTH if self._is_small and most >= WIDTH else 1

    def advance(
        self, orbits: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Outcome]:
        return self._advance(orbits, values, steps, lanes=1)

    def advance_pools(
        self, pools: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Pooled | Failure]:
        if any(pool.shape[1] != WIDTH for pool in pools):  # it was begun on another device
            return super().advance_pools(pools, values, steps)
        outcomes = self._advance(pools, values, steps, WIDTH)
        return [
            outcome
            if isinstance(outcome, Failure)
            else Pooled.of(outcome.reshape(steps, -1, WIDTH))
            for outcome in outcomes
        ]

    def _advance(
        self, states: Sequence[Array], values: Sequence[Values], steps: int, lanes: int
    ) -> list[Outcome]:
        STEPS.note(len(states) * lanes * steps)
        at_once = self._threads if steps * self.stepper.rows * lanes > _WORTH_A_THREAD else 1
        outcomes: list[Outcome] = []
        for first in range(0, len(states), at_once):
            pairs = zip(states[first : first + at_once], values[first:], strict=False)
            tasks = [self._task(x, own, steps, lanes, n) for n, (x, own) in enumerate(pairs)]
            outcomes += side_by_side(tasks)
        return outcomes

    def _task(
        self, x: Array, values: Values, steps: int, lanes: int, thread: int
    ) -> Callable[[], Outcome]:
        """All that must be set up or compiled is done here, before another thread takes over."""
        try:
            with parameters_at(self.system, values):
                run = self.system.workspace(lanes, thread).plain_run(steps)
        except Exception as error:
            return partial(Failure.of, error)

        def task() -> Outcome:
            history = np.empty((steps, len(self.system.objectives) * lanes))
            try:
                with np.errstate(all="ignore"):
                    run(x.reshape(-1), history)
            except Exception as error:
                return Failure.of(error)
            return BLEW_UP if has_blown_up(x, history) else history

        return task
