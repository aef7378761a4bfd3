"""Driving estimators to their end, in memory or through checkpoints. The same for all of them."""

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from sparsefr.errors import Stopped
from sparsefr.estimators.base import Estimator
from sparsefr.identity.witnesses import Witnesses
from sparsefr.job.foreseeing import Foreseen, Lookout
from sparsefr.job.progress import NOTICE, Notice, as_foreseen, shown
from sparsefr.job.stopping import Clock
from sparsefr.job.stopwatch import Account, Stopwatch
from sparsefr.job.watchdog import Watchdog
from sparsefr.migration.checkpoints import AnyCheckpoints, AnyStoredOrbit
from sparsefr.orbit.spinup import SPIN_UP
from sparsefr.parallel.group import Team
from sparsefr.parallel.signals import BrokenOff, CutOff
from sparsefr.parallel.timing import IO
from sparsefr.records import Progress, Record
from sparsefr.stepping.extended import extended
from sparsefr.storage import files
from sparsefr.storage.folder import FINAL_STATE, RESULT, try_writing
from sparsefr.storage.state_files import write_whole

T = TypeVar("T")


class Outcome(NamedTuple):
    record: Record[Any]
    timing: dict[str, float]


@dataclass
class Ledger:
    """What all the parts of one job share."""

    clock: Clock
    watchdog: Watchdog
    witnesses: Witnesses | None = None  # on the first group alone
    before_work: Callable[[], None] = lambda: None
    lookout: Lookout | None = None  # if the job is only the pilot of a plan
    has_worked: bool = False
    account: Account = field(default_factory=Account)


@dataclass(frozen=True)
class Job:
    """Collective over its team."""

    team: Team
    folder: Path | None
    shows_progress: bool
    ledger: Ledger = field(repr=False)

    def within(self, name: str) -> "Job":
        return replace(self, folder=self.folder and self.folder / name)

    def alone(self) -> "Job":
        """The job for work that this rank's group does by itself."""
        return replace(self, team=self.team.alone())

    def warn(self, message: str) -> None:
        if self.team.world.rank == 0:
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def say(self, message: str) -> None:
        if self.team.world.rank == 0:
            print(message, file=sys.stderr, flush=True)

    def share(self, count: int, task: Callable[["Job", int], T]) -> dict[int, T]:
        """Deal tasks to the groups, and return the outcomes of this group's."""
        outcomes, stop = {}, None
        try:
            for number in range(self.team.place, count, self.team.groups):
                outcomes[number] = task(self.alone(), number)
        except Stopped as stopped:
            stop = stopped
        if stop := self.team.world.first(stop):  # groups stop, or finish, at their own pace
            raise stop
        return outcomes

    def collect(self, outcomes: dict[int, T]) -> list[T]:
        """Every group's outcomes in order on rank 0, and nothing on the other ranks."""
        shares = self.team.world.gather(outcomes if self.team.group.rank == 0 else {})
        everything = {number: outcome for share in shares for number, outcome in share.items()}
        return [everything[number] for number in sorted(everything)]

    def say_result_is_stored(self) -> None:
        self.say(f"The run in {self.folder} has finished already. This is its stored result.")

    def publish(self, document: dict[str, Any]) -> None:
        """Write a tool's result, and say so if all of it came from finished checkpoints."""
        if self.folder is None:
            return
        if not self.team.world.max(self.ledger.has_worked):
            self.say_result_is_stored()
        with self.team.world.agreed():
            if self.team.world.rank == 0:
                files.write_json(self.folder / RESULT, document)

    def made(self, make: Callable[[], T]) -> T:
        """An estimator or its parts, whose making takes steps in which the solver may hang."""
        with self.ledger.watchdog.armed():
            return make()

    def drive(self, estimator: Estimator) -> Outcome:
        watch = Stopwatch(self.ledger.account.until, self.team)
        if self.folder is None:
            updates = self._in_memory(estimator, watch)
        else:
            updates = _InFolder(self, self.folder, estimator, watch).updates()
        try:
            for _ in shown(updates, self.shows_progress):
                pass
        except Stopped:
            if self.ledger.lookout:
                self.ledger.account.add(watch.timing(None))
            raise
        record = estimator.record()
        self.ledger.account.add(timing := watch.timing(record.about))
        return Outcome(record, timing)

    def _in_memory(self, estimator: Estimator, watch: Stopwatch) -> Iterator[Progress]:
        for update in watch.timed(estimator.run()):
            if self.has_seen_enough(estimator, update, watch):
                raise Foreseen
            yield as_foreseen(update, estimator) if self.shows_progress else update

    def has_seen_enough(self, estimator: Estimator, update: Progress, watch: Stopwatch) -> bool:
        lookout = self.ledger.lookout
        return bool(lookout and lookout.has_seen_enough(estimator, update, watch, self.team.world))


def _until_broken_off(updates: Iterator[Progress], watchdog: Watchdog) -> Iterator[Progress]:
    """If work is given up and the state is whole, repeat the last update, so that the job saves."""
    update = None
    try:
        while True:
            with watchdog.armed():
                latest = next(updates, None)
            if latest is None:
                return
            yield (update := latest)
    except (BrokenOff, CutOff) as stop:
        if isinstance(stop, BrokenOff) or (stop.can_save and update):
            yield Progress(*update[:3]) if update else Progress(SPIN_UP, 0, 1)
        raise


class _InFolder:
    def __init__(self, job: Job, folder: Path, estimator: Estimator, watch: Stopwatch) -> None:
        self.job, self.folder, self.estimator, self.watch = job, folder, estimator, watch
        stepper, self._done = estimator.stepper, 0
        self.checkpoints = AnyCheckpoints(folder, job.team, estimator)
        estimator.store = self.orbit = AnyStoredOrbit(folder, stepper.group, stepper.rows)

    def updates(self) -> Iterator[Progress]:
        job, world, ledger = self.job, self.job.team.world, self.job.ledger
        is_finished = self._restore()
        with world.agreed():
            try_writing(self.folder, world.rank)
        notice = Notice(None if world.rank else self.folder / NOTICE)
        ledger.clock.restart()
        for update in self.watch.timed(_until_broken_off(self.estimator.run(), ledger.watchdog)):
            is_finished, ledger.has_worked = False, True
            if ledger.witnesses:
                ledger.witnesses.notice(self.estimator, is_settled=update.stage != SPIN_UP)
            # A run that stopped at its fork would come to it again, and never get past it.
            is_foreseen = job.has_seen_enough(self.estimator, update, self.watch)
            must_save = update.is_fork or update.is_urgent or is_foreseen
            due = world.max(ledger.clock.due(world.rank == 0))
            due = Clock.CHECKPOINT if must_save else due
            self._fit_pieces(update)
            notice.post(update := as_foreseen(update, self.estimator), is_urgent=due != Clock.GO_ON)
            if due != Clock.GO_ON:
                self._save(is_fork=update.is_fork)
            if is_foreseen:
                raise Foreseen
            if due > Clock.CHECKPOINT:
                reason = "by a signal" if due == Clock.SIGNALLED else "for the wall time"
                raise Stopped(
                    f"Stopped {reason} in {update.stage}, at {update.done}/{update.total}, with a "
                    f"checkpoint in {self.folder}. Run the same command to resume."
                )
            yield update
        if not is_finished:
            if (x := self.estimator.final_state()) is not None and job.team.place == 0:
                stepper = self.estimator.stepper
                x = extended(stepper.system).as_shown(x)
                with IO:
                    write_whole(stepper.group, stepper.layout, self.folder / FINAL_STATE, x)
            self._save(is_finished=True)
        notice.remove()

    def _fit_pieces(self, update: Progress) -> None:
        """So that even a slow solver comes to a checkpoint in time."""
        if self.estimator.counts_steps and self._done:
            steps = self.job.ledger.clock.steps_in_a_piece(update.done - self._done)
            self.estimator.steps_in_a_piece = -self.job.team.world.max(-steps)
        self._done = update.done

    def _restore(self) -> bool:
        """Returns whether the checkpoint is of a run that had finished."""
        estimator, kind = self.estimator, type(self.estimator.state)
        if (restored := self.checkpoints.load(kind, self.job.warn)) is None:
            return False
        self.watch.restore(restored.manifest["seconds"])
        estimator.steps_in_a_piece = restored.manifest.get("steps_in_a_piece", 1e18)
        estimator.state = restored.state
        if estimator.is_past_fork() and (fork := self.checkpoints.load_fork(kind, self.job.warn)):
            estimator.state, restored = fork.state, fork
        on_other_device = restored.manifest.get("device", "cpu") != estimator.stepper.device
        estimator.resume(has_moved=restored.on_other_ranks or on_other_device)
        return restored.manifest["is_finished"]

    def _save(self, is_fork: bool = False, is_finished: bool = False) -> None:
        estimator, ledger = self.estimator, self.job.ledger
        self.watch.note()
        with IO:
            ledger.before_work()
            self.orbit.sync()
            extended(estimator.stepper.system).checkpoint()
            self.checkpoints.save(
                estimator.state,
                estimator.record(),
                is_fork,
                seconds=self.watch.seconds,
                is_finished=is_finished,
                steps_in_a_piece=estimator.steps_in_a_piece,
                device=estimator.stepper.device,
                oldest_replayed=estimator.oldest_replayed(),
            )
            needed = [kept["oldest_replayed"] for kept in self.checkpoints.kept.values()]
            self.orbit.remove_before(min(needed, default=0))
            ledger.clock.has_saved = True
            if ledger.witnesses and not ledger.watchdog.has_cut_off:
                with ledger.watchdog.armed():  # they call the solver, which may hang
                    ledger.witnesses.save(estimator)
        ledger.clock.saved()
