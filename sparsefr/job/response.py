"""`linear_response`: the entry point."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

from numpy.typing import ArrayLike

from sparsefr.engine.state import METHODS, Request
from sparsefr.errors import RunError, Stopped, UsageError, unknown, whole_number, whole_or_none
from sparsefr.job.identity import identify
from sparsefr.job.orbit_job import FolderJob, Outcome, refuse_to_shorten, run_in_memory
from sparsefr.job.stopping import Clock, parse_walltime
from sparsefr.parallel.group import Group
from sparsefr.parallel.opening import open_team
from sparsefr.result import Result
from sparsefr.signals import catching_signals
from sparsefr.statistics.analysis import analyse
from sparsefr.statistics.series import require_long_enough
from sparsefr.stepping import contract
from sparsefr.stepping.stepper import Stepper
from sparsefr.storage import files, results
from sparsefr.storage.folder import claim, orbit_folder, try_writing
from sparsefr.storage.state_files import own_rows
from sparsefr.system import System


def linear_response(
    system: System,
    parameters: str | Sequence[str] | None = None,
    *,
    method: str = "covariance",
    unstable_dim: int | None = None,
    segments: int | None = None,
    segment_steps: int | None = None,
    window: int | None = None,
    spinup: int | None = None,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    initial_state: str | PathLike[str] | ArrayLike | None = None,
    checkpoint_every: float = 300.0,
    walltime: float | str | None = None,
    store_orbit: bool = False,
    ensemble: int = 1,
    progress: bool = False,
) -> Result:
    """How the long-time averages of a system's objectives change with its parameters.

    Collective; every rank gets the same result. A setting left at None is chosen from the data.

    parameters        the names to differentiate by; None for all
    method            "covariance", "fast-response" (the paper's estimator) or "shadowing"
    unstable_dim      the number of unstable directions, without a flow's own
    segments          the orbit's length in segments; 200 if only `segment_steps` is given
    segment_steps     steps between two QR factorisations
    window, spinup    in steps
    out               a run folder. The same call resumes it, and more `segments` extend it
    initial_state     a file with the whole state, or an array with this rank's rows
    checkpoint_every  seconds
    walltime          seconds, or "HH:MM:SS", after which to checkpoint and raise `Stopped`
    store_orbit       keep x at each interface in `out`, for a solver that is not repeatable
    ensemble          pool this many orbits, each on a system built on `ensemble_comm(ensemble)`
    progress          show progress on standard error
    """
    contract.require_system(system)
    if out is None and (walltime is not None or store_orbit):
        option = "Storing the orbit" if store_orbit else "A wall time"
        raise UsageError(f"{option} needs a run folder. Give one (--out DIR, out=).")
    if not (isinstance(checkpoint_every, int | float) and checkpoint_every >= 0):
        raise UsageError(f"checkpoint_every must be seconds, 0 or more, not {checkpoint_every!r}.")
    clock = Clock(None if walltime is None else parse_walltime(walltime), checkpoint_every)
    seed = whole_number("seed", seed, 0)

    with ExitStack() as stack:
        team = stack.enter_context(open_team(system.comm, ensemble))
        world, group, member = team.world, team.group, team.place
        if out is not None:
            stack.enter_context(catching_signals())
        stepper = Stepper(system, group, seed, member)
        request = Request(
            parameters=contract.chosen_parameters(system, parameters),
            method=method,
            unstable_dim=whole_or_none("unstable_dim", unstable_dim, 0),
            segments=whole_or_none("segments", segments, 1),
            segment_steps=whole_or_none("segment_steps", segment_steps, 1),
            window=whole_or_none("window", window, 0),
            spinup=whole_or_none("spinup", spinup, 0),
            seed=seed,
            store_orbit=bool(store_orbit),
        )
        _validate(system, request)
        stepper.start_from(None if initial_state is None else own_rows(stepper, initial_state))
        progress = progress and world.rank == 0
        if out is None:
            return _pool(world, group, run_in_memory(stepper, request, progress))

        folder = Path(out)
        identity = identify(stepper, request, world.size, ensemble, initial_state is not None)
        with world.agreed():
            if world.rank == 0:
                stack.enter_context(claim(folder, identity, _warner(world)))
        if (finished := _finished_result(world, folder, request)) is not None:
            return finished
        home = orbit_folder(folder, member, ensemble)
        with world.agreed():
            job = FolderJob(stepper, request, home, _warner(group))
        with world.agreed():
            try_writing(home, group.rank)
        return _run_in_folder(world, job, folder, clock, progress)


def _validate(system: System, request: Request) -> None:
    if request.method not in METHODS:
        raise unknown("method", request.method, METHODS)
    is_flow = system.dt is not None
    if is_flow and request.method == "fast-response":
        raise UsageError('The fast-response estimator is for maps only. Use method="covariance".')
    needed = [*contract.FIRST_ORDER, *["velocity"] * is_flow]
    if request.method != "shadowing":
        if request.unstable_dim != 0:
            needed += [*contract.SECOND_ORDER, *["apply_velocity_jacobian"] * is_flow]
        if request.segments and request.segment_steps and request.window:
            require_long_enough(request.segments * request.segment_steps, request.window)
    contract.require_operators(system, needed)


def _warner(group: Group) -> Callable[[str], None]:
    def warn(message: str) -> None:
        if group.rank == 0:
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    return warn


def _pool(world: Group, group: Group, outcome: Outcome) -> Result:
    outcomes = [o for o in world.gather(outcome if group.rank == 0 else None) if o is not None]
    result = None
    with world.agreed():
        if world.rank == 0:
            result = analyse([series for series, _ in outcomes])
            result.timing = outcome[1]
    return world.broadcast(result)  # type: ignore[return-value]


def _finished_result(world: Group, folder: Path, request: Request) -> Result | None:
    """The stored result, if it is whole and as long as the request."""
    result = None
    with world.agreed():
        if world.rank == 0 and results.is_finished(folder):
            try:
                result = results.load(folder)
            except RunError:
                _warner(world)(f"The result in {folder} is damaged. Restoring it.")
            else:
                refuse_to_shorten(folder, result.settings["segments"], request.segments)
                if (request.segments or 0) > result.settings["segments"]:
                    result = None
    return world.broadcast(result)


def _run_in_folder(
    world: Group, job: FolderJob, folder: Path, clock: Clock, progress: bool
) -> Result:
    with world.agreed(), files.writing_to(folder):
        if world.rank == 0:
            (folder / "result.json").unlink(missing_ok=True)
    stop = None
    try:
        outcome = job.finish(clock, progress)
    except Stopped as stopped:
        stop = stopped
    if stop := world.first(stop):  # the orbits of an ensemble stop, or finish, at their own pace
        raise stop
    result = _pool(world, job.run.stepper.group, outcome)
    with world.agreed():
        if world.rank == 0:
            files.write_json(folder / "result.json", result.to_dict())
    return result
