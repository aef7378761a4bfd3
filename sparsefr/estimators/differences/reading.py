"""Reading a bundle's orbits over one range: their averages, their curves, and any doubts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from itertools import compress, product
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences import averages
from sparsefr.estimators.differences.curve import Curve, Points, fit
from sparsefr.estimators.differences.shapes import Prior
from sparsefr.estimators.differences.state import Bundle, Orbit, Span

_FURTHEST = 2.05  # times the range; orbits beyond may be in another regime
COMPARED = 8  # orbits, or runs, that another is compared with for repeats
_AT_AN_END = 0.9
_SHORTEST_NOISY = 256  # steps, that the tests of length need
_FLAT = 1e-8  # of an average
_SILENT = 1e-5  # of the response: the last of a transient, or the jitter of an iterative solver
_BEAT = 1e-3  # of the response: a slow swing that a cycle makes, by beating with the blocks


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
        here += [] if any(orbits[i].repeats(orbits[j]) for j in here[:COMPARED]) else [i]
    return [orbits[i] for i in sorted(i for here in kept.values() for i in here)]


def has_both_ends(bundle: Bundle, orbits: Sequence[Orbit], span: Span) -> bool:
    seen = {(orbit.line, orbit.shift) for orbit in readable(orbits)}
    ends = product(range(len(bundle.directions)), filter(None, span))  # the centre is on every line
    return span[0] < span[1] and seen.issuperset(ends)


def whole_spans(bundle: Bundle, orbits: Sequence[Orbit]) -> list[Span]:
    """The ranges that have orbits at both ends, cut back to where the solver still runs."""
    low, high = bundle.room
    allowed = [0.0, *(o.shift for o in readable(orbits) if low <= o.shift <= high)]
    spans = [
        [a if a >= low else min(allowed), b if b <= high else max(allowed)] for a, b in bundle.spans
    ]
    latest = [span for i, span in enumerate(spans) if span not in spans[i + 1 :]]
    return [span for span in latest if has_both_ends(bundle, orbits, span)]


@dataclass
class Reading:
    """`swings` is how much each objective varies in time. The range must have both its ends."""

    bundle: Bundle
    every_orbit: Sequence[Orbit]
    span: Span
    swings: Array
    others: dict[tuple[float, ...], "Reading"] = field(default_factory=dict)  # of these orbits

    def __post_init__(self) -> None:
        self.others[*self.span], self._curves = self, dict[tuple[int, Prior], Curve]()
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
        is_long = own.steps >= averages.usual_length(own.steps[~is_early]) / 3
        is_silent = (np.sqrt(own.variance) <= _SILENT * np.ptp(own.mean, axis=0)).all(axis=1)
        self.is_regular = bool((self.own.is_regular | is_silent)[is_long].all())
        noise = own if self.is_regular else averages.with_shared_noise(self.own)
        unsettled = averages.course_variances(near, self.ends, self.transient, is_noisy=True)
        variance = np.fmax(noise.variance, (unsettled - noise.variance) * (not self.is_regular))
        if rows := np.flatnonzero(is_early | own.is_under_bell | self.is_regular).tolist():
            course = averages.course_variances([near[i] for i in rows], self.ends, self.transient)
            variance[rows] = np.maximum(variance[rows], course)
        if self.bundle.grain:
            slopes = np.ptp(own.mean, axis=0) / np.ptp([orbit.shift for orbit in near])
            variance = variance + (slopes * self.bundle.grain) ** 2
        is_enough = len(near) > 3 and (self.is_regular or longest >= _SHORTEST_NOISY)
        self.doubt_of_length = self._doubt_of_length() if is_enough else Doubt.SHORT
        self.unsureness = _UNSURE.get(self.doubt_of_length, 1.0)
        self.averages = self.own._replace(variance=variance * self.unsureness)
        self.steps_averaged = longest - self.transient

    @cached_property
    def spans(self) -> list[Span]:
        """All the ranges that can be read, from the narrowest on."""
        return sorted(whole_spans(self.bundle, self.every_orbit), key=np.ptp)

    def over(self, span: Span) -> "Reading":
        return self.others.get((*span,)) or replace(self, span=span)

    def is_near(self, orbit: Orbit) -> bool:
        room = self.bundle.room
        low, high = np.clip(_FURTHEST * np.array(self.span), room[0], room[1])
        return bool(low <= orbit.shift <= high)

    @cached_property
    def everywhere(self) -> tuple[Any, Array, averages.Averages]:
        """The lines, the shifts and the averages of the orbits in all the ranges."""
        orbits = readable(self.every_orbit)
        lines, shifts = np.array([o.line for o in orbits]), np.array([o.shift for o in orbits])
        return lines, shifts, averages.averages_of(orbits, self.transient)

    @cached_property
    def is_flat(self) -> Any:
        """For each objective, whether only the solver's last digits have changed over any range."""
        means = self.everywhere[2].mean
        return np.ptp(means, axis=0) <= _FLAT * np.abs(means).max(axis=0)

    def response(self) -> Array:
        """(K,): how clearly the averages slope or differ at all, in deviations of a chi-square."""
        weights = 1 / (self.averages.variance + 1e-200)
        shifts = np.array([[orbit.shift] for orbit in self.orbits])
        y, t = (
            v - (weights * v).sum(axis=0) / weights.sum(axis=0)
            for v in (self.averages.mean, shifts)
        )
        scatter, count = (weights * y**2).sum(axis=0), len(shifts) - 1
        slope = ((weights * y * t).sum(axis=0) / np.sqrt((weights * t**2).sum(axis=0))) ** 2
        excess = np.maximum((scatter - count) / np.sqrt(2 * count), (slope - 1) / np.sqrt(2))
        return np.asarray(excess * ~self.is_flat)

    def noise_within(self, span: Span) -> Array:
        """(K,): the variance of an average times its steps, as it is in a part of this range."""
        is_inside = np.array([span[0] <= orbit.shift <= span[1] for orbit in self.orbits])
        inside = averages.Averages(*(column[is_inside] for column in self.own))
        everywhere = averages.noise_per_step(self.own)
        is_quieter = averages.UNDERSTATED * (noise := averages.noise_per_step(inside)) < everywhere
        is_long = inside.steps.max(initial=0) > averages.usual_length(self.own.steps) / 3
        return np.where(is_quieter & ((noise > 0) | is_long), noise, everywhere)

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

    def curve(self, objective: int) -> Curve:
        """As these orbits alone show it."""
        pivot = self.bundle.pivot if len(self.bundle.directions) == 1 else None
        unit = max((orbit.shift for orbit in self.orbits), key=abs)
        return self.curve_with(objective, Prior(unit, pivot, len(self.swings)))

    def curve_with(self, objective: int, prior: Prior) -> Curve:
        if (objective, prior) not in self._curves:
            self._curves[objective, prior] = fit(self.points(objective), prior)
        return self._curves[objective, prior]

    def _doubt_of_length(self) -> Doubt | None:
        is_long = self.own.steps >= averages.usual_length(self.own.steps) / 8
        noisy = [*compress(self.orbits, is_long & ~self.own.is_regular)]
        is_noisy = bool(noisy) and not self.is_regular
        means = self.own.mean
        middle = np.median(means, axis=0)  # one orbit may have run away
        spread = 2 * np.median(np.abs(means - middle), axis=0)
        negligible = averages.negligible_beside(self.swings + spread, middle)
        if is_noisy and averages.has_rare_events(noisy, self.transient, negligible):
            return Doubt.RARE_EVENTS
        if self.has_transient and averages.have_hopped(self.ends, negligible):
            return Doubt.MEMORY
        if not self.has_settled:
            return Doubt.DRIFT
        tests = averages.has_long_memory, averages.have_parted
        small = negligible + _BEAT * np.ptp(means, axis=0)
        apart = [end for end in self.ends if end is self.ends[0] or not end.repeats(self.ends[0])]
        if is_noisy and any(test(apart, self.transient, small) for test in tests):
            return Doubt.MEMORY
        return None

    def at_ends(self) -> Array:
        """(2, 2, K, lines): the averages at the low and the high end, and then their errors."""
        shape = (2, len(self.swings), len(self.bundle.directions))
        sums, weights = np.zeros(shape), np.zeros(shape)
        for orbit, mean, variance in zip(self.orbits, *self.averages[:2], strict=True):
            if orbit.shift in self.span:  # the centre lies on every line
                side, line = self.span.index(orbit.shift), [orbit.line] if orbit.shift else ...
                weight = 1 / (variance[:, None] + 1e-200)
                sums[side][:, line] += weight * mean[:, None]
                weights[side][:, line] += weight
        with np.errstate(all="ignore"):
            return np.array([sums / weights, weights**-0.5])
