"""Looking beyond the end of an orbit, at what is still on the move there.

A clock, or a wall that warms up over millions of steps, need not show in the objectives of the run
at all. So such entries of the state are set far ahead, to see whether the objectives mind. Many do
not: a distance travelled has no effect, and a tide only comes round again.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.runners.base import Failure, Runner, Values
from sparsefr.stepping.stepper import Stepper

_STRETCHES, _STRETCH = 4, 1 / 128  # over which a drift must keep its pace; of the orbit's length
_PACE = 0.25, 2.0  # over the mean pace of the whole orbit
_BRIEF, _LEAST = 1 / 512, 16  # a run from another time: of the orbit's length, and in steps
_WITHIN, _BEYOND = 24, 16  # such runs
_ODD, _FEWEST_ODD = 0.3, 3  # of the latter, that must stand out
_NEAREST, _FURTHEST = 30.0, 1e6  # times the orbit's length, for which a drift is carried on
_LAST_STEP = 1e9  # that a clock is set to, unless the orbit is very long


@dataclass
class Future:
    """For an orbit that went from `start` to `end` in `length` steps. Collective."""

    runner: Runner
    stepper: Stepper
    values: Values
    start: Array
    end: Array
    length: int
    steps: int = 0  # that were spent

    def _run(self, x: Array, steps: int) -> Array | None:
        self.steps += steps
        (outcome,) = self.runner.advance([x], [self.values], steps)
        return None if isinstance(outcome, Failure) else outcome

    def differs(self, covered: int, swings: Array) -> bool:
        """Whether later objectives are unlike any within the `covered` steps."""
        counters = self.stepper.counters
        is_counting = counters.rows & ~counters.keys & (self.end != self.start)
        is_drifting = self._drifting() & ~counters.rows
        if not self.stepper.group.any(is_counting | is_drifting):
            return False
        known, rng = max(covered / self.length, 1.0), np.random.default_rng(self.length)
        last = max(_NEAREST * known, _LAST_STEP / self.length)

        def means(of_counts: Array, of_drifts: Array) -> Array:
            found = []
            for count, drift in zip(of_counts - 1, of_drifts - 1, strict=True):
                way = self.end - self.start
                x = self.end + is_counting * np.rint(count * way) + is_drifting * drift * way
                history = self._run(x, max(int(_BRIEF * self.length), _LEAST))
                found += [] if history is None else [history[len(history) // 2 :].mean(axis=0)]
            return np.reshape(found, (-1, len(swings)))

        shares = 0.25 + 0.75 * (np.arange(_WITHIN) + rng.random(_WITHIN)) / _WITHIN
        powers = (np.arange(_BEYOND) + rng.random(_BEYOND)) / _BEYOND
        if not len(within := means(known * shares, shares)):
            return False
        beyond = means(
            known * (last / known) ** powers, _NEAREST * (_FURTHEST / _NEAREST) ** powers
        )
        middle, width = np.mean([within.min(axis=0), within.max(axis=0)], 0), np.ptp(within, axis=0)
        is_odd = np.abs(beyond - middle) > width + 1e-2 * swings + 1e-4 * np.abs(middle) + 1e-100
        return bool((is_odd.sum(axis=0) >= max(_ODD * len(beyond), _FEWEST_ODD)).any())

    def _drifting(self) -> Any:
        """The entries that still move at about the pace that they have had all along."""
        steps, x = max(int(_STRETCH * self.length), 2), self.end.copy()
        way = self.end - self.start
        is_drifting = np.abs(way) > 1e-9 * np.abs(x) + 1e-100
        for _ in range(_STRETCHES):
            before = x.copy()
            if not self.stepper.group.any(is_drifting) or self._run(x, steps) is None:
                return np.zeros(len(x), bool)
            pace = (x - before) * self.length / steps / np.where(is_drifting, way, 1.0)
            is_drifting &= (_PACE[0] < pace) & (pace < _PACE[1])
        return is_drifting
