"""From the orbits that differences ran to derivatives and a verdict."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.estimate import Estimate, json_number
from sparsefr.result import Result, empty_result
from sparsefr.statistics import grouping
from sparsefr.statistics.orbit_means import FEWEST_BLOCKS, orbit_means
from sparsefr.statistics.series import Record
from sparsefr.statistics.slopes import Slopes, fit
from sparsefr.statistics.verdict import RELIABLE, UNRELIABLE, never_read

DIFFERENCES = "differences"
# An average that was rough over a wider range may be so on every scale, with the noise now hiding
# it. A narrower range must then measure the slope this well, and fit this well.
_CONVINCING_ERROR, _CONVINCING_CHANCE = 0.02, 0.02
# With one or two unstable directions and no hyperbolicity, a slope varies this much with its range.
_BUMPS = 0.02
_DISAGREEMENT = 5.0  # standard errors, between runs that are merged


class Fitted(NamedTuple):
    """A rung with enough blocks to be read."""

    rung: dict[str, Any]
    slopes: Slopes
    shifts: Array  # (lines, P): how far an offset of 1 moves each entry of the parameters

    def gradient(self) -> Array:
        """(3, K, P): the value, the noise, and the part of the curvature that the error takes.

        Entries outside the rung's bundle are zero.
        """
        slopes, squares = self.slopes, (self.shifts**2).sum(axis=0)
        inverse = self.shifts / np.where(squares > 0, squares, 1.0)  # the columns are orthogonal
        curvature = slopes.curvature_share() * slopes.curvature
        noise = np.sqrt(slopes.noise**2 @ inverse**2)
        return np.array([slopes.value @ inverse, noise, curvature @ inverse])

    def moves(self) -> Array:
        """(orbits, P): the shift of each entry."""
        return np.array(self.rung["offsets"])[:, None] * self.shifts[self.rung["lines"]]

    def interval(self) -> Array:
        """(2, P): the least and the greatest of those."""
        moves = self.moves()
        return np.array([moves.min(axis=0), moves.max(axis=0)])


def fit_rung(rung: dict[str, Any], blocks: Array) -> Slopes:
    return fit(orbit_means(blocks), np.array(rung["offsets"]), np.array(rung["lines"]))


def ladders_of(record: Record) -> list[list[Fitted]]:
    """The readable rungs of each bundle, in the order in which they were run."""
    arrays = record.arrays()
    ladders: list[list[Fitted]] = [[] for name in arrays if name.startswith("directions")]
    for i, rung in enumerate(record.settings["rungs"]):
        if not rung["blow_up"] and len(blocks := arrays[f"blocks-{i}"]) >= FEWEST_BLOCKS:
            shifts = rung["reach"] * arrays[f"directions-{rung['bundle']}"]
            ladders[rung["bundle"]].append(Fitted(rung, fit_rung(rung, blocks), shifts))
    return ladders


def choose(ladder: Sequence[Fitted], is_suspect: bool) -> tuple[Fitted, str]:
    """The rung to report, and what is wrong with it, if anything is.

    `is_suspect` says that there is reason, beyond the ladder, to expect a rough average.
    """

    def error(fitted: Fitted) -> float:
        return float(np.log(fitted.slopes.error() / fitted.rung["reach"] + 1e-300).mean())

    rough = [f for f in ladder if not f.slopes.is_smooth and _was_left_or_is_long(f, ladder)]
    narrowest = min((f.rung["reach"] for f in rough), default=np.inf)
    clean = [f for f in ladder if f.rung["reach"] < narrowest and f.slopes.means.is_long_enough]
    clean = [f for f in clean if not _is_below_rounding(f, ladder)]
    if not clean:
        if rough:
            return min(rough, key=error), _ROUGH
        return max(ladder, key=lambda f: f.rung["length"]), _SHORT
    best = min(clean, key=error)
    was_rough = narrowest <= 1  # far out, where the range was widened to, any system bifurcates
    if (was_rough or is_suspect) and not _is_convincing(best.slopes):
        return best, _UNCONVINCING if was_rough else _SUSPECT
    return best, ""


def _is_below_rounding(fitted: Fitted, ladder: Sequence[Fitted]) -> bool:
    """Whether an average that is flat here moves on each side of a wider range. Rounding makes a
    staircase of it, and this range lies on one stair. A bifurcation moves it on one side only."""

    def sides_that_move(one: Fitted) -> Array:
        means, sides = one.slopes.means, np.sign(one.rung["offsets"])
        moves = np.abs(means.mean - means.mean[0]) > 10 * np.sqrt(means.variance.max(axis=0))
        return np.array([moves[sides == side].any(axis=0) for side in set(sides) - {0}])

    is_flat = ~sides_that_move(fitted).any(axis=0) & fitted.slopes.means.is_regular.all()
    wider = [f for f in ladder if f.rung["reach"] > fitted.rung["reach"]]
    return any((is_flat & sides_that_move(f).all(axis=0)).any() for f in wider)


def _was_left_or_is_long(fitted: Fitted, ladder: Sequence[Fitted]) -> bool:
    return fitted.slopes.means.is_long_enough or fitted is not ladder[-1]


def _is_convincing(slopes: Slopes) -> bool:
    if slopes.means.is_regular.all():
        return True
    is_sharp = slopes.relative_error().min() <= _CONVINCING_ERROR
    return bool(is_sharp and slopes.chance.min() > _CONVINCING_CHANCE / len(slopes.chance))


_SHORT = (
    "The run is too short to tell: the orbits have not yet forgotten their start, or are only a "
    "few times as long as their own memory. Raise --steps."
)
_ROUGH = (
    "The averages are not smooth over any range that was tried, so they may have no derivative "
    "here. Periodic windows, a bifurcation, several attractors and a solver that rounds all do "
    "this."
)
_UNCONVINCING = (
    "The averages are not smooth over the wider ranges that were tried, and over the narrowest the "
    "noise could hide the same. They may have no derivative here. More --steps would tell."
)
_SUSPECT = (
    "Chaos with a single unstable direction that is not hyperbolic seldom has smooth averages, and "
    "here the noise could hide their roughness. They may have no derivative. More --steps would "
    "tell."
)


def is_rough(result: Result) -> bool:
    return any(warning.startswith(_ROUGH) for warning in result.warnings)


def is_likely_rough(tangent: Result | None) -> bool:
    """Many unstable directions smooth an average out. One alone, with tangencies, does not."""
    return bool(tangent and tangent.settings["unstable_dim"] == 1 and tangent.settings["relaxed"])


def _hidden_roughness(tangent: Result | None) -> float:
    """The share of a slope that the error bar takes for bumps too small to show in the fit."""
    if tangent is None or not tangent.settings["segments"]:
        return 0.0
    return _BUMPS * (tangent.settings["unstable_dim"] in (1, 2))


class _Answer(NamedTuple):
    gradient: Array  # as `Fitted.gradient`, for all the bundles
    interval: Array
    mean: Array  # (3, K): the average at the parameters' own values, its error, and its spread
    transient: int
    doubts: list[str]
    slopes: list[dict[str, Any]]


def _answer(record: Record, is_suspect: bool) -> _Answer:
    settings, ladders = record.settings, ladders_of(record)
    count = len(components.flattened(settings["parameters"], settings["wrt"]))
    gradient, interval = np.zeros((3, len(settings["objectives"]), count)), np.zeros((2, count))
    mean, transient, doubts = np.full(gradient.shape[:2], np.nan), 0, []
    if not (ladders and all(ladders)):
        return _Answer(gradient * np.nan, interval, mean, 0, [_SHORT], [])
    for ladder in ladders[::-1]:
        best, doubt = choose(ladder, is_suspect or settings["has_folds"])
        means, rung = best.slopes.means, best.rung
        gradient, interval = gradient + best.gradient(), interval + best.interval()
        mean = np.array([means.mean[0], np.sqrt(means.variance[0]), settings["spread"]])
        transient = max(transient, means.dropped * rung["block"])
        doubts += [doubt + _slopes_seen(settings, ladder) * (doubt != _SHORT)] if doubt else []
    slopes = [_described(settings, fitted) for ladder in ladders for fitted in ladder]
    return _Answer(gradient, interval, mean, transient, doubts, slopes)


def _ranges(settings: dict[str, Any], interval: Array) -> dict[str, Any]:
    """For each parameter that was moved, its least and greatest value."""
    shapes = grouping.parameter_shapes(settings)
    ends = components.flattened(settings["parameters"], shapes) + interval
    return {
        name: json_number(ends[:, place].reshape(2, *shapes[name]))
        for name, place in components.slices(shapes).items()
        if interval[:, place].any()
    }


def _estimates(settings: dict[str, Any], gradient: Array) -> dict[grouping.Pair, Estimate]:
    return grouping.by_pair(settings, gradient[0], np.hypot(gradient[1], gradient[2]))


def _described(settings: dict[str, Any], fitted: Fitted) -> dict[str, Any]:
    """A rung, as the result's `settings["slopes"]` lists it. Arrays are left out, for their
    size."""
    ranges = {
        n: ends for n, ends in _ranges(settings, fitted.interval()).items() if np.ndim(ends) == 1
    }
    derivative: dict[str, Any] = {}
    for (objective, parameter), estimate in _estimates(settings, fitted.gradient()).items():
        if parameter in ranges and not np.ndim(estimate.value):
            derivative.setdefault(objective, {})[parameter] = estimate.to_dict()
    steps = fitted.rung["length"] * len(fitted.rung["offsets"])
    return {
        "ranges": ranges,
        "steps": steps,
        "smooth": fitted.slopes.is_smooth,
        "derivative": derivative,
    }


def _slopes_seen(settings: dict[str, Any], ladder: Sequence[Fitted]) -> str:
    """Those of the first objective and parameter, from the widest range to the narrowest."""
    seen = []
    for fitted in sorted(ladder, key=lambda f: -f.rung["reach"]):
        ranges = _ranges(settings, fitted.interval())
        estimates = _estimates(settings, fitted.gradient())
        pair = next(pair for pair in estimates if pair[1] in ranges)
        low, high = np.min(ranges[pair[1]]), np.max(ranges[pair[1]])
        seen.append(f"{estimates[pair]} from {low:.6g} to {high:.6g}")
    return f" The slope of {pair[0]} in {pair[1]} was {'; '.join(seen)}."


def from_differences(
    records: Sequence[Record], tangent: Result | None = None, reasons: Sequence[str] = ()
) -> Result:
    """Pool independent runs. `tangent` is the fast response that these stand in for, and `reasons`
    say why."""
    settings, is_suspect = records[0].settings, is_likely_rough(tangent)
    answers = [_answer(record, is_suspect) for record in records]
    steps = np.array([record.settings["steps"] for record in records])
    weights = (steps + 1) / (steps + 1).sum()

    def pooled(parts: Sequence[Array]) -> Array:
        """Noise averages down. The other rows do not."""
        whole = np.tensordot(weights, parts, axes=1)
        whole[1] = np.sqrt(np.tensordot(weights**2, np.array(parts)[:, 1] ** 2, axes=1))
        return whole

    gradient, mean = pooled([a.gradient for a in answers]), pooled([a.mean for a in answers])
    gradient[2] = np.hypot(gradient[2], _hidden_roughness(tangent) * gradient[0])
    doubts = [doubt for answer in answers for doubt in answer.doubts][:1] + _disagreement(answers)
    result = empty_result({**settings, "method": DIFFERENCES})
    if tangent is not None:
        result.shadowing = tangent.shadowing
        result.unstable = tangent.unstable
        result.series = tangent.series
        result.lyapunov, result.lyapunov_error = tangent.lyapunov, tangent.lyapunov_error
        result.settings, result.timing = dict(tangent.settings), tangent.timing
    result.verdict = UNRELIABLE if doubts else RELIABLE
    result.warnings = doubts + [
        f"The derivatives are from differences, as the fast response does not hold. {reason}"
        for reason in reasons[:1]
    ]
    result.warnings += [*map(never_read, settings["never_read"]), *settings["notes"]]
    result.derivative, result.averages = _estimates(settings, gradient), tuple(records)
    result.mean = grouping.by_objective(settings, mean[0], mean[1])
    intervals = np.array([answer.interval for answer in answers])
    result.settings |= {
        "method": DIFFERENCES,
        "estimator": grouping.for_each_pair(settings, DIFFERENCES),
        "ranges": _ranges(settings, np.array([intervals[:, 0].min(0), intervals[:, 1].max(0)])),
        "slopes": [slope for answer in answers for slope in answer.slopes],
        "steps": int(steps.sum()),
        "transient": max(answer.transient for answer in answers),
        "spread": grouping.norms_by_objective(settings, mean[2]),
        "reasons": list(reasons),
        "orbits": len(result.series),
    }
    return result


def _disagreement(answers: Sequence[_Answer]) -> list[str]:
    if len(answers) < 2:
        return []
    for values, errors in (
        np.array([[a.gradient[0], np.hypot(*a.gradient[1:])] for a in answers]).swapaxes(0, 1),
        np.array([a.mean[:2] for a in answers]).swapaxes(0, 1),
    ):
        noise = np.sqrt((errors**2).mean(axis=0)) + 1e-7 * np.abs(values).max(axis=0)
        if (values.std(axis=0, ddof=1) > _DISAGREEMENT * noise).any():
            return [
                "The runs disagree with each other. They are on different attractors, or the "
                "averages are not smooth. Look at them one by one."
            ]
    return []
