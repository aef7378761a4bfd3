"""A run's timing, added up over all the jobs that it took."""

from collections.abc import Iterator
from time import perf_counter

from sparsefr.engine.state import Progress, Run
from sparsefr.parallel.timing import SECTIONS, seconds_by_section

_PASSES = ("orbit", "pass 1", "pass 2")


class Stopwatch:
    def __init__(self, run: Run) -> None:
        self.run = run
        self._readings = self._read()

    def timed(self, updates: Iterator[Progress]) -> Iterator[Progress]:
        """Time each segment. The first of a stage also allocates and compiles, so is set apart."""
        seconds, stage = self.run.state.seconds, ""
        start = perf_counter()
        for update in updates:
            spent = perf_counter() - start
            if update.stage != stage:
                stage, counted = update.stage, f"{update.stage} segments"
                seconds[f"{stage} first"] = spent
            else:
                seconds[stage] = seconds.get(stage, 0.0) + spent
                seconds[counted] = seconds.get(counted, 0.0) + 1
            yield update
            start = perf_counter()

    @staticmethod
    def _read() -> dict[str, float]:
        return {**seconds_by_section(), "total": perf_counter()}

    def note(self) -> None:
        """Put the time since the last note into the run's state."""
        seconds, readings = self.run.state.seconds, self._read()
        for name, reading in readings.items():
            seconds[f"in {name}"] = seconds.get(f"in {name}", 0.0) + reading - self._readings[name]
        self._readings = readings

    def timing(self) -> dict[str, float]:
        self.note()
        seconds, plan = self.run.state.seconds, self.run.plan
        per_segment = seconds.get("solve", 0.0) / plan.segments
        for stage in _PASSES:
            if stage in seconds:
                per_segment += seconds[stage] / seconds[f"{stage} segments"]
            else:
                per_segment += seconds.get(f"{stage} first", 0.0)
        names = [*(section.name for section in SECTIONS), "total"]
        return {
            "seconds_per_step": per_segment / plan.segment_steps,
            **{name: seconds[f"in {name}"] for name in names},
        }
