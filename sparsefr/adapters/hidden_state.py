"""Telling a step that keeps a state of its own from one that is noisy, or that rounds.

The engine takes its orbits in turn through the one function, so they would share such a state.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError

Step = Callable[[Array], Array]
_REPEATS = 24
_FELT = 1e-9  # a relative change that is more than round-off
_PUSHES = 1e-2, 1e-3


class Repeats:
    """Calls the step again and again from the same state."""

    def __init__(self, step: Step, x: Array, scale: Array) -> None:
        self._step, self._x, self._scale = step, x, scale
        ends = np.array([self._end() for _ in range(_REPEATS)])
        self._last, series = ends[-1], ends[:, np.ptp(ends, axis=0).argmax()]
        is_changing = np.ptp(series[1:]) > _FELT  # the first call may set things up
        if is_changing and is_orderly(series[1:]):
            raise _refusal(
                "what it returns for one state changes from call to call, smoothly or "
                "in a cycle, as it does with a calendar"
            )
        self._is_noisy = bool(is_changing and np.ptp(series[_REPEATS // 2 :]) > _FELT)
        if not self._is_noisy and self._remembers():
            raise _refusal(
                "what it returns depends on the state that it was given before, as it "
                "does with an old time level"
            )

    def _end(self) -> Array:
        return self._step(self._x) / self._scale

    def _remembers(self) -> bool:
        """Whether a step from another state changes the next result in proportion.

        A memory does that, and the error of an iterative solver does not.
        """
        gaps, push = [], np.random.default_rng(0).uniform(0.5, 1, len(self._x))
        with suppress(Exception):  # the solver may not take such a state
            for size in _PUSHES:
                self._step(self._x + size * push * self._x * (self._x != np.rint(self._x)))
                gaps.append((self._end() - self._last) / size)
                self._last = self._end()
            largest = np.abs(gaps[0]).max()
            return bool(largest > 1e-4 and np.abs(gaps[0] - gaps[1]).max() < 0.2 * largest)
        return False

    def require_unchanged(self) -> None:
        """Repeat the first step. A slow calendar changes every result, and a rare kick one."""
        has_changed = False
        with suppress(Exception):  # the orbits will meet the failure too, and report it
            gap = 0.0 if self._is_noisy else np.abs((end := self._end()) - self._last).max()
            if gap > 1e-4:
                has_changed = all(np.abs(self._end() - end).max() < gap / 10 for _ in range(8))
        if has_changed:
            raise _refusal("what it returns for one state has changed since the run began")


def is_orderly(series: Array) -> bool:
    """Whether a series is smooth or cyclic. Noise of any colour grows when it is differenced."""
    first, third = (np.abs(np.diff(series, n)).mean() for n in (1, 3))
    cycles = [np.abs(series[n:] - series[:-n]).max() for n in range(2, len(series) // 3)]
    return bool(third < 0.7 * first or min(cycles) < 1e-6 * np.ptp(series))


def _refusal(symptom: str) -> UsageError:
    return UsageError(
        f"step keeps a state of its own: {symptom}. The orbits of a run would share that state, "
        "and the answer would be wrong. Couple the solver with sparsefr.adapters.from_model, which "
        "makes a model for each orbit. If all that it keeps is the time, take step(x, p, t)."
    )
