"""A runner whose solver takes many orbits in one call."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import OutOfMemory
from sparsefr.parallel.timing import STEPS
from sparsefr.runners.base import BLEW_UP, Failure, Outcome, Pooled, Values, has_blown_up
from sparsefr.runners.systems import SystemRunner
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System

_LARGEST_POOL = 2048


class BatchRunner(SystemRunner):
    """It takes `batch` orbits at once, and fewer from the time when that many do not fit."""

    def __init__(self, system: System, stepper: Stepper, batch: int) -> None:
        super().__init__(system, stepper)
        self.batch = batch

    @abstractmethod
    def run_batch(
        self, x: Array, values: Sequence[Values], steps: int
    ) -> tuple[Array, list[Pooled]]:
        """The ends of these pools, and their objectives. x is (pools, m, orbits), and is kept."""

    def pool_size(self, most: int, pools: int) -> int:
        return _power_of_two(min(most, self.batch // pools, _LARGEST_POOL))

    def advance(
        self, orbits: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Outcome]:
        outcomes = self.advance_pools([x[:, None] for x in orbits], values, steps)
        return [each if isinstance(each, Failure) else each.history for each in outcomes]

    def advance_pools(
        self, pools: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Pooled | Failure]:
        orbits = len(pools) * pools[0].shape[1]
        if orbits > self.batch:
            return self._in_halves(pools, values, steps)
        STEPS.note(orbits * steps)
        try:
            ends, found = self.run_batch(np.array(pools), values, steps)
        except OutOfMemory:
            if orbits == 1:
                raise
            self.batch = -(-orbits // 2)
            return self._in_halves(pools, values, steps)
        except Exception as error:  # taking the pools apart shows whose it is
            return [Failure.of(error)] if len(pools) == 1 else self._in_halves(pools, values, steps)
        for pool, end in zip(pools, ends, strict=True):
            pool[...] = end
        pairs = zip(pools, found, strict=True)
        return [BLEW_UP if has_blown_up(pool, *pooled) else pooled for pool, pooled in pairs]

    def _in_halves(
        self, pools: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Pooled | Failure]:
        if len(pools) == 1:
            halves = np.array_split(pools[0], 2, axis=1)
            return [Pooled.joined([self.advance_pools([x], values, steps)[0] for x in halves])]
        half = len(pools) // 2
        first = self.advance_pools(pools[:half], values[:half], steps)
        return first + self.advance_pools(pools[half:], values[half:], steps)


def _power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1
