"""`sweep`: long-time averages over a range of a parameter, to check a derivative against."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsefr.device.choosing import device_for, stepper_on
from sparsefr.errors import UsageError, whole_number, whole_or_none
from sparsefr.estimators.differences.means import Means
from sparsefr.estimators.differences.sweep import Sweep, sweep_of
from sparsefr.estimators.request import Request
from sparsefr.job.job import Job
from sparsefr.job.opening import Queueing, claiming, method_for, open_job
from sparsefr.job.question import Question
from sparsefr.job.responding import respond
from sparsefr.job.results import tangent_name
from sparsefr.stepping import contract
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System
from sparsefr.storage.state_files import own_rows


def sweep(
    system: System,
    parameter: str,
    values: ArrayLike,
    *,
    steps: int | None = None,
    tangents: int = 3,
    method: str = "auto",
    mode: str | None = None,
    tolerance: float | None = None,
    ranges: Mapping[str, Any] | None = None,
    unstable_dim: int | None = None,
    segments: int | None = None,
    segment_steps: int | None = None,
    window: int | None = None,
    spinup: int | None = None,
    damping: bool = True,
    seed: int = 0,
    initial_state: str | PathLike[str] | ArrayLike | Mapping[str, Any] | None = None,
    store_orbit: bool = False,
    ensemble: int = 1,
    groups: int = 1,
    out: str | PathLike[str] | None = None,
    checkpoint_every: float = 300.0,
    walltime: float | str | None = None,
    progress: bool | None = None,
    device: str = "auto",
) -> Sweep:
    """Average the objectives over `steps` steps at each of `values`, and fit a line. Collective.

    At `tangents` of the values, `linear_response` also runs. With `groups`, the values are shared
    out among systems built on `ensemble_comm(groups)`, or serial ones. The other arguments are as
    for `linear_response`, but `steps` does not limit the differences that a tangent may take.
    """
    points = np.array(values, dtype=float)
    if points.ndim != 1 or not np.isfinite(points).all() or len(set(points)) < 2:
        raise UsageError("A sweep needs a list of finite values, at least two of them different.")
    steps = whole_or_none("steps", steps, 2)
    count = min(whole_number("tangents", tangents, 0), len(points))
    touching = [int((i + 0.5) * len(points) / count) for i in range(count)]

    with open_job(system, groups, Queueing(out, checkpoint_every, walltime, progress)) as job:
        names = contract.chosen_parameters(system, parameter)
        if np.ndim(system.parameters[parameter]):
            raise UsageError(f"{parameter} is an array, and a sweep varies one number.")
        request = Request(
            parameters=names,
            method=method_for(job, method),
            mode=mode,
            tolerance=tolerance,
            ranges=ranges,
            unstable_dim=unstable_dim,
            segments=segments,
            segment_steps=segment_steps,
            window=window,
            spinup=spinup,
            damping=damping,
            seed=seed,
            store_orbit=store_orbit,
            ensemble=ensemble,
        )

        chosen = device_for(device, system, job.team, steps)

        def stepper_at(i: int) -> Stepper:
            stepper = stepper_on(chosen, system, job.team.group, request.seed, member=i + 1)
            if initial_state is not None:
                stepper.start_from(own_rows(stepper, initial_state))
            return stepper

        def task(alone: Job, number: int) -> Any:
            # The tangents come first, so that a mistake in their options shows at once.
            i = touching[number] if number < count else number - count
            with contract.parameters_at(system, {parameter: float(points[i])}):
                if alone.shows_progress:
                    alone.say(f"{parameter} = {points[i]:.6g}")
                if number >= count:
                    means = alone.made(lambda: Means(stepper_at(i), request, steps))
                    return alone.within(f"mean-{i:04d}").drive(means)
                question = alone.made(
                    lambda: Question(system, alone.team, request, initial_state, device)
                )
                return respond(alone.within(tangent_name(i)), question, says_if_stored=False)

        settings = {**request.fixed_settings(), "values": points.tolist(), "steps": steps}
        settings |= {"tangents": count, "initial_state": None if initial_state is None else "given"}
        asked = request if count else replace(request, method="differences")
        operators = Question(system, job.team, asked, initial_state, device).operators
        with claiming(job, "sweep", stepper_at(0), settings, operators):
            mine = job.share(count + len(points), task)
            done = job.collect(mine)
            # Only the numbers are sent on. Each rank keeps the series that it has.
            light = [replace(result, series=()) for result in done[:count]] + done[count:]
            shared = job.team.world.broadcast(light)
            done = done or [mine.get(number, item) for number, item in enumerate(shared)]
            results = {float(points[i]): done[number] for number, i in enumerate(touching)}
            swept = sweep_of(parameter, points, [means.record for means in done[count:]], results)
            job.publish(swept.to_dict())
    return swept
