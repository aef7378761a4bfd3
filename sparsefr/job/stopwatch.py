"""A run's timing, added up over all the jobs that it took."""

from collections import Counter
from collections.abc import Iterator
from time import perf_counter

from sparsefr.estimators.differences.state import DifferencesSettings
from sparsefr.estimators.fast.series import FastSettings
from sparsefr.estimators.lyapunov.spectrum import ExponentsSettings
from sparsefr.parallel.timing import SECTIONS, SMALL_PROBLEM, job_start, seconds_by_section
from sparsefr.records import Progress, Settings


class Account:
    """The time of one job, in which several estimators may have run."""

    def __init__(self) -> None:
        self.until = job_start()
        self._seconds = Counter[str]()

    def add(self, timing: dict[str, float]) -> None:
        self._seconds.update(timing)
        self.until = perf_counter()

    def timing(self, seconds_per_step: float | None) -> dict[str, float]:
        self.add({"total": perf_counter() - self.until})
        per_step = {} if seconds_per_step is None else {"seconds_per_step": seconds_per_step}
        return per_step | {n: s for n, s in self._seconds.items() if n != "seconds_per_step"}


class Stopwatch:
    """The time of one estimator. Its elapsed time counts from `since`, and so has its set-up."""

    def __init__(self, since: float) -> None:
        self.seconds: dict[str, float] = {}
        self._readings = self._read() | {"elapsed": since}

    def restore(self, seconds: dict[str, float]) -> None:
        self.seconds |= seconds

    def timed(self, updates: Iterator[Progress]) -> Iterator[Progress]:
        """Time each segment. The first of a stage also allocates and compiles, so is set apart."""
        seconds, counted = self.seconds, dict[str, str]()
        start = perf_counter() - SMALL_PROBLEM.seconds
        for update in updates:
            if update.share is not None and not update.is_fork:
                stage, spent = update.stage, perf_counter() - SMALL_PROBLEM.seconds - start
                if stage in counted:
                    seconds[stage] = seconds.get(stage, 0.0) + spent
                    seconds[counted[stage]] = seconds.get(counted[stage], 0.0) + 1
                else:
                    counted[stage], seconds[f"{stage} first"] = f"{stage} segments", spent
            yield update
            start = perf_counter() - SMALL_PROBLEM.seconds

    @staticmethod
    def _read() -> dict[str, float]:
        return {**seconds_by_section(), **dict.fromkeys(("total", "elapsed"), perf_counter())}

    def note(self) -> None:
        """Add the time since the last note to `seconds`."""
        seconds, readings = self.seconds, self._read()
        for name, reading in readings.items():
            seconds[f"in {name}"] = seconds.get(f"in {name}", 0.0) + reading - self._readings[name]
        self._readings = readings

    def timing(self, about: Settings) -> dict[str, float]:
        self.note()
        seconds = self.seconds
        timing = {name: seconds[f"in {name}"] for name in (s.name for s in SECTIONS)}
        timing["total"] = seconds["in elapsed"]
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
