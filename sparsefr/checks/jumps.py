"""Finding a jump in an objective or in the step. A tangent cannot see one, yet it moves means."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.differencing import trying
from sparsefr.checks.scouting import follow, spread_of
from sparsefr.stepping.stepper import Stepper

_HARMLESS = 1e-3  # a jump, as a share of the objective's spread
_CANDIDATES, _ZOOMS = 3, 9
_CUTS = np.array([0.0, 0.21, 0.48, 0.71, 1.0])  # uneven, so that a staircase differs between them
_TYPICAL, _WATCHED, _KEPT_NUMBERS = 6, 4, 1 << 20
_FURTHER = 0.25  # than an objective's extremes, as a share of their distance
_TELLING, _TINY = 0.02, 1e-5  # shares of the change over a range of a parameter, and of that range
_ABRUPT = 100.0  # the growth of a gap in one step, which no chaos gives


class Jump(NamedTuple):
    low: float
    high: float
    entry: int  # of the function's values, that jumps most


def jumping_objective(stepper: Stepper, x: Array, steps: int, points: int) -> str | None:
    """Look at the objectives after a step, from so many starts on straight lines between states.

    The states come from the next `steps` steps. A line between an objective's extremes crosses any
    threshold that the orbit does. It goes on a little, to where a longer orbit may. Collective.
    """
    states, extremes, spread = _landmarks(stepper, x, steps)
    if not spread.any():
        return None
    weights = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
    segment = stepper.segment(x.copy(), 1)

    def along(a: Array, b: Array, t: float) -> Array:
        segment.x[:] = a + t * np.where(stepper.counters.rows, 0.0, b - a)
        stepper.advance(segment, 0)
        return weights * segment.objectives[0]

    typical, few = [*zip(states[:-1:2], states[1::2], strict=True)], max(points // 4, 8)
    others = typical[: max(points // 64 - len(extremes), 0)]
    both_ways = [pair for a, b in extremes for pair in ((a, b), (b, a))]
    # A line keeps the time of its start, and a forcing may be what makes an extreme.
    whole = both_ways if stepper.abilities.is_driven else extremes
    lines = [(pair, np.linspace(0, 1, points + 1)) for pair in whole]
    lines += [(pair, np.linspace(0, 1, few + 1)) for pair in others]
    further = np.linspace(1, 1 + _FURTHER, few // 2 + 1)
    lines += [(pair, further) for pair in both_ways]
    for pair, places in lines:
        with trying(stepper, {}):  # a straight line can leave the states that the solver takes
            if jump := _jump_among(partial(along, *pair), places):
                return str(stepper.system.objectives[jump.entry])
    return None


def goes_further(objectives: Array, searched: int) -> bool:
    """Whether an orbit has gone beyond where the search over its first steps looked."""
    low, high = objectives[:searched].min(axis=0), objectives[:searched].max(axis=0)
    margin = _FURTHER / 2 * (high - low) + 1e-9 * np.abs(high)
    is_beyond = (objectives.min(axis=0) < low - margin) | (objectives.max(axis=0) > high + margin)
    return bool(is_beyond.any())


def jumps_between(
    run: Callable[[float], Array], near: float, far: float, view: Callable[[Array], Array]
) -> bool:
    """Whether the (steps, K) objectives of a brief run jump, as a parameter goes from one shift to
    another. It is sought in a `view` of them. A bifurcation is no jump: it takes time to show."""
    run = cache(run)
    first, last = run(near), run(far)
    sizes = np.abs(last - first).mean(axis=0) + 1e-6 * np.abs(first).max(axis=0) + 1e-100
    tiny = _TINY * (far - near)
    change = (run(near + tiny) - first) / sizes
    if not np.abs(change).max() < _TELLING:  # noise, or chaos
        return False

    def off_the_tangent(shift: float) -> Array:
        return view(run(shift) / sizes - change * (shift - near) / tiny)

    if not (found := closed_in(off_the_tangent, near, far, _TELLING)):
        return False
    gaps = (np.abs(run(found.high) - run(found.low)) / sizes).max(axis=1)
    before = np.maximum.accumulate(np.append(abs((found.high - found.low) / (far - near)), gaps))
    return bool((gaps > _ABRUPT * before[:-1]).any())


def _jump_among(function: Callable[[float], Array], places: Array) -> Jump | None:
    values = np.array([function(t) for t in places])
    # A jump stands out in the fourth differences of the changes, whatever the slope.
    changes = np.pad(np.diff(values, axis=0), ((2, 2), (0, 0)), "reflect")
    surprise = np.abs(np.diff(changes, 4, axis=0)).max(axis=1)
    suspects = [i for i in np.argsort(-surprise)[:_CANDIDATES] if surprise[i] > _HARMLESS]
    jumps = (closed_in(function, places[i], places[i + 1], _HARMLESS) for i in suspects)
    return next(filter(None, jumps), None)


def closed_in(
    function: Callable[[float], Array], low: float, high: float, least: float
) -> Jump | None:
    """Close in on the part that is least like the others. Only a jump keeps its size."""
    function, widths = cache(function), np.diff(_CUTS)[:, None]
    for _ in range(_ZOOMS):
        cuts = (1 - _CUTS) * low + _CUTS * high
        changes = np.diff([function(t) for t in cuts], axis=0)
        excess = np.abs(changes - widths * np.median(changes / widths, axis=0))
        if not excess.max() > least:
            return None
        # Among stairs, a part that has none stands out too.
        part, entry = np.unravel_index(np.minimum(excess, abs(changes)).argmax(), excess.shape)
        low, high = cuts[part], cuts[part + 1]
    return Jump(low, high, int(entry))


def _landmarks(
    stepper: Stepper, x: Array, steps: int
) -> tuple[list[Array], list[tuple[Array, Array]], Array]:
    """A few typical states, those that lead to some objectives' extremes, and their spreads."""
    fitting = max(_KEPT_NUMBERS // (_TYPICAL * stepper.total_rows), 1)
    count = _TYPICAL * min(fitting, steps // 400 + 1)
    length = -(-steps // count)
    states, objectives = follow(stepper, x, count, length)

    def state_before(step: Any) -> Array:
        stretch, more = divmod(int(step), length)
        single = stepper.segment(states[stretch].copy(), 1)
        for _ in range(more):  # a compiled solver may have to compile again for each length
            stepper.advance(single, 0)
        return single.x

    # A jump leaves a gap among an objective's values, so those with the widest are watched.
    spread = spread_of(objectives)
    varying = np.flatnonzero(spread)
    gaps = [np.diff(np.sort(objectives[:, k])).max() / spread[k] for k in varying]
    watched = objectives.T[varying[np.argsort(gaps)[::-1][:_WATCHED]]]
    extremes = [(state_before(each.argmin()), state_before(each.argmax())) for each in watched]
    return states[:: count // _TYPICAL], extremes, spread
