"""Driving one orbit to its end, in memory or through checkpoints."""

from collections.abc import Callable, Iterator
from pathlib import Path

from sparsefr.engine.series import series_settings, series_so_far
from sparsefr.engine.stages import extend, run_stages
from sparsefr.engine.state import Progress, Request, Run
from sparsefr.errors import Stopped, UsageError
from sparsefr.job.progress import shown
from sparsefr.job.stopping import Clock
from sparsefr.job.stopwatch import Stopwatch
from sparsefr.parallel.timing import IO
from sparsefr.statistics.series import Series
from sparsefr.stepping.stepper import Stepper
from sparsefr.storage.checkpoints import Checkpoints
from sparsefr.storage.orbit_file import OrbitFile
from sparsefr.storage.results import save_series
from sparsefr.storage.state_files import write_state

Outcome = tuple[Series, dict[str, float]]


def run_in_memory(stepper: Stepper, request: Request, progress: bool) -> Outcome:
    run = Run.start(stepper, request)
    watch = Stopwatch(run)
    for _ in shown(watch.timed(run_stages(run)), progress):
        pass
    return series_so_far(run), watch.timing()


def refuse_to_shorten(folder: Path, stored: int, asked: int | None) -> None:
    if asked is not None and asked < stored:
        raise UsageError(
            f"{folder} holds a run with other settings: segments is {stored} there and {asked} "
            "here. A run can be extended but not shortened; give another --out."
        )


class FolderJob:
    """Collective over the orbit's ranks. Making one reads the folder and changes nothing in it."""

    def __init__(
        self, stepper: Stepper, request: Request, folder: Path, warn: Callable[[str], None]
    ) -> None:
        self.folder = folder
        self.orbit = OrbitFile(folder, stepper.group)
        self.checkpoints = Checkpoints(folder, stepper.group)
        self.run = run = Run.start(stepper, request, self.orbit)
        run.state = self.checkpoints.load(warn) or run.state
        refuse_to_shorten(folder, run.plan.segments, request.segments)
        extend(run, request.segments or 0)
        self.watch = Stopwatch(run)

    def finish(self, clock: Clock, progress: bool) -> Outcome:
        run, group = self.run, self.run.stepper.group
        for _ in shown(self._checkpointed(clock), progress):
            pass
        self._save()  # holds the end of pass 1, from which the run can be extended
        series = series_so_far(run)
        with IO:
            write_state(run.stepper, self.folder / "final_state.npy", run.state.rows["first.x"])
            with group.agreed():
                if group.rank == 0:
                    save_series(self.folder, series)
        return series, self.watch.timing()

    def _checkpointed(self, clock: Clock) -> Iterator[Progress]:
        group = self.run.stepper.group
        for update in self.watch.timed(run_stages(self.run)):
            due = group.max(clock.due(keeps_time=group.rank == 0))
            if due != Clock.GO_ON:
                self._save()
                clock.saved()
            if due > Clock.CHECKPOINT:
                reason = "by a signal" if due == Clock.SIGNALLED else "for the wall time"
                raise Stopped(
                    f"Stopped {reason} in {update.stage}, at {update.done}/{update.total}, with a "
                    f"checkpoint in {self.folder}. Run the same command to resume."
                )
            yield update

    def _save(self) -> None:
        self.watch.note()
        with IO:
            self.orbit.sync()
            self.checkpoints.save(self.run.state, series_settings(self.run))
