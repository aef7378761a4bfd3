"""From the series of one or more independent orbits to a Result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparsefr.errors import UsageError, whole_or_none
from sparsefr.estimators.fast.samples import Samples, known_bias, pairs, parts_of
from sparsefr.estimators.fast.series import (
    FEWEST_SEGMENTS,
    FastSettings,
    Series,
    require_long_enough,
)
from sparsefr.estimators.fast.verdict import examine
from sparsefr.estimators.fast.window import Curve
from sparsefr.estimators.result import Result, empty_result
from sparsefr.statistics import grouping
from sparsefr.statistics.averages import BATCHES, average, pool, regular_average
from sparsefr.statistics.estimate import estimate_from_dict
from sparsefr.statistics.findings import RELIABLE, UNRELIABLE, Finding, raise_to, worst
from sparsefr.statistics.grouping import Pair
from sparsefr.statistics.summary import DIFFERENCES, FastSummary

TRY_DIFFERENCES = (
    'The fast response does not hold for this system. Use method="auto" or "differences", which do '
    "not need it to."
)
_LARGE_BIAS = 0.03  # of an objective's largest derivative
_BIASED = (
    "The flow's steps are so long that its velocity, or the integral of an objective along it, "
    "biases the derivative. The fast response needs shorter ones."
)
_ARRAYS_SO_FAR = (
    "Until the run ends, an array's derivative is known only for a shift of all its entries: "
    "by the same amount (uniform), or by that amount with random signs."
)


def analyse(records: Sequence[Series], window: int | None = None) -> Result:
    """`window` replaces the one that the run asked for or would choose."""
    return assess(records, window)[0]


def lasting_reasons(
    records: Sequence[Series], window: int | None = None
) -> tuple[Result, list[str]]:
    """The result, and what is wrong with it that a longer run would not mend."""
    usable = [s for s in records if len(s.sensitivity) >= FEWEST_SEGMENTS or not s.about.gave_up]
    result, findings = assess(usable, window) if usable else (_unmeasured(records[0].about), [])
    result.series, result.about.orbits = tuple(records), len(records)
    if result.about.fast:
        result.about.fast.confirmation = records[0].about.confirmation
    reasons = [text for s in records for _, text, is_lasting in s.about.doubts if is_lasting]
    lasting = [finding.message for finding in findings if finding.is_lasting]
    reasons += sorted(lasting, key=len)  # the plainest is shown
    if not reasons and any(series.about.gave_up for series in records):
        reasons = ["Some orbits of the ensemble showed that the system is not hyperbolic."]
    return result, list(dict.fromkeys(reasons))


def slowest_decay(series: Series) -> float:
    """The steps in which the slowest direction that clearly shrinks does so by e, or 0."""
    if len(series.growth) < 4 * FEWEST_SEGMENTS:
        return 0.0
    growth = np.column_stack([series.growth, series.next_growth])
    growth = growth[len(growth) // 4 :] / series.about.segment_steps
    # A column's length also swings about its trend, and a smooth weight takes that out.
    plain, smooth = average(growth), regular_average(growth)
    rates, errors = np.where(3 * smooth[1] < plain[1], smooth, plain)
    # A direction that is exactly neutral has a rate that is only the tangents' round-off.
    is_clear = rates < -5 * errors - max(10 * series.about.precision, 1e-10)
    return float(-1 / rates[is_clear].max(initial=-np.inf))


def assess(records: Sequence[Series], window: int | None = None) -> tuple[Result, list[Finding]]:
    _require_independent(records)
    orbits = [Samples(series) for series in records]
    about, findings = orbits[0].about, examine(orbits)
    windows = _windows(orbits, window, findings)
    verdict = worst(findings)

    parts = parts_of(orbits, windows, window is None and about.window is None)

    # What is known of the bias goes into the error bar, and is a fault where it is most of that.
    bias, (values, errors) = known_bias(orbits, parts), parts[2]
    bearable = np.maximum(2 * errors, _LARGE_BIAS * np.abs(values).max(axis=1, keepdims=True))
    if verdict == RELIABLE and (bias > bearable).any():
        findings.append(Finding(verdict := UNRELIABLE, _BIASED, is_lasting=True))
    parts[::2, 1] = np.hypot(parts[::2, 1], bias)

    result = _summarise(orbits, windows)
    result.shadowing = grouping.by_pair(about, *parts[0])
    result.unstable = grouping.by_pair(about, *parts[1]) if about.has_unstable_part else {}
    result.derivative = grouping.by_pair(about, *parts[2 if verdict == RELIABLE else 0])
    result.about.estimator = grouping.for_each_pair(about, about.method)
    if verdict == RELIABLE and about.flow and orbits[0].is_regular and about.mode == "tangent":
        _take_the_surer(result, about.confirmation or {})
    result.verdict, result.warnings = verdict, [finding.message for finding in findings]
    result.warnings += about.notes
    result.warnings += [TRY_DIFFERENCES] * any(finding.is_lasting for finding in findings)
    return result, findings


def _take_the_surer(result: Result, confirmation: dict[str, dict[str, Any]]) -> None:
    """On a cycle the differences that confirm a tangent are often far more precise, since they
    weigh each step, and it can weigh only whole segments."""
    for objective, row in confirmation.items():
        for parameter, entry in row.items():
            theirs = estimate_from_dict(entry)
            if np.all(theirs.error < result.derivative[objective, parameter].error):
                result.derivative[objective, parameter] = theirs
                result.about.estimator[objective][parameter] = DIFFERENCES


def _require_independent(records: Sequence[Series]) -> None:
    """Copies of one chaotic orbit would shrink the error bar falsely."""
    chaotic = [series for series in records if series.about.unstable_dim]
    starts = [s.objectives[:8].tobytes() for s in chaotic if np.ptp(s.objectives[:8], axis=0).any()]
    if len(set(starts)) < len(starts):
        raise UsageError(
            "Two of the runs follow the same orbit, so they cannot be pooled. Make initial_state "
            "use its rng, or give each run its own initial state."
        )


def analyse_unfinished(records: Sequence[Series], window: int | None = None) -> Result:
    """What can be said of a run so far. Pass 1 gives means and exponents, pass 2 derivatives."""
    about = records[0].about
    is_adjoint = about.mode == "adjoint"  # which records nothing but whole legs
    where = "the first segments" if about.segments else "the spin-up or the pilot"
    begun = [s for s in records if len(s.growth) >= FEWEST_SEGMENTS and not is_adjoint]
    if ready := [series for series in records if len(series.sensitivity) >= FEWEST_SEGMENTS]:
        result = analyse(ready, window)
        where = f"pass 2, segment {len(ready[0].sensitivity)} of {about.segments}"
    elif begun:
        result = _summarise([Samples(_first_pass_only(series)) for series in begun], {})
        where = f"pass 1, segment {len(begun[0].growth)} of {about.segments}"
    else:
        result = _unmeasured(about)
    if is_adjoint and about.segments:
        done = len(records[0].sensitivity)
        where = f"the leg that starts at segment {done} of {about.segments}"
    result.warnings.insert(0, f"The run is unfinished: its last checkpoint is in {where}.")
    if labels := about.sample_labels():
        result.warnings[1:1] = [_ARRAYS_SO_FAR] if result.derivative else []
        values = about.parameters.items()
        result.about.parameters = {name: v for name, v in values if name not in labels}
    return result


def _first_pass_only(series: Series) -> Series:
    rates = series.growth[len(series.growth) // 4 :].mean(axis=0)
    about = replace(series.about, unstable_dim=int(np.sum(rates > 0)))
    return replace(series, about=about, sensitivity=series.sensitivity[:0])


def _summarise(orbits: Sequence[Samples], windows: dict[Pair, int]) -> Result:
    """A Result with the means, the exponents and the settings filled in."""
    first, lengths = orbits[0], [orbit.length for orbit in orbits]
    result = _unmeasured(first.about)
    result.series = tuple(orbit.series for orbit in orbits)
    result.mean = grouping.by_objective(first.about, *pool([o.mean for o in orbits], lengths))

    k = min(orbit.about.columns for orbit in orbits)
    spectra = [orbit.exponents[:, :k] for orbit in orbits]
    rates, errors = np.array(pool(spectra, lengths)) / (first.about.dt or 1.0)
    order = np.argsort(-rates, kind="stable")
    result.lyapunov, result.lyapunov_error = rates[order], errors[order]

    by_objective: dict[str, dict[str, int]] = {}
    for (objective, parameter), window in windows.items():
        by_objective.setdefault(objective, {})[parameter] = window
    result.about.fast = FastSummary(
        unstable_dim=first.about.unstable_dim,
        columns=first.about.columns,
        segments=first.about.segments,
        segment_steps=first.about.segment_steps,
        store_orbit=first.about.store_orbit,
        relaxed=first.about.relaxed,
        window=max(windows.values(), default=0),
        windows=by_objective,
        discarded=[first.kept.start, first.total - first.kept.stop],
    )
    spreads = np.sqrt(np.mean([(orbit.centred**2).mean(axis=0) for orbit in orbits], axis=0))
    result.about.spread = grouping.norms_by_objective(first.about, spreads)
    result.about.ensemble = len(orbits)
    result.about.ranks = sum(orbit.about.ranks for orbit in orbits)
    return result


def _unmeasured(about: FastSettings) -> Result:
    return empty_result(about, about.method, about.flow, about.mode)


def _windows(
    orbits: Sequence[Samples], window: int | None, findings: list[Finding]
) -> dict[Pair, int]:
    """The window of each objective and parameter. Doubts about it join the `findings`."""
    first = orbits[0]
    built_in = first.about.window
    if whole_or_none("window", window, 0) is None:
        window = built_in
    elif first.has_psi and window != built_in:
        raise UsageError(
            f"The fast-response method has its window ({built_in}) built into the passes. Run it "
            'again for another, or use method="covariance", whose window can change afterwards.'
        )
    else:
        require_long_enough(min(o.total * o.steps for o in orbits), window or 0)
    if not any(orbit.has_trace for orbit in orbits):
        return {pair: window or 0 for _, _, pair in pairs(first)}

    curves = [Curve(orbits, k) for k in range(len(first.about.objectives))]
    could_be_reliable = worst(findings) == RELIABLE
    windows, doubts, longer = {}, [], raise_to("segments", first.total)
    for k, p, pair in pairs(first):
        if window is None:
            windows[pair], is_level = curves[k].choose(p)
            longest = first.about.longest_window or windows[pair]
            if pair[1] not in first.about.shapes and windows[pair] > 2 * longest:
                doubts.append(
                    f"{pair[0]} stays correlated for longer than the adjoint's sums reach. Start a "
                    f"new run with --window {windows[pair]}."
                )
            if not is_level:
                doubts.append(
                    f"The run is too short to tell: the unstable part of {pair[0]} / {pair[1]} has "
                    f"not levelled off by a window of {windows[pair]} steps. {longer}."
                )
        else:
            windows[pair] = window
            if not first.has_psi and (wider := curves[k].still_moves(window, p)):
                doubts.append(
                    f"The window is too short: the unstable part of {pair[0]} / {pair[1]} still "
                    f"moves between windows of {window} and {wider} steps. Raise --window, or "
                    "leave it out."
                )
    if window is not None and min(orbit.length for orbit in orbits) < BATCHES * window:
        doubts.append(
            f"The run is too short for an error bar at a window of {window} steps: it should be "
            f"at least {BATCHES} windows long. {longer}."
        )
    if could_be_reliable:
        findings += [Finding(UNRELIABLE, doubt) for doubt in doubts[:1]]
    return windows
