"""A run's time and steps, added up over all the jobs that it took."""

from collections import Counter
from collections.abc import Iterator
from time import perf_counter

from sparsefr.estimators.differences.state import DifferencesSettings
from sparsefr.estimators.fast.series import FastSettings
from sparsefr.estimators.lyapunov.spectrum import ExponentsSettings
from sparsefr.parallel.group import Group, Team
from sparsefr.parallel.timing import SECTIONS, SMALL_PROBLEM, STEPS, job_start, seconds_by_section
from sparsefr.records import Progress, Settings

SOLVER_STEPS = "solver_steps"


class Account:
    """What one job has spent, in which several estimators may have run."""

    def __init__(self) -> None:
        self.until = {"elapsed": job_start(), SOLVER_STEPS: STEPS.count}
        self._spent = Counter[str]()

    def add(self, timing: dict[str, float]) -> None:
        self._spent.update(timing)
        self.until = {"elapsed": perf_counter(), SOLVER_STEPS: STEPS.count}

    def timing(self, seconds_per_step: float | None, world: Group) -> dict[str, float]:
        """Collective. The times are this rank's, and the steps are those of all."""
        self.add({"total": perf_counter() - self.until["elapsed"]})
        per_step = {} if seconds_per_step is None else {"seconds_per_step": seconds_per_step}
        timing = per_step | {n: s for n, s in self._spent.items() if n != "seconds_per_step"}
        return timing | {SOLVER_STEPS: int(world.total(self._spent[SOLVER_STEPS]))}


class Stopwatch:
    """What one estimator has spent. That counts from `since`, and so includes its set-up."""

    def __init__(self, since: dict[str, float], team: Team) -> None:
        self.seconds: dict[str, float] = {}
        self._readings, self._team = self._read() | since, team

    def restore(self, seconds: dict[str, float]) -> None:
        self.seconds |= seconds

    def timed(self, updates: Iterator[Progress]) -> Iterator[Progress]:
        """Time each segment. The first of a stage also allocates and compiles, so is set apart."""
        seconds, counted = self.seconds, dict[str, str]()
        start, before = perf_counter() - SMALL_PROBLEM.seconds, STEPS.count
        for update in updates:
            if update.share is not None and not update.is_fork:
                stage, spent = update.stage, perf_counter() - SMALL_PROBLEM.seconds - start
                self._add("work steps", steps := STEPS.count - before)
                if stage in counted:
                    self._add("timed steps", steps)
                    self._add("timed seconds", spent)
                    self._add(stage, spent)
                    self._add(counted[stage], 1)
                else:
                    counted[stage], seconds[f"{stage} first"] = f"{stage} segments", spent
            yield update
            start, before = perf_counter() - SMALL_PROBLEM.seconds, STEPS.count

    def _add(self, name: str, amount: float) -> None:
        self.seconds[name] = self.seconds.get(name, 0.0) + amount

    def work(self) -> tuple[float, float]:
        """This rank's steps since the set-up, and their seconds without any compiling."""
        steps, timed = (self.seconds.get(f"{name} steps", 0.0) for name in ("work", "timed"))
        return steps, steps * self.seconds["timed seconds"] / timed if timed else 0.0

    @staticmethod
    def _read() -> dict[str, float]:
        now = dict.fromkeys(("total", "elapsed"), perf_counter())
        return {**seconds_by_section(), **now, SOLVER_STEPS: STEPS.count}

    def note(self) -> None:
        """Add what was spent since the last note to `seconds`. Collective."""
        readings, team = self._read(), self._team
        spent = {name: reading - self._readings[name] for name, reading in readings.items()}
        spent[SOLVER_STEPS] = team.world.total(spent[SOLVER_STEPS] * (team.group.rank == 0))
        for name, amount in spent.items():
            self._add(f"in {name}", amount)
        self._readings = readings

    def timing(self, about: Settings | None) -> dict[str, float]:
        self.note()
        seconds = self.seconds
        timing = {name: seconds[f"in {name}"] for name in (s.name for s in SECTIONS)}
        timing["total"] = seconds["in elapsed"]
        timing[SOLVER_STEPS] = seconds[f"in {SOLVER_STEPS}"] * (self._team.world.rank == 0)
        if isinstance(about, DifferencesSettings):
            in_orbits = seconds["in total"] - timing["io"]
            return {"seconds_per_step": in_orbits / max(about.steps, 1), **timing}
        if not (isinstance(about, FastSettings | ExponentsSettings) and about.segments):
            return timing
        per_segment = timing[SMALL_PROBLEM.name] / about.segments
        if isinstance(about, FastSettings) and about.mode == "adjoint":
            # Its sweeps also cover margins, and repeat stretches.
            spent = sum(seconds.get(stage, 0.0) for stage in ("orbit", "sweep 1", "sweep 2"))
            per_segment += spent / about.segments
            return {"seconds_per_step": per_segment / about.segment_steps, **timing}
        for stage in [name.removesuffix(" first") for name in seconds if name.endswith(" first")]:
            count = seconds.get(f"{stage} segments")
            per_segment += seconds[stage] / count if count else seconds[f"{stage} first"]
        return {"seconds_per_step": per_segment / about.segment_steps, **timing}
