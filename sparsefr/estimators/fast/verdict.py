"""Whether the numbers can be trusted, judged from the data alone."""

from collections.abc import Callable, Iterator, Sequence
from itertools import compress

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.fast.samples import Samples
from sparsefr.statistics import hyperbolicity
from sparsefr.statistics.averages import average, pool
from sparsefr.statistics.findings import (
    RELIABLE,
    SHADOWING_ONLY,
    UNRELIABLE,
    VERDICTS,
    Finding,
    raise_to,
    worst,
)


def examine(orbits: Sequence[Samples]) -> list[Finding]:
    def gravest(check: Callable[[Samples], Iterator[Finding]]) -> list[Finding]:
        """The findings of the worst orbit. The others would repeat them with other digits."""
        found = [own for orbit in orbits if (own := list(check(orbit)))]
        return max(found, key=lambda own: VERDICTS.index(worst(own)), default=[])

    findings = gravest(_length)
    if not findings:
        for check in (_spin_up, _spectrum, _damping, _wandering):
            findings += gravest(check)
        findings += [*_agreement(orbits), *_shadowing_part(orbits), *_unstable_part(orbits)]
    for check in (_columns, _overturned):
        findings += gravest(check)
    findings[:0] = gravest(lambda orbit: (Finding(*doubt) for doubt in orbit.about.doubts))
    if not orbits[0].about.has_unstable_part:
        text = "The unstable part was not asked for, so the derivative has an unknown bias."
        findings.append(Finding(SHADOWING_ONLY, text))
    return list(dict.fromkeys(findings))


def _length(orbit: Samples) -> Iterator[Finding]:
    kept = len(orbit.segments)
    if kept < (6 if orbit.is_regular else 30):
        text = f"The run is too short to tell: only {kept} segments lie away from its ends."
        yield Finding(UNRELIABLE, f"{text} {raise_to('segments', max(orbit.total, 50))}.")
    elif not orbit.is_regular:
        times = orbit.length * orbit.exponents[0, :-1].max()
        if 0 < times < 40:
            text = f"The run is too short to tell: it spans {times:.3g} Lyapunov times."
            yield Finding(UNRELIABLE, f"{text} {raise_to('segments', max(orbit.total, 50))}.")
            yield from _spectrum(orbit)


def _columns(orbit: Samples) -> Iterator[Finding]:
    asked, found = orbit.about.requested_unstable_dim, orbit.unstable_dim
    if asked is not None and found < asked:
        yield Finding(
            RELIABLE,
            f"Only {found} of the {asked} columns asked for are unstable. The others were carried "
            "as spare columns, which does no harm.",
        )


def _overturned(orbit: Samples) -> Iterator[Finding]:
    segment, how = orbit.about.settled_from, orbit.about.overturned
    if segment and not orbit.about.relaxed:
        text = f"The longer orbit overturned an early choice: before segment {segment}, {how}."
        if orbit.is_settled:
            yield Finding(RELIABLE, f"{text} Those segments were left out of the averages.")
        else:
            yield Finding(SHADOWING_ONLY, f"{text} Raise --segments to at least {2 * segment}.")


def _spin_up(orbit: Samples) -> Iterator[Finding]:
    values = orbit.centred_by_segment[orbit.kept]
    late = values[len(values) // 2 :]
    level, error = orbit.average(late)
    scale = np.abs(orbit.series.objectives).max(axis=0)
    drifts = np.zeros(len(scale), dtype=bool)
    for share in (2, 8, 32):
        early = values[: max(len(values) // share, 1)]
        if orbit.is_regular:
            noise = np.ptp(late, axis=0) / 3 + 1e-7 * scale
        else:
            noise = error * np.sqrt(1 + len(late) / len(early)) + late.std(axis=0) / len(early)
        drifts |= np.abs(early.mean(axis=0) - level) > 6 * noise + 1e-12 * scale
    if orbit.is_regular:  # a drift too slow to curve shows as a trend
        thirds = [orbit.average(part)[0] for part in np.array_split(values, 3)]
        change = np.abs(thirds[2] - thirds[0])
        drifts |= change > 0.3 * np.ptp(values, axis=0) + 1e-6 * scale
    for name in np.array(orbit.about.objectives)[drifts][:1]:
        yield Finding(
            UNRELIABLE,
            f"The spin-up is too short: {name} is still drifting after {orbit.about.spinup} "
            "steps. Raise --spinup, or start from this run's final state.",
        )


def _spectrum(orbit: Samples) -> Iterator[Finding]:
    rates, errors = orbit.exponents
    is_neutral = hyperbolicity.are_neutral(rates, errors, orbit.length)
    if is_neutral.any():
        unit = orbit.about.dt or 1.0
        j = int(np.flatnonzero(is_neutral)[0])
        cause = "a symmetry, or a conserved quantity (see project_tangents)"
        if orbit.about.dt is None:
            cause = f"a flow passed off as a map (set dt and velocity), {cause}"
        is_exact = any(map(hyperbolicity.keeps_its_length, compress(orbit.growth, is_neutral)))
        yield Finding(
            UNRELIABLE if orbit.is_regular or is_exact else SHADOWING_ONLY,
            f"A Lyapunov exponent cannot be told from zero: {rates[j] / unit:.2g} +- "
            f"{errors[j] / unit:.2g}. Such a neutral direction comes from {cause}; or the system "
            "is not hyperbolic, or the run is too short.",
            is_lasting=True,
        )
    elif rates[-1] > 0:
        text = "A direction outside the block is unstable: there are too few columns."
        yield Finding(UNRELIABLE, f"{text} Raise --unstable-dim.")
    elif not orbit.is_regular and hyperbolicity.changes_sign(orbit.growth):
        yield Finding(
            SHADOWING_ONLY,
            "The number of unstable directions varies along the orbit, so the system is not "
            "hyperbolic.",
            is_lasting=True,
        )
    elif not orbit.ends_converged:
        yield Finding(
            UNRELIABLE if orbit.is_regular else SHADOWING_ONLY,
            "The run is too short for its weakest Lyapunov exponents: the tangents have not "
            f"converged where the averages begin. {raise_to('segments', orbit.total)}"
            + (", or else --segment-steps." if orbit.is_adjoint else "."),
        )


def _damping(orbit: Samples) -> Iterator[Finding]:
    if relaxed := orbit.about.relaxed:
        segment = orbit.about.settled_from
        since = f" The choices in force date from segment {segment}." if segment else ""
        yield Finding(
            SHADOWING_ONLY,
            f"The exact shadowing direction for {', '.join(relaxed)} has spikes or excursions, "
            f"so the system is not hyperbolic. It was damped, which adds to the bias.{since}",
            is_lasting=True,
        )


def _wandering(orbit: Samples) -> Iterator[Finding]:
    by_direction = orbit.series.shadowing_length[orbit.kept].T
    for name, lengths in zip(orbit.directions, by_direction, strict=True):
        if not orbit.is_regular and hyperbolicity.wanders(lengths):
            yield Finding(
                UNRELIABLE,
                f"The shadowing direction for {name} is not bounded: its length wanders from "
                f"{lengths.min():.3g} to {lengths.max():.3g}. Look for a neutral direction (a flow "
                "passed off as a map, a symmetry, a conserved quantity), or raise --unstable-dim.",
                is_lasting=True,
            )


def _by_parameter(orbit: Samples, samples: Array) -> Iterator[tuple[str, Array]]:
    names = orbit.about.wrt
    columns = samples.reshape(len(samples), -1).T
    return ((names[j % len(names)], column) for j, column in enumerate(columns))


def _agreement(orbits: Sequence[Samples]) -> Iterator[Finding]:
    if len(orbits) < 2:
        return
    k = min(orbit.about.columns for orbit in orbits)
    leading = [orbit.exponents[:, :k] for orbit in orbits]
    for name, estimates, floor in (
        ("mean objectives", np.array([orbit.mean for orbit in orbits]), 1e-7),
        ("Lyapunov exponents", np.array(leading), 0.02),
    ):
        values, errors = estimates[:, 0], estimates[:, 1]
        noise = np.sqrt((errors**2).mean(axis=0)) + floor * np.abs(values).max(axis=0)
        if (values.std(axis=0, ddof=1) > 5 * noise).any():
            yield Finding(
                UNRELIABLE,
                f"The ensemble's orbits disagree on the {name}: they are on different attractors, "
                "or the spin-up is too short. Run them separately, or raise --spinup.",
            )


def _shadowing_part(orbits: Sequence[Samples]) -> Iterator[Finding]:
    if any(orbit.is_regular for orbit in orbits):
        return
    samples = np.concatenate([orbit.shadowing for orbit in orbits])
    for name, column in _by_parameter(orbits[0], samples):
        if hyperbolicity.has_no_mean(column):
            alpha = hyperbolicity.tail_index(column)[0]
            yield Finding(
                UNRELIABLE,
                f"The shadowing part for {name} does not converge: a few segments dominate it "
                f"(tail index {alpha:.2f}), so its error bar will not shrink. The system is far "
                "from hyperbolic.",
                is_lasting=True,
            )


def _is_round_off(orbit: Samples, label: str, trace: Array) -> bool:
    """Whether the parameter leaves the stretching alone, so that its unstable part is nothing
    beside the shadowing part, even over a long window."""
    shadowing = orbit.shadowing[..., orbit.about.wrt.index(label)].mean(axis=0)
    return bool((np.abs(trace).max() * orbit.centred.std(axis=0) < 1e-4 * np.abs(shadowing)).all())


def _unstable_part(orbits: Sequence[Samples]) -> Iterator[Finding]:
    if not all(orbit.has_trace for orbit in orbits):
        return
    first = orbits[0]
    traces = [orbit.series.trace[orbit.kept] / orbit.steps for orbit in orbits]
    for name, column in _by_parameter(first, np.concatenate(traces)):
        if hyperbolicity.has_heavy_tails(column) and not _is_round_off(first, name, column):
            yield Finding(
                SHADOWING_ONLY,
                f"The unstable part for {name} diverges: a few segments dominate it (tail index "
                f"{hyperbolicity.tail_index(column)[0]:.2f}), so the system is not hyperbolic and "
                f"a longer run will not help.",
                is_lasting=True,
            )
    if first.has_psi:
        return
    mean, error = pool([average(trace) for trace in traces], [orbit.length for orbit in orbits])
    for name, value, bound in zip(first.about.wrt, mean, error, strict=True):
        if abs(value) > 5 * bound + 1e-6:
            yield Finding(
                SHADOWING_ONLY,
                f"The trace for {name}, from which the unstable part is made, should average to "
                f"zero. It gives {value:.3g} +- {bound:.2g} a step. The system is not smooth, or "
                "not hyperbolic. If you wrote its second derivatives, run `sparsefr check`.",
                is_lasting=True,
            )
