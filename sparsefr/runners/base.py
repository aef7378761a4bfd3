"""The contract between a solver that can only run and the engine."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import OutOfMemory, ProgramFailed, SparsefrError, UsageError

Values = Mapping[str, Any]
_HUGE = 1e100


class Failure(NamedTuple):
    """Why an orbit could not be advanced."""

    cause: str  # in our own words, since it goes into results that are passed on
    message: str = ""  # of the exception, which may hold paths or passwords. It is never stored

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        """Any exception is a failure of the solver, unless it says that the system is malformed
        or the device full."""
        if isinstance(error, UsageError | OutOfMemory):
            raise error
        text = (str(error).splitlines() or [""])[0].removesuffix(".")
        if isinstance(error, ProgramFailed):
            return cls(error.cause.removesuffix("."), text)
        if isinstance(error, SparsefrError):
            return cls(text.partition(": ")[0], text)  # what follows may quote the solver
        return cls(kind := type(error).__name__, f"{kind}: {text}" if text else "")

    def __str__(self) -> str:
        return self.message or self.cause


BLEW_UP = Failure("the state or an objective grew to NaN or infinity")
Outcome = Array | Failure  # the (steps, K) objectives, if all went well


class Pooled(NamedTuple):
    """The objectives of a pool, which is several orbits at the same values of the parameters."""

    history: Array  # (steps, K): their mean over the orbits
    means: Array  # (K, orbits): their mean over the steps

    @classmethod
    def of(cls, objectives: Array) -> "Pooled":
        """From those of each orbit, as (steps, K, orbits)."""
        return cls(np.einsum("nkc->nk", objectives) / objectives.shape[2], objectives.mean(axis=0))

    @classmethod
    def joined(cls, parts: "Sequence[Pooled | Failure]") -> "Pooled | Failure":
        """From the parts of one pool, over the same steps. It fails if any of them does."""
        pooled = [part for part in parts if isinstance(part, Pooled)]
        if len(pooled) < len(parts):
            return next(part for part in parts if isinstance(part, Failure))
        means = np.hstack([part.means for part in pooled])
        total = np.sum([part.history * part.means.shape[1] for part in pooled], axis=0)
        return cls(total / means.shape[1], means)


def has_blown_up(*arrays: Array) -> bool:
    return not all(-_HUGE < a.min(initial=0.0) <= a.max(initial=0.0) < _HUGE for a in arrays)


class Runner(ABC):
    """Makes the runs that a user would make by hand, each at its own parameters.

    An orbit is held as an array, which is all that a checkpoint saves of it. That may be the
    solver's state, or the name of a restart. Every method is collective over the solver's ranks.
    """

    lanes = 1  # orbits that it advances side by side, each on cores of its own
    latest_failure: Failure | None = None  # in this job
    repeats_spin_up = False  # for each new orbit, since it cannot start from a state

    @abstractmethod
    def start(self, origin: Array, number: int) -> Array:
        """A new orbit from `origin`, or a pool from its columns. In chaos, orbits with different
        numbers must part ways."""

    @abstractmethod
    def advance(
        self, orbits: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Outcome]:
        """Advance each orbit in place, with its own values of the parameters.

        One orbit's failure must not disturb the others. It may leave that orbit's array spoilt.
        """

    def pool_size(self, most: int, pools: int) -> int:
        """How many orbits, up to `most`, should go into each of so many pools that run together.

        More than one gain only if they are cheaper side by side than in turn.
        """
        return 1

    def advance_pools(
        self, pools: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Pooled | Failure]:
        """As `advance`, for pools of one size. Each is an array with a column for each orbit."""
        found = []
        for pool, own in zip(pools, values, strict=True):
            orbits = [column.copy() for column in pool.T]
            outcomes = self.advance(orbits, [own] * len(orbits), steps)
            pool[...] = np.transpose(orbits)
            parts = [o if isinstance(o, Failure) else Pooled.of(o[:, :, None]) for o in outcomes]
            found.append(Pooled.joined(parts))
        return found

    def twin(self, origin: Array) -> Array:
        """Like `start`, but with no nudge, so that two brief runs differ only by parameters."""
        return origin.copy()

    def is_on_its_way(self, orbit: Array, values: Values) -> bool:
        """Whether a part of its state still has far to go, as `statistics/trends.py` describes. If
        the solver hides its state, the orbit must be ended after this."""
        return False

    def can_resume(self, orbit: Array, values: Values) -> bool:
        """Whether an orbit from a checkpoint can go on. Otherwise a new one takes its place."""
        return True

    def release(self, orbit: Array) -> None:  # noqa: B027
        """This orbit will not be advanced again, so whatever it names may go."""
