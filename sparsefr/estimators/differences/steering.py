"""The range of the next orbits. There is one rule: take the one that leaves the least error.

That error is the curve's own, as it would be at the end if all the remaining steps went to that
range. So it has the bias of every shape that the orbits have not ruled out. The rule chooses among
the ranges below three ceilings, which guard against what the curve's shapes cannot describe.
"""

from itertools import pairwise

import numpy as np

from sparsefr.estimators.differences import signs
from sparsefr.estimators.differences.curve import Curve, Points
from sparsefr.estimators.differences.design import ROLES, halves
from sparsefr.estimators.differences.reading import Doubt, Reading
from sparsefr.estimators.differences.state import Span

_STEERING = 4  # objectives at most
_TELLING = 1000  # steps, below which the errors of an orbit that moves are too unsure to steer by
_EARLY = 1 / 6  # the steps that are spent, over those that are left
_FACTORS = (0.25, 0.65, 1.0, 1.45, 4.0)  # by which the reach may change at once
_COVERED = 1.2  # times a range that was tried, for which its curve still speaks
_CLEAR_OF = 0.47  # times a range, at which its orbits have left the fit
_NARROWEST, _IF_NOISY, _FURTHEST = 1e-9, 1.3, 1e10  # times the usual widest reach
# The foreseen error at a wider range, or a narrower, over that here. Orbits there start anew.
_WORTH_WIDENING, _WORTH_NARROWING = 0.92, 0.75
_SEEN, _HINT, _HINT_WITHOUT_NOISE = 5.0, 2.0, 2500.0  # as `Reading.response` measures them
_SURE, _CONTRADICTS = 0.8, 3.5  # a chance; and errors
# Errors over the slope: too small to lower, needlessly small, small, large, and all but useless.
_ENOUGH, _NEEDLESS, _SHARP, _NOISY, _NOISIEST = 1e-4, 0.01, 0.06, 0.09, 0.25


def next_reach(reading: Reading, steps: int, tolerance: float | None) -> float:
    """For a bundle that may still spend so many steps."""
    bundle, seen, now = reading.bundle, responding(reading), reading.bundle.reach
    needless = min(_NEEDLESS, (tolerance or 1.0) / 2)
    ceiling = min(
        _within_the_parameters_scale(reading, seen, steps),
        _below_the_rejected(reading, seen, steps, min(_SHARP, tolerance or 1.0)),
        _no_wider_than_needed(reading, seen, steps, needless),
    )
    if seen and not all(end.is_steady or end.length >= _TELLING for end in reading.ends):
        return now
    if not seen and now <= ceiling and reading.doubt_of_length == Doubt.DRIFT:
        return now  # the response may be on its way
    if not seen or now > ceiling:  # what has no response has no bias either
        return min(max(_FACTORS[-1] * now, np.sqrt(now * bundle.widest)), ceiling)
    exact = _ENOUGH if bundle.is_regular else _ENOUGH / 10  # a budget that is to be spent buys more
    enough = min(exact, needless) if reading.is_regular else needless
    if reading.doubt_of_length or all(_is_within(enough, reading.curve(k)) for k in seen):
        return now

    def foreseen(reach: float) -> float:
        """By the curve of the narrowest range that covers this one, if that is smooth."""
        span = bundle.span(reach)
        covering = (each for each in reading.spans if _COVERED * np.ptp(each) >= np.ptp(span))
        own = reading if reach == now else reading.over(next(covering, reading.spans[-1]))
        by = {k: own if own.curve(k).chance_of_defect() < 1 - _SURE else reading for k in seen}
        errors = [signs.wary_curve(by[k], k).foreseen(_future(by[k], k, span, steps)) for k in seen]
        worth = _WORTH_WIDENING if reach > now else _WORTH_NARROWING if reach < now else 1.0
        return float(np.exp(np.log(errors).mean())) / worth

    least = min(_NARROWEST * bundle.widest, now)
    return min(sorted({float(np.clip(f * now, least, ceiling)) for f in _FACTORS}), key=foreseen)


def _within_the_parameters_scale(reading: Reading, seen: list[int], steps: int) -> float:
    """A parameter's value sets its widest reach, or a little more if the slope is noisy there.

    There is no such limit if the budget shows no response there at all, as for a temperature in
    degrees Celsius that is close to zero. If none is ever seen, the run comes back.
    """
    bundle, widest = reading.bundle, reading.over(reading.spans[-1])
    furthest = min(_FURTHEST * bundle.widest, max(map(abs, bundle.room)))
    tried = max(abs(end) for span in bundle.spans for end in span)
    is_blind = widest.response().max() < (_HINT_WITHOUT_NOISE if widest.is_regular else _HINT)
    if is_blind and (tried >= furthest or not bundle.is_read):
        return bundle.widest
    # What has only just come to rest may be one phase of a slow cycle.
    is_at_rest = reading.is_regular and reading.steps_averaged > 2 * reading.transient
    is_late = 2 * sum(bundle.steps) > steps
    has_waited = is_late and not signs.swings_differ(reading)
    is_hopeless = is_blind and (is_at_rest or has_waited) and not reading.doubt_of_length
    if is_hopeless or tried > (more := _IF_NOISY * bundle.widest) or not bundle.has_scale:
        return max(furthest, bundle.widest)
    noises = (_noise(reading, k, steps) / reading.curve(k).typical_slope() for k in seen)
    is_noisy = bundle.reach * min(noises, default=0.0) > _NOISY * bundle.widest
    return max(min(more if is_noisy and not is_late else tried, furthest), bundle.widest)


def _below_the_rejected(reading: Reading, seen: list[int], steps: int, sharp: float) -> float:
    """A range is rejected if its curve has a defect, or if it contradicts the slope or the noise
    that were measured further in. It is left for good, and as far as leaves the slope `sharp`."""
    bundle, now = reading.bundle, reading.bundle.reach
    reaches = [max(map(abs, span)) for span in bundle.spans]
    left = [(a, b) for a, b in pairwise(reaches) if b < _FACTORS[1] ** 0.5 * a]
    ceiling = max(min((max(_CLEAR_OF * a, b) for a, b in left), default=np.inf), now)
    inner = [span for span in reading.spans if _COVERED * np.ptp(span) < np.ptp(reading.span)]
    rejected = [k for k in seen if _is_rejected(reading, inner[-1:], k)]
    rejected = rejected or np.flatnonzero(signs.changes_its_noise(reading))[:_STEERING].tolist()
    if not rejected:
        return ceiling
    noise = max(_noise(reading, k, steps) / reading.curve(k).typical_slope() for k in rejected)
    factor = max(np.clip(noise / sharp, _FACTORS[0], _CLEAR_OF), noise / _NOISIEST)
    return float(now * factor) if factor < _FACTORS[1] and now > _NARROWEST * bundle.widest else now


def _no_wider_than_needed(reading: Reading, seen: list[int], steps: int, needless: float) -> float:
    """Width is a risk to the solver and to the answer, so none is taken for needless precision."""
    if not seen or reading.doubt_of_length:
        return np.inf
    if reading.is_regular:
        is_in_haste = reading.bundle.is_regular and not is_exact(reading)
        return _narrow_enough(reading, seen) if is_in_haste else np.inf
    noise = max(_noise(reading, k, steps) / _least_slope(reading.curve(k)) for k in seen)
    # A range with one side is noisier, but no safer for that.
    factor = noise / needless * np.ptp(reading.span) / 2 / max(map(abs, reading.span))
    # Later on, new orbits would cost the length that shows a slow drift.
    is_early = sum(orbit.steps for orbit in reading.every_orbit) < _EARLY * steps
    least = _FACTORS[0] if is_early and factor < _CLEAR_OF else 1.0
    return reading.bundle.reach * max(factor, least)


def _narrow_enough(reading: Reading, seen: list[int]) -> float:
    """Without noise, the averages are so precise that the bias can be cut at one stroke."""
    errors = reading.at_ends()[1].min(axis=0).mean(axis=1) / np.ptp(reading.span)
    noise = max(errors[k] / reading.curve(k).typical_slope() for k in seen)
    reach = max(reading.bundle.reach * 10 * noise / _ENOUGH, reading.bundle.widest / 32)
    return float(reach) if reach < _CLEAR_OF * reading.bundle.reach else np.inf


def is_exact(reading: Reading) -> bool:
    """Whether more steps would be wasted, as they soon are on steady and periodic orbits."""
    seen, own = responding(reading), reading.own

    def is_done(k: int) -> bool:
        is_silent = np.sqrt(own.variance[:, k].max()) < _ENOUGH / 10 * np.ptp(own.mean[:, k])
        is_grainy = bool(reading.bundle.grain) and is_silent  # then length is not what it lacks
        return _is_within(_NEEDLESS if is_grainy else _ENOUGH, reading.curve(k))

    speak_for_all = reading.is_regular or len(seen) == len(reading.swings)
    return bool(seen) and speak_for_all and all(map(is_done, seen))


def responding(reading: Reading) -> list[int]:
    """The few objectives that answer the parameter most clearly, if any do."""
    response = reading.response()
    return [k for k in np.argsort(-response)[:_STEERING].tolist() if response[k] > _SEEN]


def _is_rejected(reading: Reading, inner: list[Span], objective: int) -> bool:
    curve, others = reading.curve(objective), [reading.over(s).curve(objective) for s in inner]
    gaps = [(curve.slope - other.slope) / np.hypot(curve.error, other.error) for other in others]
    chance = max(curve.chance_of_defect(), signs.wary_curve(reading, objective).chance_of_kink())
    return chance > _SURE or any(np.mean(gap**2) > _CONTRADICTS**2 for gap in gaps)


def _noise(reading: Reading, objective: int, steps: int) -> float:
    """That so many steps would leave in a slope over this range, were it all like its middle."""
    per_step = reading.noise_within([_FACTORS[0] * end for end in reading.span])[objective]
    at_ends = ROLES[0] * steps / len(reading.bundle.directions)
    return float(np.sqrt(per_step / at_ends) / (np.ptp(reading.span) / 2))


def _least_slope(curve: Curve) -> float:
    """A lower bound on the slopes' size, as a root mean square over the lines."""
    slope, error = (np.sqrt(np.mean(part**2)) for part in (curve.slope, curve.error))
    return float(max(slope - 2 * error, 1e-9 * error))


def _is_within(share: float, curve: Curve) -> bool:
    size = max(np.abs(curve.slope).mean(), 1e-3 * curve.typical_slope())
    return bool(curve.error.mean() <= share * size)


def _future(reading: Reading, objective: int, span: Span, steps: int) -> Points:
    """The points that there would be at the end, if the rest of the steps went to this range."""
    now, lines = reading.points(objective), len(reading.bundle.directions)
    is_kept = (2 * span[0] <= now.shift) & (now.shift <= 2 * span[1])
    roles = [span, halves(span), [0.0, max(span, key=abs) / 5]]
    line, shift, share = np.transpose(
        [
            (line, shift, share / 2 / lines)
            for share, shifts in zip(ROLES, roles, strict=True)
            for line in range(lines)
            for shift in shifts
        ]
    )
    variance = reading.noise_within(span)[objective] / (share * steps)
    if reading.is_regular:  # more steps gain little, and the shorter orbits stay less sure
        is_inner = (reading.span[0] < now.shift) & (now.shift < reading.span[1]) & (now.shift != 0)
        at_ends = max(now.variance[now.shift == end].min() for end in reading.span if end)
        inner = now.variance[is_inner].min() if is_inner.any() else at_ends
        variance = np.where(np.isin(shift, [*span, 0.0]), at_ends, max(inner, at_ends))
    more = Points(line.astype(int), shift, np.full_like(shift, now.mean[0]), variance)
    return Points(*(np.append(old[is_kept], new) for old, new in zip(now, more, strict=True)))
