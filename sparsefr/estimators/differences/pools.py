"""How many orbits to run at each value of the parameters, and where they start.

Orbits at one value are pooled: their objectives are averaged at each step, and that average is
read like one orbit with less noise. This pays only where they part ways, as in chaos. It is safe
only if each is still long beside the time that the whole state takes to settle, since a slow
variable may not show in the objectives of short orbits at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.components import Field
from sparsefr.estimators.differences import slowness
from sparsefr.runners.base import Failure, Runner, Values

SETTLING_TIMES = 50  # that the orbits at a range's ends must last
_WIDENING = 2 / 3  # the power of the budget with which pools grow. Their length takes the rest
_FIRST_PIECE = 32  # steps
_APART = 0.7  # of an objective's spread. Independent orbits are 1.4 apart
_PARTING = 1e-6  # of an entry's size, which is a thousand times the nudge


class Crowd(NamedTuple):
    """Independent states on the attractor, from which every pool starts."""

    states: Array | None = None  # (m, orbits in a pool), or None if orbits run singly
    settling: int = 0  # the steps that orbits take to forget their start
    steps: int = 0  # that it took to make


@dataclass
class Gathering:
    """The trials that lead to a crowd. Each gives up once no pool could be afforded."""

    runner: Runner
    origin: Array
    is_watched: Any  # the rows that must settle
    fields: Sequence[Field]
    length: float  # that the budget gives to a single orbit at a range's end
    at_once: int  # pools that run together
    steps: int = 0  # that were spent

    def crowd(self, spread: Array, spinup: int, ends: Sequence[Values]) -> Crowd:
        """`ends` are parameters on both sides of the centre."""
        parting = self._parting_time(spread, spinup)
        settling = parting and self._settling_time(max(parting, spinup), ends)
        if settling:
            copies = np.repeat(self.origin[:, None], self._size(settling), axis=1)
            states = self.runner.start(copies, -3)
            have_run = self._advance_pools([states], parting + settling)
            if have_run and self._all_part(states, parting):
                return Crowd(states, settling, self.steps)
        return Crowd(steps=self.steps)

    def _advance_pools(self, pools: list[Array], steps: int) -> bool:
        self.steps += len(pools) * pools[0].shape[1] * steps
        outcomes = self.runner.advance_pools(pools, [{}] * len(pools), steps)
        return not any(isinstance(outcome, Failure) for outcome in outcomes)

    def _all_part(self, states: Array, parting: int) -> bool:
        """Whether each copy still leaves its twin. Chaos may only have led the way to a cycle."""
        twins = self.runner.start(states, -4)
        if not self._advance_pools([states, twins], 2 * parting):
            return False
        gaps, sizes = (np.abs(each[self.is_watched]) for each in (states - twins, states))
        return bool((gaps > _PARTING * sizes.max(axis=1, keepdims=True)).any(axis=0).all())

    def _size(self, settling: int) -> int:
        most = (self.length / (SETTLING_TIMES * settling)) ** _WIDENING
        return self.runner.pool_size(int(most), self.at_once)

    def _two_orbits(self) -> list[Array]:
        return [self.runner.start(self.origin, -number) for number in (1, 2)]

    def _advance(self, orbits: list[Array], values: Sequence[Values], steps: int) -> list[Array]:
        """The objectives of those that did not fail."""
        self.steps += len(orbits) * steps
        return [o for o in self.runner.advance(orbits, values, steps) if not isinstance(o, Failure)]

    def _parting_time(self, spread: Array, spinup: int) -> int:
        """The steps until two nudged orbits differ in an objective by most of its spread, or 0."""
        twins, steps, piece = self._two_orbits(), 0, _FIRST_PIECE
        while spread.any() and self._size(max(steps + piece, spinup)) > 1:
            if len(histories := self._advance(twins, [{}, {}], piece)) < 2:
                break
            steps += piece
            gap = np.sqrt(np.mean((histories[0] - histories[1]) ** 2, axis=0))
            if (gap > _APART * spread)[spread > 0].any():
                return steps
            piece = max(steps // 4, _FIRST_PIECE)
        return 0

    def _settling_time(self, steps: int, ends: Sequence[Values]) -> int:
        """Double `steps` until nothing in the state varies slowly over that time, or return 0.

        The parameters are moved, since a slow variable may be at rest until they are.
        """
        orbits, parts = self._two_orbits(), slowness.parts_of(self.fields, self.is_watched)
        while self._size(steps) > 1:
            samples = slowness.Samples(np.array(orbits), self.is_watched, parts)
            for _ in range(slowness.SAMPLES):
                if len(self._advance(orbits, ends, -(-2 * steps // slowness.SAMPLES))) < 2:
                    return 0
                samples.add(np.array(orbits))
            if not (samples.has_slow_entry() or samples.has_slow_combination()):
                return steps
            steps *= 2
        return 0
