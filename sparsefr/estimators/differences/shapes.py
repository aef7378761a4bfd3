"""The shapes that a response curve may have, and their prior odds.

A shape is a power of the parameter, a smooth bend, and at most one defect. The last two are
Gaussian processes with no value and no slope at the centre, t = 0. Their lengths and places are in
units of the furthest shift, and their sizes in units of the average's change out to there.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import boxcox1p, exprel

from sparsefr.arrays import Array

NONE, KINK, BREAK, BREAKS, FEATURE, ROUGH = range(6)
TOO_ROUGH = 0.05  # from this size on, a slope depends too much on its range to be a derivative
_VISIBLE = 7.0  # errors
_ODDS_OF_KINK, _ODDS_OF_ROUGHNESS = 0.03, 0.02  # with no sign of either

# Each value with its chance.
_LENGTHS = {
    0.125: 5e-4,
    0.25: 1e-3,
    0.5: 3e-3,
    1: 0.012,
    2: 0.08,
    4: 0.15,
    8: 0.25,
    16: 0.3,
    64: 0.2,
}
_BENDS = {0.2: 0.2, 1.0: 0.78, 4.0: 0.02}
_POWERS = {
    -3: 0.03,
    -2: 0.06,
    -1: 0.15,
    -0.5: 0.1,
    0: 0.2,
    0.5: 0.15,
    1.5: 0.1,
    2: 0.12,
    3: 0.06,
    4: 0.03,
}
_NEARLY_STRAIGHT, _IS_A_POWER = 4, 0.7  # the length from which it may be one, and the chance
_PARABOLAS = {16.0: 0.7, 64.0: 0.7}  # bends of the longest length, as near an optimum
_NOISIER, _IS_NOISIER = 3.0, 0.08  # times the measured variances, which are unsure too; its odds
_INFLECTED = 0.1  # the odds of a bend that is odd about the centre
_BESIDE_A_DEFECT = {1: 0.1, 4: 0.45, 16: 0.45}  # the lengths that it may have
# Those lengths are for a range of this share of the parameter. A wider one most likely holds more.
_USUAL_REACH, _USUAL_LENGTH, _HAS_OWN_SCALE = 0.35, 10.0, 0.8

_table: Any = np.rec.fromrecords
_PLACES = (0.15, 0.3, 0.55, 0.8)
_DEFECTS = _table(
    [(NONE, 1.0, 0.0, 1.0)]
    + [(KINK, s * place, 1.4, 1 / 12) for s, place in product((-1, 1), (0.02, 0.07, *_PLACES))]
    + [(BREAK, s * place, 0.5, 5e-4) for s, place in product((-1, 1), _PLACES)]
    + [(BREAKS, place, 0.5, 5e-4) for place in _PLACES[:3]]
    + [
        (FEATURE, *pair, 3e-3)
        for pair in product((0.005, 0.025, 0.1), (0.002, 0.01, 0.05, 0.25, 1.2))
    ]
    + [(ROUGH, 1.0, size, 1 / 3) for size in (1e-5, 1e-4, 1e-3, 4e-3, 0.015, 0.05, 0.15, 0.5, 1.5)],
    names="kind,place,amount,odds",
)
_SMOOTH = _table([*product(_LENGTHS, [False]), *product((1, 2, 4), [True])], names="length,is_odd")


class _Kind(NamedTuple):
    odds: float
    power: float = 1.0
    bend: float = 1.0
    defect: int = 0
    noise: float = 1.0


def _rows() -> Any:
    rows = []
    for smooth, (length, is_odd) in enumerate(_SMOOTH):
        bends = (
            {1.0: _INFLECTED}
            if is_odd
            else _BENDS | (_PARABOLAS if length == max(_LENGTHS) else {})
        )
        kinds = [_Kind(chance, bend=bend) for bend, chance in bends.items()]
        if length >= _NEARLY_STRAIGHT and not is_odd:
            kinds += [_Kind(_IS_A_POWER * chance, power) for power, chance in _POWERS.items()]
        if length in _BESIDE_A_DEFECT and not is_odd:
            share = _BESIDE_A_DEFECT[length] / _LENGTHS[length]
            kinds += [_Kind(share * _IS_NOISIER, noise=_NOISIER)]
            kinds += [_Kind(share * d.odds, defect=i) for i, d in enumerate(_DEFECTS) if i]
        rows += [(smooth, length, *kind, *_DEFECTS[kind.defect].item()[:3]) for kind in kinds]
    names = ("smooth", "length", *_Kind._fields, "kind", "place", "amount")
    return _table(rows, names=names).view(np.ndarray)


_SHAPES = _rows()
_OF_KIND = [_DEFECTS[_DEFECTS.kind == kind].view(np.ndarray) for kind in range(ROUGH + 1)]


class Prior(NamedTuple):
    """What is known of a curve, apart from its points."""

    unit: float  # of t: the shift of the furthest orbit, with its sign
    pivot: float | None = None  # the parameter's value; None for lines through several
    objectives: int = 1  # that are judged together, any one of which could raise a false alarm
    length: float = np.inf  # a shift over which it bends, as a wider range has shown
    kink_odds: float = 0.0  # where there is a sign of one
    rough_odds: float = 0.0
    jitter: float = 0.0  # how large that roughness is expected to be, in the objective's units

    def shapes(self, size: float, noise: float) -> tuple[Any, Array]:
        """The possible shapes, and their odds.

        `size` is the change over a unit of t, and `noise` is the error of the best point.
        """
        shapes = _SHAPES[_SHAPES["power"] == 1] if self.pivot is None else _SHAPES
        # A range beyond the parameter's value was taken since that is no scale of the curve.
        scale = abs(self.pivot) if self.pivot and abs(self.pivot) > abs(self.unit) else np.inf
        usual = min(self.length / _USUAL_LENGTH, _USUAL_REACH * scale)
        wider = max(abs(self.unit) / usual, 1.0)
        logs, chances = np.log([*_LENGTHS]), [*_LENGTHS.values()]
        of_own = np.interp(np.log(shapes["length"] * wider), logs, chances, right=0.0)
        of_any = np.interp(np.log(shapes["length"]), logs, chances)
        odds = shapes["odds"] * (_HAS_OWN_SCALE * of_own + (1 - _HAS_OWN_SCALE) * of_any)
        if self.pivot is not None:
            is_plain = (
                (shapes["power"] == 1)
                & (shapes["kind"] == NONE)
                & (shapes["smooth"] < len(_LENGTHS))
            )
            odds[is_plain & (shapes["length"] >= _NEARLY_STRAIGHT)] *= 1 - _IS_A_POWER

        is_expected = shapes["amount"] >= np.clip(self.jitter / size / 2, TOO_ROUGH, 0.5)
        of_roughness = np.maximum(
            self.rough_odds * is_expected, _ODDS_OF_ROUGHNESS / self.objectives
        )
        of_kink = max(self.kink_odds, _ODDS_OF_KINK / self.objectives)
        # A feature that no orbit could see is assumed away, or it would swell every error.
        of_feature = np.where(size * shapes["amount"] > _VISIBLE * noise, 1.0, 0.05)
        kinds = [shapes["kind"] == kind for kind in (KINK, ROUGH, FEATURE)]
        return shapes, odds * np.select(kinds, [of_kink, of_roughness, of_feature], 1.0)

    def trends(self, shapes: Any, shifts: Array) -> tuple[Array, Array]:
        """Each shape's power of the parameter, from 0 at the centre to 1 at a unit; and the shift
        that this rise would take at the centre's slope."""
        both, power = np.append(shifts, self.unit), shapes["power"][:, None]
        if self.pivot and _USUAL_REACH / 3 < abs(self.unit / self.pivot) < 1:
            both = self.pivot * boxcox1p(both / self.pivot, power)
        else:  # where the value is no scale of the curve, the exponential that bends as much
            both = both * exprel((power - 1) * _USUAL_REACH * both / self.unit)
        return both[:, :-1] / both[:, -1:], both[:, -1:]


def covariance(shapes: Any, t: Array) -> Array:
    """(shapes, lines, n, n), for t of (lines, n)."""
    a, b = t[:, :, None], t[:, None, :]
    smooth = _smooth(a, b, *(_SMOOTH[name][:, None, None, None] for name in ("length", "is_odd")))
    defects = np.concatenate([_defects(kind, a, b) for kind in range(ROUGH + 1)])
    return np.asarray(
        shapes["bend"][:, None, None, None] ** 2 * smooth[shapes["smooth"]]
        + defects[shapes["defect"]]
    )


def _smooth(a: Array, b: Array, length: Array, is_odd: Any) -> Array:
    """A squared-exponential process [4.9], less its own value and slope at the centre."""
    ab, fall_a, fall_b = a * b / length**2, a**2 / length**2 / 2, b**2 / length**2 / 2

    def higher_terms(x: Array) -> Array:
        """(exp(x) - 1 - x) exp(-fall_a - fall_b), in a form that cannot overflow or cancel."""
        rising = np.exp(np.fmax(x, 0) - fall_a - fall_b) * np.expm1(-abs(x)) * np.sign(-x)
        series = x**2 / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7)))))
        fading = np.exp(-fall_a - fall_b)
        return np.where(abs(x) < 0.01, series * fading, rising - x * fading)

    kept = np.where(is_odd, (higher_terms(ab) - higher_terms(-ab)) / 2, higher_terms(ab))
    return np.asarray(length**2 * (kept + np.expm1(-fall_a) * np.expm1(-fall_b) * (ab + ~is_odd)))


def _defects(kind: int, a: Array, b: Array) -> Array:
    place, amount = (_OF_KIND[kind][name][:, None, None, None] for name in ("place", "amount"))
    if kind == KINK:  # the slope changes near this place
        near = place * np.reshape([0.6, 0.8, 1.0, 1.2, 1.45], (-1, 1, 1, 1, 1))
        terms = (np.fmax(a / near - 1, 0) * np.fmax(b / near - 1, 0) * near**2).mean(axis=0)
    elif kind in (BREAK, BREAKS):  # anything may happen beyond it, or beyond it on both sides
        x, y = (abs(t / place) if kind == BREAKS else t / place for t in (a, b))
        terms = (x > 1) * (y > 1) * (a * b > 0) * (1 + (a == b))
    elif kind == FEATURE:  # a peak, a wiggle or a threshold of this width, at the centre
        terms = (_features(a / place) * _features(b / place)).sum(axis=0)
    else:  # half of it differs between any two values, and half is a random walk from the centre
        terms = ((a == b) + np.minimum(abs(a), abs(b)) * (a * b > 0)) / 2
    return np.asarray(amount**2 * terms)


def _features(x: Array) -> Array:
    peak = np.expm1(-(x**2) / 2)
    return np.array([peak, x * peak, np.tanh(x) - x])
