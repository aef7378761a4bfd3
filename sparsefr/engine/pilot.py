"""Short trials that measure the leading Lyapunov exponents, and the settings that follow."""

from collections.abc import Callable, Iterator

import numpy as np

from sparsefr.arrays import Array
from sparsefr.engine.budget import affordable_steps
from sparsefr.engine.interface import CameToRest, Interface
from sparsefr.engine.passes import is_coming_to_rest
from sparsefr.engine.state import DEFAULT_SEGMENTS, Progress, Run
from sparsefr.errors import RunError
from sparsefr.statistics.averages import average

_TRIAL_SEGMENTS = 48
_UNCONVERGED = 16  # segments at the start of a trial, while the columns turn into place
# The least length of an automatic run, cost allowing.
_LYAPUNOV_TIMES, _RELAXATION_TIMES = 20_000, 1000


def growth_sweep(
    run: Run, stage: str, columns: int, steps: int, total: int, strict: bool
) -> Iterator[Progress]:
    """Carry a block alone from the run's x, filling the tables `growth` and `speed` of `stage`."""
    stepper, flow = run.stepper, run.plan.flow
    x = run.block(f"{stage}.x", stepper.rows)
    e = run.block(f"{stage}.e", stepper.rows, columns + flow)
    growth, speed = run.table(f"{stage}.growth", total, columns), run.table(f"{stage}.speed", total)
    segment = stepper.segment(x, steps, e)
    interface = Interface(stepper, segment, flow)
    if run.count(stage) == 0:
        x[:] = run.state.rows["x"]
        interface.start()
    for index in range(run.count(stage), total):
        stepper.advance(segment, run.plan.spinup + index * steps)
        interface.cross(strict=strict)
        growth[index], speed[index] = interface.growth, interface.speed
        run.state.counts[stage] = index + 1
        yield Progress(stage, index + 1, total)
    if flow and is_coming_to_rest(speed):
        raise CameToRest


def _ends_too_early(rates: Array, errors: Array, steps: int) -> bool:
    return _useful_columns(rates, errors, steps) == len(rates) < _most_columns(rates, steps)


def measure_spectrum(
    run: Run, columns: int | None, needs_more: Callable[[Array, Array, int], bool] = _ends_too_early
) -> Iterator[Progress]:
    """Lengthen the segments until they resolve the growth, and widen the block until the spectrum
    is clearly negative. A given number of `columns` is kept. Leaves the table `spectrum`."""
    stepper, plan, counts = run.stepper, run.plan, run.state.counts
    while "spectrum" not in run.state.tables:
        most = stepper.total_rows - plan.flow
        k = min(counts.setdefault("pilot.columns", columns or 4), most)
        steps = counts.setdefault("pilot.steps", 1)
        if run.count("pilot") == 0:
            _require_room(run, k)
        yield from growth_sweep(run, "pilot", k, steps, _TRIAL_SEGMENTS, strict=False)
        rates, errors = average(run.state.tables["pilot.growth"][_UNCONVERGED:] / steps)
        if run.request.spinup is None:  # the trial has been further spin-up
            run.state.rows["x"][:] = run.state.rows["pilot.x"]
            plan.spinup += _TRIAL_SEGMENTS * steps
        run.forget("pilot")

        can_lengthen = 4 * steps * _TRIAL_SEGMENTS <= affordable_steps(stepper, k)
        if k and can_lengthen and steps * abs(rates.max()) < 0.6 and steps * rates.min() > -15:
            counts["pilot.steps"] = steps * (4 if steps * abs(rates.max()) < 0.3 else 2)
        elif columns is None and k < most and needs_more(rates, errors, steps):
            counts["pilot.columns"] = k + max(k // 2, 4)
        else:
            run.state.tables["spectrum"] = np.stack([rates, errors])


def _require_room(run: Run, columns: int) -> None:
    try:
        run.stepper.require_room(columns + run.plan.flow, columns + run.plan.flow)
    except RunError as error:
        raise RunError(
            f"Cannot widen the block to measure the unstable dimension: {error}"
        ) from None


def _noise(errors: Array, steps: int) -> Array:
    """How far from zero a trial's exponent may be by chance."""
    return 3 * errors + 1 / (steps * _TRIAL_SEGMENTS)


def _most_columns(rates: Array, steps: int) -> int:
    """A diffusive field has any number of weakly stable directions, so the spares are rationed."""
    unstable = int(np.sum(rates > 0.1 / (steps * _TRIAL_SEGMENTS)))
    return unstable + max(unstable // 2, 3)


def _useful_columns(rates: Array, errors: Array, steps: int) -> int:
    """Unstable, not clearly stable, or so weakly stable that shadowing is steadier with them."""
    is_useful = rates > -np.maximum(_noise(errors, steps), 0.4 * rates.max(initial=0.0))
    return int(np.flatnonzero(is_useful).max(initial=-1)) + 1


def choose_settings(run: Run) -> None:
    """Fill in the plan's columns, segment length and number of segments."""
    request, plan, stepper = run.request, run.plan, run.stepper
    if request.unstable_dim is not None and request.segment_steps is not None:
        plan.columns, plan.segment_steps = request.unstable_dim, request.segment_steps
        plan.segments = request.segments or DEFAULT_SEGMENTS
        return
    rates, errors = run.state.tables["spectrum"]
    trial_steps = run.count("pilot.steps")
    if request.unstable_dim is None:
        useful = min(_useful_columns(rates, errors, trial_steps), _most_columns(rates, trial_steps))
        plan.columns = min(max(useful, 1), len(rates))
    else:
        plan.columns = request.unstable_dim
    plan.segment_steps = request.segment_steps or segment_length(run, rates, plan.columns)

    if request.unstable_dim is None:  # drop spare columns that these segments would crush
        spread = plan.segment_steps * (rates.max(initial=0.0) - rates[: plan.columns])
        room = -0.4 * np.log(stepper.hints.precision)
        plan.columns -= int(((spread > room) & (rates[: plan.columns] < 0)).sum())

    plan.segments = request.segments or DEFAULT_SEGMENTS
    is_chaotic = bool((rates > _noise(errors, trial_steps)).any())
    if request.segments is None and request.segment_steps is None and is_chaotic:
        wanted = max(_LYAPUNOV_TIMES / rates.max(), _RELAXATION_TIMES * _relaxation_steps(run))
        steps = min(wanted, affordable_steps(stepper, plan.columns))
        plan.segments = max(DEFAULT_SEGMENTS, int(round(steps / plan.segment_steps, -2)))


def segment_length(run: Run, rates: Array, columns: int) -> int:
    """Short segments lower the noise; long ones save QRs, which cost about u / 4 steps each."""
    longest = 4 * run.count("pilot.steps")
    if len(rates) == 0:
        return 50
    leading = max(abs(rates.max()), 1e-12)
    if rates.max() <= 0:
        return max(min(round(1 / leading), longest), 1)
    spread = rates.max() - min(rates[: max(columns, 1)].min(), 0.0)
    safe = -0.3 * np.log(run.stepper.hints.precision) / spread
    # Where steps are dear, the least number of segments should not force a long orbit.
    thrifty = max(affordable_steps(run.stepper, columns) / DEFAULT_SEGMENTS, 0.5 / leading)
    return max(round(min(max(min(2.5 / leading, thrifty, longest), columns / 4), safe)), 1)


def _relaxation_steps(run: Run) -> float:
    """The time scale of the slowest clearly stable direction, or 0 if none was measured."""
    rates, errors = run.state.tables.get("spectrum", np.empty((2, 0)))
    return -1 / rates[rates < -3 * errors - 1e-12].max(initial=-np.inf)


def settling_steps(run: Run) -> int:
    """Steps for the orbit to forget its start."""
    return int(min(20 * _relaxation_steps(run), affordable_steps(run.stepper, 0) / 4))
