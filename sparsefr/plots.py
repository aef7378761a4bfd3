"""Pictures of a result. Each function draws on a matplotlib axis, and returns that axis.

`objective` and `parameter` default to the first. An ensemble's curves are pooled, but the series
along the orbit are those of its first member.
"""

from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError, unknown
from sparsefr.result import Result
from sparsefr.statistics.averages import pool
from sparsefr.statistics.samples import Samples
from sparsefr.statistics.sweep import Sweep
from sparsefr.statistics.window import Curve

__all__ = [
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
    return ax


def _place(kind: str, name: str | None, names: list[str]) -> tuple[int, str]:
    if name is not None and name not in names:
        raise unknown(kind, name, names)
    place = 0 if name is None else names.index(name)
    return place, names[place]


def _orbits(result: Result) -> list[Samples]:
    if not result.shadowing:
        raise UsageError("This run has not reached pass 2, so there is nothing to draw yet.")
    return [Samples(series) for series in result.series]


def _band(ax: Any, x: Array, values: Array, errors: Array, colour: str, label: str) -> None:
    ax.fill_between(x, values - 2 * errors, values + 2 * errors, color=colour, alpha=0.18, lw=0)
    ax.plot(x, values, color=colour, label=label)


def running_estimate(
    result: Result, ax: Any, objective: str | None = None, parameter: str | None = None
) -> Any:
    """The estimates against the length of orbit used, with bands of two errors."""
    orbits = _orbits(result)
    k, objective = _place("objective", objective, list(result.mean))
    p, parameter = _place("parameter", parameter, result.settings["wrt"])
    curves = {"shadowing": [orbit.shadowing[:, k, p] for orbit in orbits]}
    if all(orbit.has_trace for orbit in orbits):
        window = result.settings["windows"][objective][parameter]
        whole = [o.shadowing[:, k, p] - o.unstable(k, window)[:, p] for o in orbits]
        curves["shadowing - unstable"] = whole
    shares, lengths = np.linspace(0.05, 1, 60), [orbit.length for orbit in orbits]
    for (label, samples), colour in zip(curves.items(), (_ORANGE, _BLUE), strict=False):
        heads = [[s[: max(round(share * len(s)), 2)] for s in samples] for share in shares]
        values, errors = np.transpose([pool([*map(orbits[0].average, h)], lengths) for h in heads])
        _band(ax, shares * sum(lengths), values, errors, colour, label)
    ax.legend(frameon=False)
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    return _label(ax, f"d {objective} / d {parameter}: running estimate", "steps")


def window_curve(
    result: Result, ax: Any, objective: str | None = None, parameter: str | None = None
) -> Any:
    """The unstable part against the window W, which should level off before the one used."""
    orbits = _orbits(result)
    k, objective = _place("objective", objective, list(result.mean))
    p, parameter = _place("parameter", parameter, result.settings["wrt"])
    if orbits[0].has_psi or not orbits[0].has_trace:
        raise UsageError('Only method="covariance" on a chaotic orbit gives the curve U.C.(W).')
    curve, used = Curve(orbits, k), result.settings["windows"][objective][parameter]
    grid = np.array(sorted({used, *(w for w in curve.grid if used / 300 <= w <= 8 * used + 8)}))
    values, errors = np.transpose([curve.at(int(window)) for window in grid], (1, 0, 2))[:, :, p]
    _band(ax, grid, values, errors, _BLUE, "unstable part")
    ax.axvline(used, color=_GREY, ls="--", label=f"W = {used}")
    ax.set_xscale("log" if grid[0] else "symlog")
    ax.legend(frameon=False)
    return _label(ax, f"{objective} / {parameter}: U.C. against the window", "W (steps)")


def spectrum(result: Result, ax: Any) -> Any:
    """The Lyapunov exponents, with two errors."""
    index = np.arange(1, len(result.lyapunov) + 1)
    ax.errorbar(index, result.lyapunov, 2 * result.lyapunov_error, fmt="o", ms=4, color=_BLUE)
    ax.axhline(0, color=_GREY, lw=0.8)
    ax.set_xlim(0.3, len(index) + 0.7)
    ax.set_xticks(index[:: len(index) // 10 + 1])
    unit = "step" if result.settings["dt"] is None else "unit time"
    return _label(ax, "Lyapunov spectrum", "index", f"exponent per {unit}")


def _along_orbit(ax: Any, orbit: Samples, values: Array) -> None:
    """Long series are drawn as the range of each stretch, so that no spike is lost."""
    starts = np.arange(0, len(values), -(-len(values) // _MOST_POINTS))
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    ax.plot(np.repeat(starts, 2), np.column_stack([low, high]).ravel(), color=_BLUE, lw=0.6)
    for ends in ((0, orbit.kept.start), (orbit.kept.stop, len(values))):
        ax.axvspan(*ends, color=_GREY, alpha=0.2, lw=0)


def shadowing_length(result: Result, ax: Any, parameter: str | None = None) -> Any:
    """|v| at each interface. It stays bounded in a hyperbolic system. Discarded ends are grey."""
    orbit = _orbits(result)[0]
    p, parameter = _place("parameter", parameter, result.settings["wrt"])
    lengths = orbit.series.shadowing_length[:, p]
    _along_orbit(ax, orbit, lengths)
    if lengths.max() > 30 * np.median(lengths) > 0:
        ax.set_yscale("log")
    return _label(ax, f"|v| for {parameter} along the orbit", "segment")


def trace(result: Result, ax: Any, parameter: str | None = None) -> Any:
    """U in each segment. Isolated spikes mean that the unstable part will not converge."""
    orbit = _orbits(result)[0]
    p, parameter = _place("parameter", parameter, result.settings["wrt"])
    if not orbit.has_trace:
        raise UsageError("This run did not compute U.")
    values = orbit.series.trace[:, p]
    _along_orbit(ax, orbit, values)
    if np.abs(values).max() > 100 * (typical := np.median(np.abs(values))) > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(3 * typical)))
    return _label(ax, f"U for {parameter} along the orbit", "segment")


def timing(result: Result, ax: Any) -> Any:
    """Where the first rank's time went."""
    names = {"tsqr": "TSQR", "small_problem": "small problem", "io": "I/O"}
    parts = {
        names.get(n, n): s
        for n, s in result.timing.items()
        if n not in ("seconds_per_step", "total")
    }
    parts["other"] = max(result.timing.get("total", 0.0) - sum(parts.values()), 0.0)
    bars = ax.barh(list(parts)[::-1], list(parts.values())[::-1], color=_BLUE)
    ax.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
    ax.margins(x=0.15)
    return _label(ax, "Where the time went", "seconds, compilation included")


def sweep(swept: Sweep, ax: Any, objective: str | None = None) -> Any:
    """The averages with two errors, their regression line, and the derivatives as tangents."""
    _, objective = _place("objective", objective, list(swept.mean))
    x, slope = swept.values, swept.slope[objective]
    y, errors = np.transpose([(mean.value, mean.error) for mean in swept.mean[objective]])
    ax.errorbar(x, y, 2 * errors, fmt="o", ms=3.5, color="black", lw=1, label="long-time average")
    ax.plot(
        x,
        y.mean() + slope.value * (x - x.mean()),
        color=_GREY,
        ls=":",
        label=f"regression: {slope}",
    )
    reach = np.array([-0.4, 0.4]) * np.ptp(x) / max(len(swept.tangents), 2)
    labelled = set()
    for value, result in swept.tangents.items():
        line = y[x == value][0] + result.derivative[objective, swept.parameter].value * reach
        label = None if result.verdict in labelled else f"derivative ({result.verdict})"
        ax.plot(
            value + reach,
            line,
            lw=2,
            color=_BLUE if result.verdict == "reliable" else _ORANGE,
            label=label,
        )
        labelled.add(result.verdict)
    ax.legend(frameon=False, fontsize="small")
    return _label(ax, f"{objective} against {swept.parameter}", swept.parameter, objective)
