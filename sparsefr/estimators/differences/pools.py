"""How many orbits to run at each value of the parameters, and where they start.

Orbits at one value are pooled: their objectives are averaged at each step, and that average is
read like one orbit with less noise. This pays only where they part ways, as in chaos, and only if
each is still long beside the time that it takes to settle.
"""

from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences.design import ROLES
from sparsefr.orbit.spinup import Start
from sparsefr.runners.base import Failure, Runner

SETTLING_TIMES = 50  # that the orbits at a range's ends must last
_FIRST_PIECE = 32  # steps
_APART = 0.7  # of an objective's spread. Independent orbits are 1.4 apart


class Crowd(NamedTuple):
    """Independent states on the attractor, from which every pool starts."""

    states: Array | None = None  # (m, orbits in a pool), or None if orbits run singly
    settling: int = 0  # the steps that orbits take to forget their start
    steps: int = 0  # that it took to make


def crowd_for(runner: Runner, start: Start, budget: int, pools: int, at_once: int) -> Crowd:
    """The budget is for so many `pools` at the ranges' ends, of which some run `at_once`."""

    def size(settling: int) -> int:
        longest = ROLES[0] * budget / pools
        return runner.pool_size(
            int(longest / (SETTLING_TIMES * max(settling, start.steps))), at_once
        )

    twins, steps, piece = [runner.start(start.x, -number) for number in (1, 2)], 0, _FIRST_PIECE
    while start.spread.any() and size(steps + piece) > 1:
        one, other = runner.advance(twins, [{}, {}], piece)
        steps += piece
        if isinstance(one, Failure) or isinstance(other, Failure):
            break
        if (np.sqrt(((one - other) ** 2).mean(axis=0)) > _APART * start.spread)[
            start.spread > 0
        ].any():
            return _gathered(runner, start, size(steps), steps)
        piece = max(steps // 4, _FIRST_PIECE)
    return Crowd(steps=2 * steps)


def _gathered(runner: Runner, start: Start, size: int, parting: int) -> Crowd:
    states = runner.start(np.repeat(start.x[:, None], size, axis=1), -3)
    (outcome,) = runner.advance_pools([states], [{}], 2 * parting)
    steps = 2 * parting * (size + 1)
    if isinstance(outcome, Failure):
        return Crowd(steps=steps)
    return Crowd(states, max(parting, start.steps), steps)
