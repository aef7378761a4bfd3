"""The range of the next orbits. There is one rule: take the one that leaves the least error.

That error is the curve's own, as it would be at the end if all the remaining steps went to that
range. So it has the bias of every shape that the orbits have not ruled out. A range is no choice if
its curve has a defect, or if it contradicts what was measured further in: the slope, or the noise.
"""

from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences.curve import Curve, Points
from sparsefr.estimators.differences.design import ROLES, halves
from sparsefr.estimators.differences.reading import Reading
from sparsefr.estimators.differences.state import Span

_STEERING = 4  # objectives at most
_FACTORS = (0.25, 0.65, 1.45, 4.0)  # by which the reach may change at once
_WORTH_MOVING = 0.8  # the foreseen error there over that here, since new orbits cost a transient
_COVERED = 1.2  # times a range that was tried, for which its curve still speaks
_SEEN, _HINT, _HINT_WITHOUT_NOISE = 5.0, 2.0, 2500.0  # as `Reading.response` measures them
_ON_EVIDENCE = 1.45  # times the usual widest reach
_SURE, _CONTRADICTS = 0.7, 3.5  # a chance; and errors
_CLEAR_OF = 0.47  # times a range, at which its orbits have left the fit
_SHARP, _NOISIEST = 0.05, 0.25  # noises, over the slope, that show a shape well, and hardly
_NEEDLESS = 0.005  # a noise, over the slope
_EXACT = 1e-5  # an error, over the slope, that is not worth lowering
_NARROWEST, _FURTHEST = 1e-9, 1e10  # times the usual widest reach


class _Choice(NamedTuple):
    error: float
    reach: float


def next_reach(reading: Reading, steps: int, tolerance: float | None) -> float:
    """For a bundle that may still spend so many steps."""
    bundle, seen, now = reading.bundle, _responding(reading), reading.bundle.reach
    ceiling = min(_ceiling(reading, steps, bool(seen)), _below_the_rejected(reading, steps))
    if seen and not (reading.is_regular or reading.doubt_of_length):
        # Width is a risk to the solver and to the answer, so none is taken for needless precision.
        blur = max(_noise(reading, k, steps) / _least_slope(reading.curve(k)) for k in seen)
        enough = blur / min(_NEEDLESS, (tolerance or 1.0) / 4)
        ceiling = min(
            ceiling, now * (max(enough, 1.0) if enough > 0.5 else max(enough, _FACTORS[0]))
        )
    if not seen or now > ceiling:  # what has no response has no bias either
        return min(_FACTORS[-1] * now, ceiling)

    def foreseen(reach: float) -> _Choice:
        """By the curve of the narrowest range that covers this one."""
        span = bundle.span(reach)
        covering = (each for each in reading.spans if _COVERED * np.ptp(each) >= np.ptp(span))
        own = reading if reach == now else reading.over(next(covering, reading.spans[-1]))
        errors = [own.wary_curve(k).foreseen(_future(own, k, span, steps)) for k in seen]
        return _Choice(float(np.exp(np.log(errors).mean())), reach)

    if all(_is_exact(reading.curve(k)) for k in seen):
        return now
    others = {min(factor * now, ceiling) for factor in _FACTORS}
    best = min(foreseen(reach) for reach in others if reach >= min(_NARROWEST * bundle.widest, now))
    return best.reach if best.error < _WORTH_MOVING * foreseen(now).error else now


def _responding(reading: Reading) -> list[int]:
    response = reading.response()
    return [k for k in np.argsort(-response)[:_STEERING].tolist() if response[k] > _SEEN]


def _below_the_rejected(reading: Reading, steps: int) -> float:
    """The widest reach that stays clear of every range whose curve is rejected."""
    now, width = reading.bundle.reach, np.ptp(reading.span)
    for span in reading.spans:
        if not width <= np.ptp(span) < _FACTORS[-1] / _CLEAR_OF * width:
            continue
        wider = reading.over(span)
        rejected = [k for k in _responding(wider) if _is_rejected(wider.curve(k), reading.curve(k))]
        if rejected := rejected or np.flatnonzero(wider.changes_its_noise())[:_STEERING].tolist():
            if wider is not reading:
                return max(now, _CLEAR_OF * max(map(abs, span)))
            slopes = {k: reading.curve(k).size / abs(reading.curve(k).prior.unit) for k in rejected}
            blur = max(_noise(reading, k, steps) / slope for k, slope in slopes.items())
            factor = max(np.clip(blur / _SHARP, _FACTORS[0], _CLEAR_OF), blur / _NOISIEST)
            is_worth_it = factor < _FACTORS[1] and now > _NARROWEST * reading.bundle.widest
            return float(now * (factor if is_worth_it else 1.0))
    return np.inf


def _is_rejected(curve: Curve, inner: Curve) -> bool:
    gaps = np.abs(curve.slope - inner.slope) / np.hypot(curve.error, inner.error)
    return curve.chance_of_defect() > _SURE or bool(np.sqrt(np.mean(gaps**2)) > _CONTRADICTS)


def _ceiling(reading: Reading, steps: int, is_seen: bool) -> float:
    """A parameter's value sets its widest reach, unless the budget shows no response there.

    That happens to a temperature in degrees Celsius that is close to zero. If none is ever seen,
    the run comes back.
    """
    bundle, widest = reading.bundle, reading.over(reading.spans[-1])
    furthest = min(_FURTHEST * bundle.widest, max(map(abs, bundle.room)))
    tried, usual = (
        max(abs(end) for span in bundle.spans for end in span),
        _ON_EVIDENCE * bundle.widest,
    )
    is_blind = widest.response().max() < (_HINT_WITHOUT_NOISE if widest.is_regular else _HINT)
    if is_blind and (tried >= furthest or not bundle.is_read):
        return bundle.widest
    # What has only just come to rest may be one phase of a slow cycle.
    is_at_rest = reading.is_regular and reading.steps_averaged > 2 * reading.transient
    is_late = 2 * sum(bundle.steps) > steps and not reading.swings_differ()
    is_hopeless = is_blind and (is_at_rest or is_late) and not reading.doubt_of_length
    if is_hopeless or tried > usual or not bundle.has_scale:
        return max(furthest, bundle.widest)
    return max(min(usual if is_seen else tried, furthest), bundle.widest)


def _noise(reading: Reading, objective: int, steps: int) -> float:
    """That so many steps would leave in a slope over this range, were it all like its middle."""
    per_step = reading.noise_within([_FACTORS[0] * end for end in reading.span])[objective]
    at_ends = ROLES[0] * steps / len(reading.bundle.directions)
    return float(np.sqrt(per_step / at_ends) / (np.ptp(reading.span) / 2))


def _least_slope(curve: Curve) -> float:
    """A lower bound on the slopes' size, as a root mean square over the lines."""
    slope, error = (np.sqrt(np.mean(part**2)) for part in (curve.slope, curve.error))
    return float(max(slope - 2 * error, 1e-9 * error))


def _is_exact(curve: Curve) -> bool:
    size = max(np.abs(curve.slope).mean(), 1e-3 * curve.size / abs(curve.prior.unit))
    return bool(curve.error.mean() <= _EXACT * size)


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
    variance: Array = reading.noise_within(span)[objective] / (share * steps)
    if reading.is_regular:
        is_inner = (reading.span[0] < now.shift) & (now.shift < reading.span[1]) & (now.shift != 0)
        inner = now.variance[is_inner].min() if is_inner.any() else now.variance.min()
        variance = np.where(np.isin(shift, [*span, 0.0]), now.variance.min(), inner)
    more = Points(line.astype(int), shift, np.full_like(shift, now.mean[0]), variance)
    return Points(*(np.append(old[is_kept], new) for old, new in zip(now, more, strict=True)))
