"""Pictures of a result. Each function draws on a matplotlib axis, and returns that axis.

`objective` and `parameter` default to the first. An ensemble's curves are pooled, but the series
along the orbit are those of its first member.
"""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.errors import UsageError, unknown
from sparsefr.estimators.differences.sweep import Sweep
from sparsefr.estimators.fast.samples import Samples
from sparsefr.estimators.fast.window import Curve
from sparsefr.estimators.lyapunov.spectrum import Spectrum
from sparsefr.estimators.result import Result
from sparsefr.statistics.averages import pool
from sparsefr.statistics.findings import RELIABLE
from sparsefr.statistics.summary import DIFFERENCES

__all__ = [
    "angles",
    "averages",
    "profile",
    "running_estimate",
    "shadowing_length",
    "spectrum",
    "sweep",
    "timing",
    "trace",
    "window_curve",
]

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9730d", "#777777"
_MOST_POINTS = 1500


def _label(ax: Any, title: str, x: str, y: str = "") -> Any:
    ax.set_title(title, parse_math=False, fontsize="medium")  # a $ in a name is not mathematics
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    for axis, label in ((ax.xaxis, x), (ax.yaxis, y)):
        counts = label.startswith(("index", "entry"))
        if counts and isinstance(axis.get_major_locator(), MaxNLocator):
            axis.get_major_locator().set_params(integer=True)
    if ax.get_legend_handles_labels()[0]:  # below, where it hides nothing
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2)}
        ax.legend(**below, ncols=3, frameon=False, fontsize=8)
    return ax


def _place(kind: str, name: str | None, names: list[str]) -> tuple[int, str]:
    if name is not None and name not in names:
        raise unknown(kind, name, names)
    place = 0 if name is None else names.index(name)
    return place, names[place]


def _orbits(result: Result) -> list[Samples]:
    if not result.shadowing:
        raise UsageError("This run has no shadowing part yet, so there is nothing to draw.")
    return [Samples(series) for series in result.series]


def _window(result: Result, objective: str, label: str) -> int:
    name = result.series[0].about.parameter_of(label)
    windows = result.about.windows[objective]
    return windows[label if label in windows else name]


def _band(ax: Any, x: Array, values: Array, errors: Array, colour: str, label: str) -> None:
    ax.fill_between(x, values - 2 * errors, values + 2 * errors, color=colour, alpha=0.18, lw=0)
    ax.plot(x, values, color=colour, label=label)


def running_estimate(
    result: Result, ax: Any, objective: str | None = None, parameter: str | None = None
) -> Any:
    """The estimates against the length of orbit used, with bands of two errors."""
    orbits = _orbits(result)
    k, objective = _place("objective", objective, orbits[0].about.objectives)
    p, parameter = _place("parameter", parameter, orbits[0].about.wrt)
    curves = {"shadowing part": [orbit.shadowing[:, k, p] for orbit in orbits]}
    # Where the unstable part diverges, its curve would only flatten the one that is reported.
    is_reported = result.verdict == RELIABLE and not result.averages
    if is_reported and all(orbit.has_trace for orbit in orbits):
        window = _window(result, objective, parameter)
        whole = [o.shadowing[:, k, p] - o.unstable(k, window)[:, p] for o in orbits]
        curves["derivative"] = whole
    shares, lengths = np.linspace(0.05, 1, 60), [orbit.length for orbit in orbits]
    for (label, samples), colour in zip(curves.items(), (_ORANGE, _BLUE), strict=False):
        heads = [[s[: max(round(share * len(s)), 2)] for s in samples] for share in shares]
        values, errors = np.transpose([pool([*map(orbits[0].average, h)], lengths) for h in heads])
        _band(ax, shares * sum(lengths), values, errors, colour, label)
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    return _label(ax, f"d {objective} / d {parameter}: running estimate", "steps")


def window_curve(
    result: Result, ax: Any, objective: str | None = None, parameter: str | None = None
) -> Any:
    """The unstable part against the window W, which should level off before the one used."""
    orbits = _orbits(result)
    k, objective = _place("objective", objective, orbits[0].about.objectives)
    p, parameter = _place("parameter", parameter, orbits[0].about.wrt)
    if orbits[0].has_psi or not orbits[0].has_trace:
        raise UsageError('Only method="covariance" on a chaotic orbit gives this curve.')
    curve, used = Curve(orbits, k), _window(result, objective, parameter)
    grid = np.array(sorted({used, *(w for w in curve.grid if used / 300 <= w <= 8 * used + 8)}))
    values, errors = np.transpose([curve.at(int(window)) for window in grid], (1, 0, 2))[:, :, p]
    _band(ax, grid, values, errors, _BLUE, "unstable part")
    ax.axvline(used, color=_GREY, ls="--", label=f"window used: {used}")
    ax.set_xscale("log" if grid[0] else "symlog")
    return _label(
        ax, f"{objective} / {parameter}: unstable part against the window", "window (steps)"
    )


def angles(result: Spectrum, ax: Any) -> Any:
    """How often each angle between growing and shrinking directions occurs along the orbit."""
    if result.angles is None:
        raise UsageError("This spectrum has no angles. Ask for them with vectors=True.")
    ax.hist(result.angles, np.linspace(0, 90, 61), color=_BLUE)
    ax.axvline(least := result.angles.min(), color=_ORANGE, ls="--", label=f"least: {least:.2g}")
    return _label(ax, "Angle between growing and shrinking directions", "degrees", "states")


def spectrum(result: Result | Spectrum, ax: Any) -> Any:
    """The Lyapunov exponents, with two errors."""
    if isinstance(result, Spectrum):
        rates, errors = result.exponents, result.errors
    else:
        rates, errors = result.lyapunov, result.lyapunov_error
    index = np.arange(1, len(rates) + 1)
    ax.errorbar(index, rates, 2 * errors, fmt="o", ms=4, color=_BLUE)
    ax.axhline(0, color=_GREY, lw=0.8)
    ax.set_xlim(0.3, len(index) + 0.7)
    ax.set_xticks(index[:: len(index) // 10 + 1])
    unit = "step" if result.about.dt is None else "unit time"
    return _label(ax, "Lyapunov spectrum", "index", f"exponent per {unit}")


def _along_orbit(ax: Any, orbit: Samples, values: Array) -> None:
    """Draw a series. A long one is drawn as the range of each stretch, so no spike is lost."""
    starts = np.arange(0, len(values), -(-len(values) // _MOST_POINTS))
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    ax.plot(np.repeat(starts, 2), np.column_stack([low, high]).ravel(), color=_BLUE, lw=0.6)
    for ends in ((0, orbit.kept.start), (orbit.kept.stop, len(values))):
        ax.axvspan(*ends, color=_GREY, alpha=0.2, lw=0)


def shadowing_length(result: Result, ax: Any, parameter: str | None = None) -> Any:
    """The shadowing direction's length, which is bounded if the system is hyperbolic.

    An adjoint has one for each objective, and takes that name in place of a parameter's.
    """
    orbit = _orbits(result)[0]
    kind = "objective" if orbit.is_adjoint else "parameter"
    p, parameter = _place(kind, parameter, orbit.directions)
    lengths = orbit.series.shadowing_length[:, p]
    _along_orbit(ax, orbit, lengths)
    if lengths.max() > 30 * np.median(lengths) > 0:
        ax.set_yscale("log")
    return _label(ax, f"Shadowing direction for {parameter}: its length", "segment")


def trace(result: Result, ax: Any, parameter: str | None = None) -> Any:
    """The trace in each segment. Isolated spikes mean that the unstable part will not converge."""
    orbit = _orbits(result)[0]
    p, parameter = _place("parameter", parameter, orbit.about.wrt)
    if not orbit.has_trace:
        raise UsageError("This run did not compute the unstable part, so it has no trace.")
    values = orbit.series.trace[:, p]
    _along_orbit(ax, orbit, values)
    if np.abs(values).max() > 100 * (typical := np.median(np.abs(values))) > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(3 * typical)))
    return _label(ax, f"The trace for {parameter}", "segment")


def timing(result: Result, ax: Any) -> Any:
    """Where the first rank's time went."""
    names = {"tsqr": "TSQR", "small_problem": "small problem", "io": "I/O"}
    others = ("seconds_per_step", "solver_steps", "total")
    parts = {names.get(n, n): s for n, s in result.timing.items() if s and n not in others}
    parts["other"] = max(result.timing.get("total", 0.0) - sum(parts.values()), 0.0)
    bars = ax.barh(list(parts)[::-1], list(parts.values())[::-1], color=_BLUE)
    ax.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
    ax.margins(x=0.15)
    return _label(ax, "Where the time went", "seconds, compilation included")


def averages(
    result: Result, ax: Any, objective: str | None = None, parameter: str | None = None
) -> Any:
    """The averages that differences took, with two errors, their fit, and the slope reported.

    Where several parameters were moved at once, the others' share is taken off each average.
    """
    if result.about.method != DIFFERENCES:
        raise UsageError("This result is not from plain differences, so it has no curve to draw.")
    about = result.averages[0].about
    k, objective = _place("objective", objective, about.objectives)
    labels = list(components.labels_of(about.parameters, about.wrt))
    p, parameter = _place("parameter", parameter, labels)
    value = components.value_of(about.parameters, parameter)
    for fitted in [f for f in result.fits if f.interval()[:, p].any()][:1]:
        directions = fitted.reading.bundle.directions[:]
        gradient, curve = fitted.gradient()[0, k], fitted.curves[k]
        moves = curve.points.shift[:, None] * directions[curve.points.line]
        y = curve.points.mean - moves @ gradient + moves[:, p] * gradient[p]
        errors = 2 * np.sqrt(curve.points.variance)
        places = value + moves[:, p]
        ax.errorbar(places, y, errors, fmt="o", ms=3, lw=0.8, color="black", label="averages")
        low, high = fitted.interval()[:, p]
        x = np.linspace(low, high, 40)
        if len(directions) == 1:
            values, errors = np.transpose([curve.at(shift) for shift in x / directions[0, p]])
            _band(ax, value + x, values, errors, _GREY, "curve")
        colour = _BLUE if result.verdict == RELIABLE else _ORANGE
        line = curve.level + gradient[p] * x
        ax.plot(value + x, line, color=colour, label=f"slope ({result.verdict})")
        ax.axvspan(*(value + x[[0, -1]]), color=colour, alpha=0.06, lw=0)
        ax.axvline(value, color=_GREY, ls="--", lw=0.8)
        ax.locator_params(axis="x", nbins=5)  # a narrow range has long labels
    return _label(ax, f"{objective}: averages against {parameter}", parameter, objective)


def profile(
    result: Result,
    ax: Any,
    objective: str | None = None,
    parameter: str | None = None,
    errors: bool = False,
) -> Any:
    """A derivative that is an array: a curve with two errors, or a map of its last two axes.

    With `errors`, the map is of its standard error.
    """
    objective = _place("objective", objective, list(result.mean))[1]
    parameter = _place("parameter", parameter, result.about.wrt)[1]
    estimate, title = result.derivative[objective, parameter], f"d {objective} / d {parameter}"
    values, sizes = (np.atleast_1d(np.squeeze(part)) for part in (estimate.value, estimate.error))
    if values.ndim == 1:
        _band(ax, np.arange(len(values), dtype=float), values, sizes, _BLUE, "")
        ax.axhline(0, color=_GREY, lw=0.8)
        return _label(ax, title, "entry")
    if errors:
        return _map(ax, sizes, f"The error of {title}", cmap="Greys", vmin=0)
    limit = np.nanmax(np.abs(values), initial=1e-300)
    return _map(ax, values, title, cmap="RdBu_r", vmin=-limit, vmax=limit)


def _map(ax: Any, values: Array, title: str, **colours: Any) -> Any:
    """The last two axes, in their true proportions, at the middle of any others."""
    middle = tuple(size // 2 for size in values.shape[:-2])
    picture = ax.imshow(values[middle], origin="lower", **colours)
    ax.figure.colorbar(picture, cax=ax.inset_axes([1.04, 0, 0.04, 1]))
    title += f" at index {', '.join(map(str, middle))} on axis 0" * bool(middle)
    return _label(ax, title, f"index on axis {len(middle) + 1}", f"index on axis {len(middle)}")


# The next three are the report's own, and are not public.


def titled(ax: Any, title: str) -> Any:
    return _label(ax, title, ax.get_xlabel(), ax.get_ylabel())


def field(values: Array, ax: Any, name: str) -> Any:
    if (values := np.squeeze(values)).ndim > 1:
        return _map(ax, values, name)
    ax.plot(values, ".-" if len(values) < 60 else "-", color=_BLUE)
    return _label(ax, name, "index", name)


def history(result: Result, ax: Any, objective: str) -> Any:
    series = result.series[0]
    steps = min(len(series.objectives), 30 * series.about.segment_steps, _MOST_POINTS)
    column = series.about.objectives.index(objective)
    ax.plot(series.objectives[-steps:, column], color=_BLUE, lw=1)
    return _label(ax, f"{objective} over the orbit's last {steps:,} steps", "step", objective)


def sweep(swept: Sweep, ax: Any, objective: str | None = None) -> Any:
    """The averages with two errors, their regression line, and the derivatives as tangents."""
    _, objective = _place("objective", objective, list(swept.mean))
    x, slope = swept.values, swept.slope[objective]
    y, errors = np.transpose([(mean.value, mean.error) for mean in swept.mean[objective]])
    ax.errorbar(x, y, 2 * errors, fmt="o", ms=3.5, color="black", lw=1, label="long-time average")
    fitted = y.mean() + slope.value * (x - x.mean())
    ax.plot(x, fitted, color=_GREY, ls=":", label=f"regression: {slope}")
    reach = np.array([-0.4, 0.4]) * np.ptp(x) / max(len(swept.tangents), 2)
    labelled = set()
    for value, result in swept.tangents.items():
        line = y[x == value][0] + result.derivative[objective, swept.parameter].value * reach
        label = None if result.verdict in labelled else f"derivative ({result.verdict})"
        colour = _BLUE if result.verdict == "reliable" else _ORANGE
        ax.plot(value + reach, line, lw=2, color=colour, label=label)
        labelled.add(result.verdict)
    return _label(ax, f"{objective} against {swept.parameter}", swept.parameter, objective)
