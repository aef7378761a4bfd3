"""The time that a driven solver's functions are given."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Function = Callable[..., Any]


class Clock:
    """It counts steps, so that the time gathers no round-off."""

    def __init__(self, dt: float | None, start: float = 0.0) -> None:
        self.dt, self._start = dt, start
        self.step: Any = 0
        self.is_read = False  # by some function of the solver
        self.told: float | None = None  # by a solver that keeps its own time

    @property
    def time(self) -> Any:
        if self.told is not None:
            return self.told
        return self.step if self.dt is None else self._start + self.step * self.dt

    @contextmanager
    def ahead(self, steps: Any = 0) -> Iterator[None]:
        """Afterwards it is put back, wherever the body has left it."""
        before, self.step = self.step, self.step + steps
        try:
            yield
        finally:
            self.step = before

    def given_to(self, function: Function) -> Function:
        """A function of (x, p, t, ...) as one of (x, p, ...)."""
        self.is_read = True
        return lambda x, p, *rest: function(x, p, self.time, *rest)

    def moved_by(self, step: Function) -> Function:
        def step_and_tick(x: Any, p: Any) -> Any:
            x, self.step = step(x, p), self.step + 1
            return x

        return step_and_tick
