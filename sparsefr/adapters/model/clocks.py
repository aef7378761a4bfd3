"""The time that a model keeps, and averaging over it where its steps are uneven."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError, UsageError
from sparsefr.statistics.uneven import over_time

_CLOCK = re.compile(
    r"_?(t|t_?(now|cur|current|sim)|((sim|simulation|cur|current|model|elapsed)_?)?[tT]ime"
    r"|clock|now|elapsed)"
)
WATCHED_STEPS = 8
_UNEVEN = 1e-3  # the relative spread of steps
_MOST_STEPS = 20  # for each one that was asked for

Reader = Callable[[], Any]


@dataclass
class Pace:
    """A model's mean step so far."""

    steps: int = 0
    time: float = 0.0

    def run(
        self, step: Callable[[], Any], sample: Callable[[], tuple[float, Array]], count: int
    ) -> Array:
        """The objectives over `count` equal intervals, each about a mean step long.

        A fixed number of steps would give the times of short steps too much weight.
        """
        samples = [sample()] if self.steps else []
        span = count * self.time / self.steps if self.steps >= count else None
        while len(samples) <= (_MOST_STEPS * count if span else count):
            step()
            samples.append(sample())
            if span and samples[-1][0] - samples[0][0] >= span:
                break
        times, values = map(np.array, zip(*samples, strict=True))
        if not np.isfinite(times).all():
            raise RunError("the model's clock gave NaN or infinity.")
        if (np.diff(times) < 0).any():
            raise UsageError("clock must return the model's time, which never goes back.")
        self.steps, self.time = self.steps + len(times) - 1, self.time + times[-1] - times[0]
        return over_time(times, values, count)


def is_named_as_time(name: object) -> bool:
    return isinstance(name, str) and bool(_CLOCK.fullmatch(name))


def clocks_of(model: Any) -> dict[str, Reader]:
    """The attributes that are named as the time, on the model or on one of its parts."""
    parts = {f"{name}.": part for name, part in _members(model) if hasattr(part, "__dict__")}
    return {
        prefix + name: partial(_read, owner, name)
        for prefix, owner in {"": model, **parts}.items()
        for name in (owner if isinstance(owner, Mapping) else dir(owner))
        if is_named_as_time(name)
    }


def _members(model: Any) -> Iterator[tuple[Any, Any]]:
    members = model if isinstance(model, Mapping) else getattr(model, "__dict__", {})
    return ((name, part) for name, part in members.items() if not callable(part))


def _read(owner: Any, name: str) -> float:
    with suppress(Exception):  # it is not known to be a number
        return float(owner[name] if isinstance(owner, Mapping) else getattr(owner, name))
    return np.nan


def require_even(name: str, times: Array) -> None:
    """`times` are those after some steps that follow each other."""
    steps = np.diff(times)
    allowed = _UNEVEN * steps.mean() + 3e-7 * np.abs(times).max()  # it may be in single precision
    if (steps > 0).all() and np.ptp(steps) > allowed:
        raise UsageError(
            f"The model's steps are uneven: its {name} grows by {steps.min():.3g} in one, and by "
            f"{steps.max():.3g} in another. To average over time, give from_model "
            f"clock=lambda model: model.{name}. If every step is to count alike, give clock=False."
        )
