"""Where the next portion of the steps goes: the range, and the orbits within it.

Width buys precision, and narrowness buys safety. So the range is no wider than the goal needs, and
beyond that it narrows only on evidence.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences.averages import noise_per_step
from sparsefr.estimators.differences.curve import Curve, Points
from sparsefr.estimators.differences.reading import Reading
from sparsefr.estimators.differences.state import UNLIMITED, Bundle, Span

# The shares of the steps. The ends measure the slope, a pair at half the reach tests the model, and
# the centre and a roving orbit show a kink or roughness.
ROLES, _ROLES_ON_A_BOUND = (0.7, 0.16, 0.14), (0.25, 0.25, 0.5)
Place = tuple[int, float]  # an orbit's line and shift
_GOLDEN = (5**0.5 - 1) / 2
_STEERING = 4  # objectives at most
_FACTORS = (0.25, 0.5, 0.7, 1.4, 2.0)  # by which the reach may change
_WORTH_MOVING = 0.85  # the foreseen error there over that here, since new orbits cost a transient
# A chance, and a factor on the odds of a bend. A run looks many times, so that must be large.
_SURE, _EVIDENT = 0.7, 300.0
_NOISIEST = 0.25  # of the slope: a range that is narrower than that allows would show nothing
_EXACT, _IN_ROUND_OFF = 1e-5, 1e-3  # errors, over the slope, of orbits without noise
_FAR_OUT = 5.0  # times the goal, for a range that has grown to one side, where it is less safe
_SEARCH, _MOST_SEARCHES = 8.0, 12  # the factor on a reach at which no response can be seen


class Outlook(NamedTuple):
    """What one bundle may still spend, and what it is to reach."""

    steps: int
    goal: float  # the noise, as a share of the slope


class Portion(NamedTuple):
    """The bounds on one bundle's next steps."""

    least: float
    most: int
    shortest_orbit: int
    copies: int  # in each orbit's pool
    growth: float  # its steps, over those that the range has had


def next_rounds(
    bundle: Bundle, lanes: int, lengths: Mapping[Place, int], portion: Portion
) -> list[tuple[list[Place], int]]:
    """For each role, its orbits and the steps of each that bring it to its share.

    `lengths` are those of the orbits that are running. The steps are booked in the bundle.
    """
    if bundle.spans[-1:] != [span := bundle.span(bundle.reach)]:
        bundle.spans, bundle.steps = [*bundle.spans, span], [0] * len(ROLES)
    rovers = _places(bundle, lanes)[-1][1:]
    if lengths.get(rovers[-1], 0) >= 2 * portion.shortest_orbit:
        bundle.rovers += len(rovers)
    roles = _places(bundle, lanes)
    roles[0] = [place for place in roles[0] if place[1]]  # on a bound, one end is the centre
    shares = ROLES if all(span) else _ROLES_ON_A_BOUND

    more = max(portion.least, portion.growth * sum(bundle.steps))
    is_last = portion.most < max(1.5, 1 + portion.growth) * more
    total = sum(bundle.steps) + (portion.most if is_last else more)
    wanted = []
    for places, share, spent in zip(roles, shares, bundle.steps, strict=True):
        lacking = portion.shortest_orbit - min(lengths.get(place, 0) for place in places)
        wanted.append(max(share * total - spent, len(places) * portion.copies * lacking, 0))
    affordable = min(portion.most / (sum(wanted) + 1), 1.0)
    asked = zip(roles, wanted, strict=True)
    rounds = [(p, int(affordable * steps) // (len(p) * portion.copies)) for p, steps in asked]
    for role, (places, steps) in enumerate(rounds):
        bundle.steps[role] += steps * len(places) * portion.copies
    return rounds


def _places(bundle: Bundle, lanes: int) -> list[list[Place]]:
    """Where the orbits of each role go. There are enough of them to keep all lanes busy."""
    (low, high), lines = bundle.spans[-1], len(bundle.directions)
    count = max(lanes // (2 * lines), 1)
    copies = (1 - 0.05 * np.arange(count) / count).tolist()
    tested = range(-(-lines // 4))  # the lines share their shape, so a few of them test it
    rovers = range(bundle.rovers + 1, bundle.rovers + 2 * count)
    return [
        [(line, c * end) for c in copies for line in range(lines) for end in (low, high)],
        [(line, c * half) for c in copies for line in tested for half in _halves([low, high])],
        [(0, 0.0), *((n % lines, low + (high - low) * (n * _GOLDEN % 1)) for n in rovers)],
    ]


def _halves(span: Span) -> Span:
    """The shifts of the two inner orbits. In a lopsided range, both are on its longer side."""
    near, far = sorted(span, key=abs)
    return [span[0] / 2, span[1] / 2] if 4 * abs(near) > abs(far) else [far / 4, far * 0.6]


def steer(reading: Reading, outlook: Outlook) -> None:
    """Set the reach of the reading's bundle."""
    bundle = reading.bundle
    scatter = np.array([_scatter(reading.points(k)) for k in range(len(reading.swings))])
    curves = {k: reading.curve(k) for k in np.argsort(-scatter)[:_STEERING].tolist()}
    if any(reading.misses_the_centre(k, curve) for k, curve in curves.items()):
        bundle.limit, bundle.reach = 0.7 * bundle.reach, _FACTORS[0] * bundle.reach
        return
    seen = {k: c for k, c in curves.items() if scatter[k] > 4 or _clarity(c) > 5}
    seen = {k: curve for k, curve in seen.items() if not reading.is_flat[k]}
    if not seen:
        return _search(reading, outlook, max(map(_clarity, curves.values())))

    noises = _noise(reading, reading.span, outlook)
    sizes = {k: curve.size / abs(curve.prior.unit) for k, curve in seen.items()}
    noise = max(noises[k] / size for k, size in sizes.items())
    bent = {k: curve for k, curve in seen.items() if curve.evidence_of_bend() > _EVIDENT}
    if bundle.pivot and bundle.reach > bundle.widest and not reading.is_regular:
        # So far out, only a straight line speaks for the centre, and only if nothing else would.
        usual = _noise(reading, bundle.span(bundle.widest), outlook)
        if bent or min(usual[k] / size for k, size in sizes.items()) < 2 * _NOISIEST:
            bundle.reach = bundle.limit = bundle.widest
            return
    is_rough = any(curve.chance_of_roughness() > _SURE for curve in bent.values())
    kinked = {k: c for k, c in bent.items() if c.is_too_bent() or c.chance_of_kink(1.0) > _SURE}
    if is_rough or kinked:
        factor = max(1 / 3, noise / _NOISIEST)
        if factor < 0.7 and np.ptp(reading.span) > 1e-9 * abs(bundle.pivot):
            bundle.was_rough = is_rough and not reading.doubt_of_length
            bundle.bends = {str(k): curve.bend() for k, curve in kinked.items()}
            bundle.limit, bundle.reach = 0.7 * bundle.reach, factor * bundle.reach
        return

    needed = np.inf  # the factor on the reach that the goal asks for
    if reading.doubt_of_length:
        needed = 2.0
    elif not reading.is_regular:
        needed = max(noises[k] / _least_slope(c) for k, c in seen.items()) / outlook.goal
        needed /= _FAR_OUT if bundle.pivot and bundle.searches else 1
    error = max(curve.error.mean() / _least_slope(curve) for curve in seen.values())
    secant_errors = reading.secants()[1]  # which no bend adds to
    lost = max(secant_errors[k].mean() / _least_slope(c) for k, c in seen.items())
    is_lost = lost > (_IN_ROUND_OFF if bundle.reach < bundle.widest else outlook.goal)
    if needed < 0.5:
        bundle.limit, bundle.reach = 0.8 * bundle.reach, bundle.reach * max(needed, _FACTORS[0])
    elif reading.is_regular and not bent and is_lost and bundle.limit == UNLIMITED:
        _search(reading, outlook, 0.0)
    elif error > _EXACT:
        _lower_the_error(reading, outlook, seen, needed, bool(bent))


def _noise(reading: Reading, span: Span, outlook: Outlook) -> Array:
    """(K,): the noise that the whole budget would leave in a line's slope over this range."""
    bundle, half_width = reading.bundle, np.ptp(span) / 2
    steps = ROLES[0] * (outlook.steps + sum(bundle.steps)) / len(bundle.directions)
    # A slope at one end is three times as noisy.
    lopsidedness = 1 + (sum(span) / half_width) ** 2 / 2
    return np.asarray(np.sqrt(noise_per_step(reading.own) / steps) / half_width * lopsidedness)


def _lower_the_error(
    reading: Reading, outlook: Outlook, curves: dict[int, Curve], needed: float, is_bent: bool
) -> None:
    """Move to the reach at which the rest of the budget would leave the least error."""
    bundle = reading.bundle
    widest = min(bundle.limit, np.inf if bundle.searches else bundle.widest) / bundle.reach
    # Without evidence, it narrows only within the goal, and keeps every orbit in the fit.
    furthest = max(abs(curve.prior.unit) for curve in curves.values())
    narrowest = 0.0 if is_bent else max(0.49 * furthest / bundle.reach, needed / 1.5)
    factors = {min(f, widest, max(needed, 1.0)) for f in _FACTORS if f > narrowest} - {1.0}

    def foreseen(factor: float) -> float:
        span = bundle.span(factor * bundle.reach)
        logs = [np.log(c.foreseen(_future(reading, k, span, outlook))) for k, c in curves.items()]
        return float(np.exp(np.mean(logs)))

    errors = {factor: foreseen(factor) for factor in sorted(factors)}
    best = min(errors, key=errors.__getitem__, default=1.0)
    if errors and errors[best] < _WORTH_MOVING * foreseen(1.0):
        if best < 1:  # the evidence against this range may drop out of the fit
            bundle.limit = 0.8 * bundle.reach
        bundle.reach *= best


def _future(reading: Reading, objective: int, span: Span, outlook: Outlook) -> Points:
    """The points that there would be at the end, if the rest of the steps went to this range."""
    now, lines = reading.points(objective), len(reading.bundle.directions)
    is_kept = (2 * span[0] <= now.shift) & (now.shift <= 2 * span[1])
    roles = [span, _halves(span), [0.0, sum(span) / 2 + np.ptp(span) / 8]]
    line, shift, share = np.transpose(
        [
            (line, shift, share / 2 / lines)
            for share, shifts in zip(ROLES, roles, strict=True)
            for line in range(lines)
            for shift in shifts
        ]
    )
    variance = noise_per_step(reading.own)[objective] / (share * outlook.steps)
    if reading.is_regular:
        variance = np.full_like(share, now.variance.min())
    more = Points(line.astype(int), shift, np.full_like(shift, now.mean[0]), variance)
    return Points(*(np.append(old[is_kept], new) for old, new in zip(now, more, strict=True)))


def _search(reading: Reading, outlook: Outlook, clarity: float) -> None:
    """Widen a range over which no response can be seen.

    It goes beyond the widest only once it is clear that the budget would show none there, as for a
    temperature in degrees Celsius that is close to zero. If none is ever seen, it comes back.
    """
    bundle = reading.bundle
    is_late = 2 * sum(bundle.steps) > outlook.steps
    # What has only just come to rest may be one phase of a slow cycle.
    is_at_rest = reading.is_regular and reading.steps_averaged > 2 * reading.transient
    is_hopeless = is_at_rest or (is_late and clarity < 1 and not reading.swings_differ())
    further = _SEARCH * bundle.reach
    if bundle.limit < UNLIMITED:  # it has been wider already
        return
    if bundle.reach < bundle.widest:
        bundle.reach = min(further, bundle.widest)
    elif not reading.doubt_of_length and (bundle.searches or (is_hopeless and bundle.is_read)):
        has_room = max(map(abs, bundle.room)) > bundle.reach
        if has_room and bundle.searches < _MOST_SEARCHES:
            bundle.reach, bundle.searches = further, bundle.searches + 1
        else:
            bundle.reach = bundle.limit = bundle.widest


def _excess(squares: float, count: int) -> float:
    """A sum of squares of so many unit Gaussians, in standard deviations above its mean."""
    return float((squares - count) / np.sqrt(2 * count))


def _scatter(points: Points) -> float:
    """How clearly the averages differ at all."""
    weights = 1 / (points.variance + 1e-200)
    spread = points.mean - np.average(points.mean, weights=weights / weights.max())
    return _excess(float(weights @ spread**2), len(spread) - 1)


def _clarity(curve: Curve) -> float:
    """How clearly the slopes differ from zero."""
    return _excess(np.sum((curve.slope / curve.error) ** 2), len(curve.slope))


def _least_slope(curve: Curve) -> float:
    """A lower bound on the slopes' size, as a root mean square over the lines."""
    slope, error = (np.sqrt(np.mean(part**2)) for part in (curve.slope, curve.error))
    return float(max(slope - 2 * error, 1e-9 * error))
