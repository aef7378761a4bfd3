"""The brief check that every run of the fast response makes of its system, on the attractor."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.checks.differencing import trying
from sparsefr.checks.jumps import jumping_objective, jumps_between
from sparsefr.checks.scouting import Sample, scout
from sparsefr.checks.segments import Fault, SegmentTest
from sparsefr.checks.transposes import TransposeTest
from sparsefr.statistics.findings import SHADOWING_ONLY, UNRELIABLE, Finding
from sparsefr.stepping import contract, probing
from sparsefr.stepping.entries import Entries
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper

_MOST_PARAMETERS = 6
_BRIEF, _BRIEF_IF_COMPILED = 192, 1000  # steps, in which to find a few states that differ
_SHIFT = 0.3  # of a parameter
_NOISY = 1e-12  # from this relative noise on, a failed test is put down to the digits
_FEWEST_DIGITS = 1e-8  # and from this one, differences cannot stand in for tangents at all
_COARSE = 0.02  # a relative error in the velocity that no error bar should be asked to carry


def check_on_attractor(
    stepper: Stepper,
    sample: Sample,
    labels: Sequence[str],
    second_order: bool,
    steps: int,
) -> list[Finding]:
    """Test the tangents of one step, at more states if many `steps` are affordable. Collective."""
    test = SegmentTest(stepper, sample, 3 if _is_cheap(stepper, steps) else 1, second_order)
    faults = list(test.faults(components.thinned(labels, _MOST_PARAMETERS)))
    findings = [_finding(stepper, test, fault) for fault in faults[:1]]
    is_differenced = stepper.hints.precision > probing.ROUND_OFF
    if not findings and is_differenced and test.step_noise > _FEWEST_DIGITS:
        findings = [_noisy(test, "step", test.step_noise)]
    return findings


def check_adjoint_on_attractor(
    stepper: Stepper,
    sample: Sample,
    entries: Entries,
    second_order: bool,
    steps: int,
) -> list[Finding]:
    findings = [
        Finding(
            SHADOWING_ONLY if name.startswith(("apply_hessian", "apply_dX")) else UNRELIABLE,
            f"{stepper.abilities.written_as[name]} is off by {error:.1e} in a dot-product test on "
            "the attractor. Run `sparsefr check` on the system.",
            is_lasting=True,
        )
        for state in sample.states[:: 2 if _is_cheap(stepper, steps) else len(sample.states)]
        for name, error in TransposeTest(
            stepper, state, sample.scale, entries, second_order
        ).errors()
        if error
    ]
    findings += _changes_what_is_conserved(stepper, sample, entries)
    return findings[:1]


def _changes_what_is_conserved(stepper: Stepper, sample: Sample, entries: Entries) -> list[Finding]:
    """Find a parameter that changes a conserved quantity, which an adjoint would not show."""
    system, x = stepper.system, sample.states[-1]
    conserves = stepper.abilities.has("project_tangents")
    numbers = [n for n in entries.shapes if n not in entries.arrays] * conserves
    for name in components.thinned(numbers, _MOST_PARAMETERS):
        ends, value = [], system.parameters[name]
        for shift in (1e-6, -1e-6):
            with contract.parameters_at(system, {name: value + shift * (abs(value) or 1.0)}):
                stepper.advance(segment := stepper.segment(x.copy(), 1), 0)
            ends.append(segment.x)
        change = stepper.difference(*ends)[:, None]
        lost = change - stepper.call(change.shape, "project_tangents", x, change)
        if stepper.norm(lost[:, 0]) > 1e-3 * stepper.norm(change[:, 0]) + 1e-13 * stepper.norm(x):
            text = (
                f"{name} changes a quantity that is conserved, so the averages drift without end."
            )
            return [Finding(UNRELIABLE, text, True)]
    return []


def kinks_in_chaos(stepper: Stepper) -> list[Finding]:
    """Doubt a chaotic run of a rule with a kink, which no test at a few states would find.

    A steady or periodic answer needs no such caution, since a difference confirms it.
    """
    if not extended(stepper.system).has_kinks:
        return []
    text = (
        "The rule has a kink or a jump (abs, np.maximum or np.where), and the orbit is chaotic. "
        "The fast response needs two derivatives of the step, and misses what happens there."
    )
    return [Finding(UNRELIABLE, text, True)]


def jumps_under_noise(
    stepper: Stepper, x: Array, labels: Sequence[str], steps: int
) -> list[Finding]:
    """Find a parameter that decides random events. With the same keys, the run then jumps."""
    values = dict(stepper.system.parameters)

    def run(label: str, shift: float) -> Array:
        segment = stepper.segment(x.copy(), min(steps // 8, _BRIEF_IF_COMPILED))
        with trying(stepper, components.shifted(values, label, shift)):
            stepper.advance(segment, 0)
            return segment.objectives
        return np.nan * segment.objectives

    is_noisy = stepper.group.any(stepper.counters.keys)
    for label in components.thinned(labels, _MOST_PARAMETERS) if is_noisy else ():
        size = np.abs(values[components.locate(values, label)[0]]).max() or 1.0
        if jumps_between(partial(run, label), 0.0, _SHIFT * size, np.ravel):
            text = f"{label} decides random events, which are jumps. A tangent does not see those."
            return [Finding(UNRELIABLE, text, True)]
    return []


def brief_sample(stepper: Stepper, x: Array, steps: int) -> Sample:
    """Collective. It takes at most half of the `steps` that the checks can afford."""
    brief = _BRIEF_IF_COMPILED if stepper.hints.compiled else _BRIEF
    return scout(stepper, x, min(steps // 2, brief))


def _is_cheap(stepper: Stepper, steps: int) -> bool:
    return steps >= 2000 and not stepper.hints.restarts


def jumps_on_attractor(stepper: Stepper, x: Array, steps: int, affordable: int) -> list[Finding]:
    """Search for an objective that jumps, along so many `steps` of the orbit. Collective."""
    points = int(np.clip(steps // 32, 32, 256)) if _is_cheap(stepper, affordable) else 16
    name = jumping_objective(stepper, x, steps, points)
    text = (
        f"{name} jumps: it holds a threshold or is rounded, or the step has a discontinuity. "
        "A tangent does not see a jump, though the average does."
    )
    return [Finding(UNRELIABLE, text, True)] if name else []


def coarse_velocity(off: float) -> list[Finding]:
    text = (
        f"The flow's velocity is off by {off:.0%} from the way that its steps go. In chaos, the "
        "fast response needs shorter steps or a scheme of higher order. Or dt or dx/dt is wrong."
    )
    return [Finding(UNRELIABLE, text, True)] if off > _COARSE else []


def _noisy(test: SegmentTest, name: str, noise: float) -> Finding:
    text = f"{name} gives different results for one state, so it has no tangents."
    message = text if test.was_kicked() else probing.too_few_digits(name, noise)
    return Finding(UNRELIABLE, message, True)


def _finding(stepper: Stepper, test: SegmentTest, fault: Fault) -> Finding:
    system, by = stepper.system, f" in {fault.parameter}" if fault.parameter else ""
    if fault.is_ignored:  # differences would be no better: they would give zero
        text = (
            f"step does not read parameters[{fault.parameter!r}], though its derivative is not "
            "zero. Make it read the value from `parameters`, so that the two can be compared."
        )
        return Finding(UNRELIABLE, text)
    is_objective = fault.part in system.objectives
    noise = test.objective_noise[list(system.objectives).index(fault.part)] if is_objective else 0.0
    if max(noise, test.step_noise) > _NOISY:
        name = fault.part if noise > 3 * test.step_noise else "step"
        return _noisy(test, name, max(noise, test.step_noise))
    is_second = fault.part == "second order"
    what = "The second derivative of step" if is_second else f"The derivative of {fault.part}"
    cure = "Run `sparsefr check` to find the operator at fault."
    if not stepper.abilities.has("apply_jacobian"):
        cure = "The solver may not be smooth, or its unknowns may need a `scale`."
    text = f"{what}{by} is off by {fault.error:.1e} against differences on the attractor. {cure}"
    return Finding(SHADOWING_ONLY if is_second else UNRELIABLE, text, True)
