"""Signs that a range is not smooth, which its own curve would not show."""

from typing import Any

import numpy as np

from sparsefr.estimators.differences import averages
from sparsefr.estimators.differences.curve import Curve
from sparsefr.estimators.differences.reading import Reading

_RULED_OUT = 1e-4  # a chance
_SURELY, _SEVERAL = 0.99, 3  # a chance, and ranges
_UNLIKE = 100.0  # a ratio of two variances
_WIDER = 1.4  # times a range, from which another counts as wider
_MOST_ODDS = 10.0  # that a sign of a defect gives it


def wary_curve(reading: Reading, objective: int, is_suspect: bool = False) -> Curve:
    """A defect that a wider range has shown is expected here too, until it is ruled out.

    So is roughness, in a system that `is_suspect` of it, or that has a periodic window.
    """
    curve, length, kink, rough, jitter = reading.curve(objective), np.inf, 0.0, 0.0, 0.0
    is_open = True  # until a range on the way has explained the points without roughness
    for wide in (each.curve(objective) for each in wider(reading)):
        share = abs(curve.prior.unit / wide.prior.unit)
        kink = max(kink, wide.chance_of_kink(share))
        length = min(length, wide.length())
        is_open = is_open and wide.chance_of_roughness() > _RULED_OUT
        if is_open and wide.chance_of_roughness() > 0.5 and not rough:
            rough, jitter = wide.chance_of_roughness(), wide.jitter() * np.sqrt(share)
    if is_suspect and not reading.is_regular:
        rough, jitter = 1.0, 0.0
    elif _has_window(reading):
        rough, jitter = max(rough, 0.5), 0.0
    kink, rough = (min(p / (1 - p + 1e-9), _MOST_ODDS) * (p > 0.1) for p in (kink, rough))
    prior = curve.prior._replace(length=length, kink_odds=kink, rough_odds=rough, jitter=jitter)
    return reading.curve_with(objective, prior)


def wider(reading: Reading) -> list[Reading]:
    """The next few ranges outwards that are long enough to be read."""
    spans = [reading.span]
    for span in reading.spans:
        spans += [span] * bool(np.ptp(span) > _WIDER * np.ptp(spans[-1]))
    return [own for own in map(reading.over, spans[1:5]) if not own.doubt_of_length]


def _has_window(reading: Reading) -> bool:
    """Whether an orbit is periodic, and has next to no noise, among chaotic ones."""
    noise = reading.own.variance * reading.own.steps[:, None]
    is_quiet = (noise < 1e-3 * averages.noise_per_step(reading.own)).all(axis=1)
    moves = np.array([np.ptp(orbit.hats(), axis=0).any() for orbit in reading.orbits])
    return bool((is_quiet & moves & reading.own.is_regular).any()) and not reading.is_regular


def changes_its_noise(reading: Reading) -> Any:
    """For each objective, whether an end has a noise quite unlike that at the centre."""
    noise = reading.own.variance * reading.own.steps[:, None]
    shifts = np.array([orbit.shift for orbit in reading.orbits])
    centre = np.lexsort((-reading.own.steps, abs(shifts)))[0]
    # Of many lines, some one is always far off.
    ends = np.array([np.median(noise[shifts == end], axis=0) for end in reading.span if end])
    is_unlike = (ends > _UNLIKE * noise[centre]) | (noise[centre] > _UNLIKE * ends)
    # That says something only of a true noise, whose memory is far below the orbit's length. What
    # is left of a transient passes for noise too.
    least, most = 0.1 * reading.swings**2, reading.own.steps[centre] / 50 * reading.swings**2
    is_noise = (least < noise[centre]) & (noise[centre] < most)
    return is_unlike.any(axis=0) & is_noise & (not reading.has_transient)


def swings_differ(reading: Reading) -> bool:
    """Whether the parameter changes how much an objective varies, even if not its average."""
    variances = np.array([orbit.hats().var(axis=0) for orbit in reading.ends])
    return bool((variances.max(axis=0) > 2 * variances.min(axis=0)).any())


def is_on_a_tooth(reading: Reading, objective: int, curve: Curve) -> bool:
    """Whether the range is one tooth of a sawtooth, or one stair of a rounded average.

    A smooth curve leaves its tangent gradually. A tooth keeps to it and then jumps off, on
    both sides, and long before the ends of the widest range. Or its neighbours made those rough.
    """
    lines, shifts, seen = reading.everywhere
    means, variances = (column[shifts != 0, objective] for column in seen[:2])
    slopes, shifts = curve.slope[lines[shifts != 0]], shifts[shifts != 0]
    off = np.abs((means - curve.level) / shifts - slopes)
    noise = 3 * np.hypot(np.sqrt(variances), curve.level_error) / abs(shifts)
    scale = max(abs(slopes).max(), off[abs(shifts).argmax()])

    def jumps(side: int) -> bool:
        outwards = np.argsort(side * shifts)
        outwards = outwards[((side * shifts > 0) & (noise < 0.1 * scale))[outwards]]
        on, beyond = outwards[:-1], outwards[1:]
        gradual = (off + noise)[on] * (shifts[beyond] / shifts[on]) ** 2 + noise[beyond]
        is_near = 8 * abs(shifts[beyond]) < abs(shifts).max()
        return bool((is_near & (off[beyond] > 4 * gradual + 0.05 * scale)).any())

    return (jumps(-1) and jumps(1)) or _is_rough_without_noise(reading, objective)


def _is_rough_without_noise(reading: Reading, objective: int) -> bool:
    """Over several wider ranges. Periodic orbits have no other way to be so than many jumps."""
    if not reading.is_regular or reading.is_flat[objective]:
        return False
    others = [reading.over(span) for span in reading.spans]
    outer = [each for each in others if np.ptp(each.span) > np.ptp(reading.span)]
    chances = (each.curve(objective).chance_of_roughness() for each in outer)
    ends = (averages.averages_of(each.ends, each.transient) for each in outer)
    is_regular = all(own.is_regular.all() for own in ends)  # unlike chaos round a periodic window
    return is_regular and sum(chance > _SURELY for chance in chances) >= _SEVERAL
