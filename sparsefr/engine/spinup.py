"""Bringing the orbit onto the attractor."""

from collections.abc import Iterator

import numpy as np

from sparsefr.arrays import Array
from sparsefr.engine.budget import affordable_steps
from sparsefr.engine.state import Progress, Request, Run
from sparsefr.stepping.stepper import Stepper

_SAMPLES = 32


def spin_up(run: Run) -> Iterator[Progress]:
    if "x" not in run.state.rows:
        run.block("x", run.stepper.rows)[:] = run.stepper.origin
    if run.request.spinup is None:
        yield from _until_settled(run)
    else:
        yield from advance_to(run, run.request.spinup)


def settled_run(stepper: Stepper, spinup: int | None) -> Run:
    """A run that has done its spin-up and no more, for the tools that need only an orbit."""
    stepper.start_from()
    run = Run.start(stepper, Request(parameters=(), spinup=spinup))
    for _ in spin_up(run):
        pass
    return run


def advance_to(run: Run, total: int) -> Iterator[Progress]:
    """Lengthen the spin-up to `total` steps."""
    plan, stepper = run.plan, run.stepper
    stride = max(run.request.segment_steps or 0, 100)
    while plan.spinup < total:
        steps = min(stride, total - plan.spinup)
        stepper.advance(stepper.segment(run.state.rows["x"], steps), plan.spinup)
        plan.spinup += steps
        yield Progress("spin-up", plan.spinup, total)


def _until_settled(run: Run) -> Iterator[Progress]:
    """Watch the objectives and |x| over rounds of doubling length, until one shows no trend."""
    plan, stepper, counts = run.plan, run.stepper, run.state.counts
    x, watched = run.state.rows["x"], len(stepper.system.objectives) + 1
    samples = run.table("spinup.samples", _SAMPLES, watched)
    largest = run.table("spinup.largest", watched)
    while not run.count("settled"):
        rounds, index = divmod(run.count("spinup"), _SAMPLES)
        segment = stepper.segment(x, 8 << rounds)
        stepper.advance(segment, plan.spinup)
        samples[index] = *segment.objectives.mean(axis=0), stepper.norm(x)
        np.maximum(largest, np.abs(samples[index]), out=largest)
        plan.spinup += segment.steps
        counts["spinup"] = run.count("spinup") + 1
        if index + 1 == _SAMPLES:
            is_last = 2 * plan.spinup > affordable_steps(stepper, 0)
            counts["settled"] = int(is_last or _is_level(samples, largest))
        yield Progress("spin-up", plan.spinup, 8 * _SAMPLES * ((2 << rounds) - 1))


def _is_level(samples: Array, largest: Array) -> bool:
    early, late = np.split(samples, 2)
    noise = 1e-11 * largest
    shift = np.abs(early.mean(axis=0) - late.mean(axis=0))
    spread = np.minimum(early.std(axis=0), late.std(axis=0))
    is_steady = np.abs(early.std(axis=0) - late.std(axis=0)) <= 2 * spread + noise
    return bool(((shift <= 1.5 * spread + noise) & is_steady).all())
