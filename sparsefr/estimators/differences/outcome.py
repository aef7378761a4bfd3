"""From the records of differences to a Result, with its verdict in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.estimators.differences.centre import centre_of
from sparsefr.estimators.differences.reading import Doubt, Reading, whole_spans
from sparsefr.estimators.differences.slopes import Fitted, by_information, final_fits, last_readings
from sparsefr.estimators.differences.state import DifferencesRecord, DifferencesSettings, bundles_in
from sparsefr.estimators.result import Result, empty_result
from sparsefr.statistics import grouping
from sparsefr.statistics.estimate import json_number
from sparsefr.statistics.findings import RELIABLE, UNRELIABLE, never_read, raise_to
from sparsefr.statistics.summary import DIFFERENCES, DifferencesSummary
from sparsefr.statistics.text import parameters_text, span_text

_E_FOLDS = 5.0  # of the slowest known decay, that the longest orbits must span
_MOST_NAMED = 3  # failures in the warning; the settings have them all

_TOO_SHORT = "The run is too short to tell: "
_WORDS = {
    Doubt.SHORT: _TOO_SHORT + "too few of its orbits are long enough to be read. {longer}.",
    Doubt.LATER: _TOO_SHORT + "the objectives will change after its end. Either the forcing is "
    "different at later times, or a part of the state is still drifting steadily. {longer}.",
    Doubt.RARE_EVENTS: _TOO_SHORT + "a few rare bursts make up the averages, and a longer run "
    "would meet larger ones. {longer}. If that changes nothing, the average may be infinite.",
    Doubt.DRIFT: _TOO_SHORT + "the averages are still drifting, so the system answers a change "
    "more slowly than the orbits are long. {longer}.",
    Doubt.MEMORY: _TOO_SHORT + "the orbits are only a few times as long as their own memory, or "
    "hop only a few times between states. {longer}.",
    Doubt.SLOW_EXPONENT: _TOO_SHORT
    + "a Lyapunov exponent shows that the system takes {memory:.2g} "
    "steps to forget a change, and the longest orbits have {longest:,}. {longer}.",
    Doubt.TOOTH: "The averages are not smooth: they are straight over a tiny range, and jump on "
    "both sides of it. A solver that rounds does this, and so does an event that waits for the end "
    "of a time step.",
    Doubt.ROUGH: "The averages are not smooth, so they may have no derivative here. Periodic "
    "windows, a bifurcation, a solver that rounds, and orbits that seldom hop between two states "
    "all do this.",
    Doubt.KINK: "The averages are not smooth: they have a kink, or a sharp bend, too close to "
    "these parameters to be left out of the range. {longer}, to allow a narrower one.",
    Doubt.SUSPECT: "The averages are probably not smooth, though the noise hides it here. Either "
    "they were rough over a wider range, or this is chaos of a kind that has periodic windows. "
    "Orbits that seldom hop between two states look the same. {longer}, to tell.",
}


def from_differences(
    records: Sequence[DifferencesRecord],
    is_suspect: bool = False,
    memory: float = 0.0,
    is_brief: bool = False,
    reasons: Sequence[str] = (),
) -> Result:
    """Pool independent runs.

    `is_suspect` says that the system is of a kind whose averages are seldom smooth, and `memory`
    is the time, in steps, of its slowest known decay. `is_brief` leaves out the earlier ranges.
    `reasons` say why the fast response was not used.
    """
    about = records[0].about
    is_suspect = is_suspect or about.has_folds
    fits, repeats = final_fits(records, is_suspect)
    readings, doubts = [f.reading for f in fits], [_doubt_about(f, memory) for f in fits]
    lasts = [] if is_brief or not fits else [last for r in records for last in last_readings(r)]
    tried = [
        last.over(span) for last in lasts for span in whole_spans(last.bundle, last.every_orbit)
    ]
    slopes = [Fitted.of(reading) for reading in tried]

    result = empty_result(about, DIFFERENCES, is_flow=about.dt is not None and not about.driven)
    result.averages, result.about.parameters = tuple(records), about.parameters | about.origins
    interval = _fill_in(result, about, fits)
    distinct = {doubt for doubt in doubts if doubt} if fits else {Doubt.SHORT}
    found = sorted(distinct, key=lambda d: d.value)
    longest = min((reading.ends[0].length for reading in readings), default=0)
    unread = unread_in(result)
    result.verdict = UNRELIABLE if found or unread else RELIABLE
    steps = sum(record.about.steps for record in records)
    longer = raise_to("steps", steps, max(4, 1.5 * _E_FOLDS * memory / (longest or np.inf)))
    result.warnings = [
        _WORDS[d].format(memory=memory, longest=longest, longer=longer) for d in found
    ]
    if found and slopes:
        result.warnings[0] += _slopes_seen(about, slopes, fits[doubts.index(found[0])].reading)
    if fits and found and found[0].value <= Doubt.SLOW_EXPONENT.value:
        result.warnings[0] += " The mean and the change may be further off than their errors say."
    failures = [failure for record in records for failure in record.about.failures]
    result.warnings += [*map(never_read, unread), *_failed(failures), *about.notes]
    if repeats:
        result.warnings.append(
            f"{repeats} orbits repeat those of another run, and were counted once. If the solver "
            "draws random numbers of its own, give it another seed in each run."
        )
    result.about.estimator = grouping.for_each_pair(about, DIFFERENCES)
    result.about.spread = grouping.norms_by_objective(about, np.array(about.spread))
    result.about.differences = DifferencesSummary(
        ranges=_ranges(about, interval),
        slopes=[_described(about, fitted) for fitted in slopes],
        steps=steps,
        transient=max((reading.transient for reading in readings), default=0),
        averaged=min((reading.steps_averaged for reading in readings), default=0),
        doubts=[doubt.name.lower() for doubt in found + [Doubt.UNREAD] * bool(unread)],
        failures=failures,
        expects_roughness=is_suspect,
        reasons=list(reasons),
        directions={name: len(about.parameters[name]) for name in about.origins},
    )
    return result


def doubts_of(result: Result) -> set[Doubt]:
    about = result.about.differences
    return {Doubt[name.upper()] for name in about.doubts} if about else set()


def words_for(doubt: Doubt) -> str:
    return _WORDS[doubt].format(longer="Make the run longer")


def ranges_of(result: Result) -> dict[str, Any]:
    """The two ends of each parameter that differences moved."""
    return result.about.differences.ranges if result.about.differences else {}


def _doubt_about(fitted: Fitted, memory: float) -> Doubt | None:
    reading = fitted.reading
    is_too_slow = reading.ends[0].length < _E_FOLDS * memory
    if reading.bundle.has_teeth:
        return Doubt.TOOTH
    of_exponent = Doubt.SLOW_EXPONENT if is_too_slow else None
    of_later = Doubt.LATER if reading.bundle.changes_later else None
    return of_exponent or of_later or reading.doubt_of_length or fitted.doubt_of_shape


def _fill_in(result: Result, about: DifferencesSettings, fits: Sequence[Fitted]) -> Array:
    """Put in the estimates. Returns the interval that each entry's change was measured over."""
    count = len(components.flattened(about.parameters, about.wrt))
    gradient = change = np.full((2, len(about.objectives), count), np.nan)
    mean, ends, interval = gradient[:, :, 0], np.array([change, change]), np.zeros((2, count))
    if fits:
        gradients = np.array([fitted.gradient() for fitted in fits])
        gradient, mean = by_information(gradients), np.array(centre_of(fits)[:2])
        # A change belongs to one range. Where runs moved an entry on other lines, take the best.
        best = gradients[:, 1, 0].argmin(axis=0)

        def of_the_best(parts: Sequence[Array]) -> Array:
            return np.moveaxis(np.array(parts)[best, ..., np.arange(count)], 0, -1)

        change = of_the_best([fitted.change() for fitted in fits])
        ends = of_the_best([fitted.at_ends(mean) for fitted in fits])
        interval = of_the_best([fitted.interval() for fitted in fits])
    result.derivative = grouping.by_pair(about, *gradient)
    result.change = grouping.by_pair(about, *change)
    result.mean_at_low, result.mean_at_high = (grouping.by_pair(about, *ends[:, i]) for i in (0, 1))
    result.mean = grouping.by_objective(about, *mean)
    return interval


def _ranges(about: DifferencesSettings, interval: Array) -> dict[str, Any]:
    """For each parameter that was moved, its least and greatest value."""
    shapes = grouping.parameter_shapes(about)
    ends = components.flattened(about.parameters, shapes) + interval
    return {
        name: json_number(ends[:, place].reshape(2, *shapes[name]))
        for name, place in components.slices(shapes).items()
        if interval[:, place].any()
    }


def _described(about: DifferencesSettings, fitted: Fitted) -> dict[str, Any]:
    """A range, as `settings["slopes"]` lists it. Arrays are left out, for their size."""
    ranges = {n: r for n, r in _ranges(about, fitted.interval()).items() if np.ndim(r) == 1}
    derivative: dict[str, Any] = {}
    for (objective, parameter), estimate in grouping.by_pair(about, *fitted.gradient()).items():
        if parameter in ranges and not np.ndim(estimate.value):
            derivative.setdefault(objective, {})[parameter] = estimate.to_dict()
    return {
        "ranges": ranges,
        "steps": sum(orbit.steps for orbit in fitted.reading.orbits),
        "smooth": fitted.is_smooth(),
        "derivative": derivative,
    }


def _slopes_seen(about: DifferencesSettings, slopes: Sequence[Fitted], doubted: Reading) -> str:
    """A sentence with the first objective's slope over a few ranges, from the widest on."""
    directions = doubted.bundle.directions
    own = [fitted for fitted in slopes if fitted.reading.bundle.directions is directions]
    own.sort(key=lambda fitted: -np.ptp(fitted.reading.span))
    seen = []
    for fitted in own[:: len(own) // 5 + 1]:
        ranges = _ranges(about, fitted.interval())
        estimates = grouping.by_pair(about, *fitted.gradient())
        pair = next(pair for pair in estimates if pair[1] in ranges)
        seen.append(f"{estimates[pair]} from {span_text(ranges[pair[1]])}")
    return f" The slope of {pair[0]} in {pair[1]} was {'; '.join(seen)}."


def unread_in(result: Result) -> list[str]:
    """The parameters that no brief run felt, unless they have a slope all the same."""
    record = result.averages[0]
    unread = [bundle.directions[0] for bundle, _ in bundles_in(record) if not bundle.is_read]
    places = components.slices(grouping.parameter_shapes(record.about))
    derivatives = result.derivative.items()
    sloping = {name for (_, name), e in derivatives if np.any(abs(e.value) > 4 * e.error)}
    is_idle = np.any(unread, axis=0)
    idle = [name for name, at in places.items() if unread and is_idle[at].any()]
    return [name for name in idle if name not in sloping]


def _failed(failures: Sequence[dict[str, Any]]) -> list[str]:
    named = [
        f"at {parameters_text(failure['parameters'])}, after {failure['after']:,} steps "
        f"({failure['cause']}), and {'was ended' if failure['ended'] else 'went on when retried'}"
        for failure in failures[:_MOST_NAMED]
    ]
    unnamed = f'; and {len(failures) - len(named)} more, in settings["failures"]'
    more = unnamed if len(failures) > _MOST_NAMED else ""
    return [
        f"An orbit failed {'; another '.join(named)}{more}. No other orbit lost any work."
    ] * bool(named)
