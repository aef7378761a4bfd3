"""Reading a bundle's orbits over one range: their averages, their curves, and any doubts."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from itertools import compress, product
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences import averages
from sparsefr.estimators.differences.curve import Curve, Points, Prior, fit
from sparsefr.estimators.differences.state import Bundle, Orbit, Span

_FURTHEST = 2.05  # times the range; orbits beyond may be in another regime
_AT_AN_END = 0.9
_FLAT = 1e-8  # of an average
_BEAT = 1e-3  # of the response: a slow swing that a cycle makes, by beating with the blocks
_CONTRADICTS = 8.0  # of one orbit's own errors, which a short one may understate


class Doubt(Enum):
    """Why a slope cannot be trusted. Those of length come first, since they can feign the rest."""

    SHORT = auto()
    LATER = auto()
    RARE_EVENTS = auto()
    DRIFT = auto()
    MEMORY = auto()
    SLOW_EXPONENT = auto()
    TOOTH = auto()
    ROUGH = auto()
    KINK = auto()
    SUSPECT = auto()
    UNREAD = auto()


# The factor on the variances of orbits that are too short. Such an orbit is worth about one sample,
# and a drift may go on for as far again as it has come.
_UNSURE: dict[Doubt | None, float] = {Doubt.RARE_EVENTS: 10, Doubt.MEMORY: 10, Doubt.DRIFT: 100}


def readable(orbits: Sequence[Orbit]) -> list[Orbit]:
    return [orbit for orbit in orbits if orbit.length >= averages.SHORTEST]


def _counted_once(orbits: Sequence[Orbit]) -> list[Orbit]:
    """Leave out orbits that repeat another, as they do if the solver seeds its own noise."""
    kept: dict[float, list[int]] = {}
    for i in sorted(range(len(orbits)), key=lambda i: -orbits[i].length):
        here = kept.setdefault(orbits[i].shift, [])
        here += [] if any(orbits[i].repeats(orbits[j]) for j in here) else [i]
    return [orbits[i] for i in sorted(i for here in kept.values() for i in here)]


def has_both_ends(bundle: Bundle, orbits: Sequence[Orbit], span: Span) -> bool:
    seen = {(orbit.line, orbit.shift) for orbit in readable(orbits)}
    ends = product(range(len(bundle.directions)), filter(None, span))  # the centre is on every line
    return span[0] < span[1] and seen.issuperset(ends)


@dataclass
class Reading:
    """`swings` is how much each objective varies in time. The range must have both its ends."""

    bundle: Bundle
    every_orbit: Sequence[Orbit]
    span: Span
    swings: Array

    def __post_init__(self) -> None:
        near = _counted_once([*filter(self.is_near, readable(self.every_orbit))])
        slack = 1 - _AT_AN_END
        ends = [o for o in near if any(abs(o.shift - e) <= slack * abs(e) for e in self.span)]
        longest = max((o for o in ends if o.shift), key=lambda orbit: orbit.length).length
        self.ends = [orbit for orbit in ends if orbit.length == longest]
        self.transient, self.has_settled = averages.transient_of(self.ends, self.swings)
        self.has_transient = self.transient > longest // 32
        self.orbits, own = near, averages.averages_of(near, self.transient)
        # What varies in an orbit that is still settling is no measure of the noise.
        is_early = np.array([o.length < 1.5 * self.transient * self.has_transient for o in near])
        self.own = own._replace(is_regular=own.is_regular | is_early)
        is_long = own.steps >= own.steps[~is_early].max() / 2
        self.is_regular = bool(self.own.is_regular[is_long].all())
        noise = own if self.is_regular else averages.with_shared_noise(self.own)
        variance = noise.variance.copy()
        if rows := np.flatnonzero(is_early | self.is_regular).tolist():
            course = averages.course_variances([near[i] for i in rows], self.ends, self.transient)
            variance[rows] = np.maximum(variance[rows], course)
        self.doubt_of_length = self._doubt_of_length() if len(near) > 3 else Doubt.SHORT
        self.averages = self.own._replace(variance=variance * _UNSURE.get(self.doubt_of_length, 1))
        self.steps_averaged = longest - self.transient

    def is_near(self, orbit: Orbit) -> bool:
        room = self.bundle.room
        low, high = np.clip(_FURTHEST * np.array(self.span), room[0], room[1])
        return bool(low <= orbit.shift <= high)

    @property
    def has_window(self) -> bool:
        """Whether an orbit is periodic, and has next to no noise, among chaotic ones."""
        noise = self.own.variance * self.own.steps[:, None]
        is_quiet = (noise < 1e-3 * averages.noise_per_step(self.own)).all(axis=1)
        return bool((is_quiet & self.own.is_regular).any()) and not self.is_regular

    @cached_property
    def is_flat(self) -> Any:
        """For each objective, whether only the solver's last digits have changed over any range."""
        means = averages.averages_of(readable(self.every_orbit), self.transient).mean
        return np.ptp(means, axis=0) <= _FLAT * np.abs(means).max(axis=0)

    def swings_differ(self) -> bool:
        """Whether the parameter changes how much an objective varies, even if not its average."""
        variances = np.array([orbit.hats().var(axis=0) for orbit in self.ends])
        return bool((variances.max(axis=0) > 2 * variances.min(axis=0)).any())

    def least_length(self) -> int:
        """The steps that a new orbit needs: two transients, and enough to tell a cycle."""
        has_transient = self.has_transient and self.doubt_of_length in (None, Doubt.DRIFT)
        lengths = self.own.steps // [orbit.copies for orbit in self.orbits]
        unresolved = lengths[~self.own.is_regular].max(initial=0) * self.is_regular
        return int(min(2 * max(self.transient * has_transient, unresolved), self.ends[0].length))

    def points(self, objective: int) -> Points:
        lines = np.array([o.line for o in self.orbits])
        shifts = np.array([o.shift for o in self.orbits])
        mean, variance = self.averages.mean[:, objective], self.averages.variance[:, objective]
        return Points(lines, shifts, mean, variance)

    def curve(self, objective: int, signs_of_roughness: int = 0) -> Curve:
        points = self.points(objective)
        unit = max(points.shift, key=abs)
        bend, signs_of_kink = self.bundle.bends.get(str(objective), (0.0, 0))
        signs = int(signs_of_kink), signs_of_roughness
        return fit(points, Prior(unit, self.bundle.pivot, bend, *signs, len(self.swings)))

    def _doubt_of_length(self) -> Doubt | None:
        is_long = self.own.steps >= self.own.steps.max() / 8
        noisy = [*compress(self.orbits, is_long & ~self.own.is_regular)]
        is_noisy = bool(noisy) and not self.is_regular
        means = self.own.mean
        negligible = averages.negligible_beside(self.swings + np.ptp(means, axis=0), means[0])
        if is_noisy and averages.has_rare_events(noisy, self.transient, negligible):
            return Doubt.RARE_EVENTS
        if not self.has_settled:
            return Doubt.DRIFT
        tests = averages.has_long_memory, averages.have_parted
        small = negligible + _BEAT * np.ptp(means, axis=0)
        if is_noisy and any(test(self.ends, self.transient, small) for test in tests):
            return Doubt.MEMORY
        return None

    def secants(self) -> Array:
        """(2, K, lines): the slope between the range's two ends, and its error. No model enters."""
        shape = (2, len(self.swings), len(self.bundle.directions))
        sums, weights = np.zeros(shape), np.zeros(shape)
        for orbit, mean, variance in zip(self.orbits, *self.averages[:2], strict=True):
            if orbit.shift in self.span:  # the centre lies on every line
                of_line = [orbit.line] if orbit.shift else ...
                place = (self.span.index(orbit.shift), slice(None), of_line)
                weight = 1 / (variance[:, None] + 1e-200)
                sums[place[0]][place[1:]] += weight * mean[:, None]
                weights[place[0]][place[1:]] += weight
        with np.errstate(all="ignore"):
            low, high = sums / weights
            return np.array([high - low, np.sqrt((1 / weights).sum(axis=0))]) / np.ptp(self.span)

    def misses_the_centre(self, objective: int, curve: Curve) -> bool:
        """Whether the curve contradicts what was measured at the parameters' own values.

        It does if the range steps over a feature, beyond which the noise is quite another.
        """
        means, variances = self.own.mean[:, objective], self.own.variance[:, objective]
        is_centre = np.array([not orbit.shift for orbit in self.orbits]) & ~self.own.is_regular
        allowed = _CONTRADICTS * np.sqrt(variances) + 0.02 * np.ptp(means)
        is_off = np.abs(means - curve.level) > allowed
        return bool(is_centre.any() and is_off[is_centre].all())

    def is_on_a_tooth(self, objective: int, curve: Curve) -> bool:
        """Whether the range is one tooth of a sawtooth, or one stair of a rounded average.

        A smooth curve leaves its tangent gradually. A tooth keeps to it and then jumps off, on
        both sides, and long before the ends of the widest range.
        """
        orbits = [orbit for orbit in readable(self.every_orbit) if orbit.shift]
        shifts = np.array([orbit.shift for orbit in orbits])
        seen = averages.averages_of(orbits, self.transient)
        slopes = curve.slope[[orbit.line for orbit in orbits]]
        off = np.abs((seen.mean[:, objective] - curve.level) / shifts - slopes)
        noise = 3 * np.hypot(np.sqrt(seen.variance[:, objective]), curve.level_error) / abs(shifts)

        scale = max(abs(slopes).max(), off[abs(shifts).argmax()])

        def jumps(side: int) -> bool:
            outwards = np.argsort(side * shifts)
            outwards = outwards[((side * shifts > 0) & (noise < 0.1 * scale))[outwards]]
            on, beyond = outwards[:-1], outwards[1:]
            gradual = (off + noise)[on] * (shifts[beyond] / shifts[on]) ** 2 + noise[beyond]
            is_near = 8 * abs(shifts[beyond]) < abs(shifts).max()
            return bool((is_near & (off[beyond] > 4 * gradual + 0.05 * scale)).any())

        return jumps(-1) and jumps(1)
