"""Starting a job: its ranks, its clock, and its claim on a run folder."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from sparsefr.errors import RunError, SparsefrError, Stopped, UsageError
from sparsefr.identity import claims
from sparsefr.identity.signing import Signer
from sparsefr.identity.witnesses import Witnesses
from sparsefr.job.job import Job, Ledger
from sparsefr.job.progress import is_watched
from sparsefr.job.stopping import Clock, parse_walltime
from sparsefr.job.watchdog import Watchdog
from sparsefr.migration import documents, signatures
from sparsefr.parallel.opening import open_team
from sparsefr.parallel.signals import CutOff, catching_signals, received
from sparsefr.stepping import contract
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System
from sparsefr.storage.folder import (
    STALLED,
    Description,
    give_up_claim,
    locked,
    stored_description,
    write_description,
)
from sparsefr.version import FORMAT_VERSION


@dataclass(frozen=True)
class Queueing:
    """How a job lives in a queue. `linear_response` describes each of these."""

    out: str | PathLike[str] | None
    checkpoint_every: float
    walltime: float | str | None
    progress: bool | None

    def clock(self) -> Clock:
        if self.out is None and self.walltime is not None:
            raise UsageError("A wall time needs a run folder. Give one (--out DIR, out=).")
        every = self.checkpoint_every
        if not (isinstance(every, int | float) and every >= 0):
            raise UsageError(f"checkpoint_every must be seconds, 0 or more, not {every!r}.")
        return Clock(None if self.walltime is None else parse_walltime(self.walltime), every)


@contextmanager
def open_job(system: System, groups: int, queueing: Queueing) -> Iterator[Job]:
    contract.require_system(system)
    clock, folder = queueing.clock(), None if queueing.out is None else Path(queueing.out)
    ledger = Ledger(clock, Watchdog(clock))
    if folder is not None:
        extended(system).require_fit_folder(folder)
    with ExitStack() as stack:
        team = stack.enter_context(open_team(system.comm, groups))
        if folder is not None:
            stack.enter_context(catching_signals())
            last_words = partial(_cut_off_in, folder, clock, os.path.exists(folder / STALLED))
            stack.enter_context(ledger.watchdog.watching(team.world.size == 1, last_words))
        progress = is_watched() if queueing.progress is None else queueing.progress
        try:
            with team.world.agreed():
                contract.validate_attributes(system)
            yield Job(team, folder, bool(progress) and team.world.rank == 0, ledger)
        except CutOff:
            raise last_words() from None
        finally:
            ledger.watchdog.end_set_up()
            if folder is not None and clock.has_saved:
                with suppress(OSError):
                    (folder / STALLED).unlink()


def _cut_off_in(folder: Path, clock: Clock, has_stalled: bool) -> SparsefrError:
    """A job that saves nothing may have spent its time compiling. If the next does the same, it
    fails, or a script that requeues itself would never end."""
    is_stalled = not (received or clock.has_saved)
    with suppress(OSError, SparsefrError):
        stored_description(folder)  # the job may not have come to refuse a foreign one
        folder.mkdir(parents=True, exist_ok=True)
        (folder / STALLED).touch() if is_stalled else (folder / STALLED).unlink()
    if is_stalled and has_stalled:
        return RunError(
            f"Two jobs in a row have run out of time before they could save any work in {folder}. "
            "Give a longer --walltime, or find out whether the solver hangs."
        )
    return Stopped(
        f"Stopped {'by a signal' if received else 'for the wall time'}, in the middle of some work "
        f"that is lost. Any checkpoint in {folder} stands. Run the same command to resume."
    )


@contextmanager
def claiming(
    job: Job,
    command: str,
    seeded: Stepper,
    settings: dict[str, Any],
    operators: Sequence[str],
) -> Iterator[None]:
    """Hold the job's folder for this run, or refuse and leave it untouched.

    `seeded` is the stepper of the run's first orbit, and `settings` are those that cannot change.
    """
    folder, world = job.folder, job.team.world
    if folder is None:
        with extended(seeded.system).working_in(None, world):
            yield
        return
    given, stored = claims.describe(command, seeded, settings), None
    with ExitStack() as stack:
        with world.agreed():
            if world.rank == 0:
                stored_description(folder)  # a foreign folder gets no lock file
                stack.enter_context(locked(folder, job.warn))
                if stored := _description_in(folder):
                    claims.require_same_run(folder, documents.comparable(stored, given), given)
        stored = world.broadcast(stored)
        with world.agreed():
            if job.team.place == 0:
                _check_and_sign(job.alone(), folder, stored, given, seeded, operators)
        try:
            with extended(seeded.system).working_in((folder / "solver").resolve(), world):
                job.ledger.watchdog.end_set_up()
                yield
        except UsageError:
            if world.rank == 0 and stored is None and not job.ledger.has_worked:
                give_up_claim(folder)  # so that the mended command can have it
            raise


def _check_and_sign(
    job: Job,
    folder: Path,
    stored: Description | None,
    given: Description,
    seeded: Stepper,
    operators: Sequence[str],
) -> None:
    group, settings = job.team.group, given["request"]
    signer = Signer(Stepper(seeded.system, group), operators, settings["wrt"])
    witnesses = Witnesses(folder, job.team, signer)
    job.ledger.witnesses = witnesses if signer.has_trail else None
    signature = claims.sign(signer, seeded, settings.get("initial_state") is not None)

    def write() -> None:
        job.ledger.before_work = lambda: None
        with group.agreed():
            if group.rank == 0:
                write_description(folder, given, signature)

    if stored is None:
        write()
        return
    signatures.require_same_system(folder, stored, signature, witnesses, seeded, job.warn)
    if stored["format_version"] < FORMAT_VERSION:
        given = documents.rewritten(stored, given)
        job.ledger.before_work = write  # a folder that is only read stays as it is


def _description_in(folder: Path) -> Description | None:
    stored = stored_description(folder)
    return stored and documents.upgraded_description(stored)


def method_for(job: Job, method: str) -> str:
    """The method that was asked for, unless "auto" stands for the folder's own default."""
    world, stored = job.team.world, None
    with world.agreed():
        if job.folder is not None and world.rank == 0 and method == "auto":
            stored = _description_in(job.folder)
    return world.broadcast(documents.method_meant(method, stored))
