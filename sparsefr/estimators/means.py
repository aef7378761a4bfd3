"""The long-time averages themselves, at the system's current parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from sparsefr.estimators.base import Estimator
from sparsefr.orbit.budget import affordable_steps
from sparsefr.orbit.spinup import Start, spin_up
from sparsefr.orbit.state import Progress, Table
from sparsefr.request import Request
from sparsefr.statistics.series import Record
from sparsefr.stepping.stepper import Stepper

_SAMPLES = 240


@dataclass
class MeansState:
    start: Start
    samples: Table = field(default_factory=Table)  # the objectives' means over each stretch


class Means(Estimator):
    state: MeansState

    def __init__(self, stepper: Stepper, request: Request, steps: int | None) -> None:
        super().__init__(stepper, request)
        self.state = MeansState(Start.of(stepper))
        self.steps = steps or affordable_steps(stepper, 0) // 4

    def run(self) -> Iterator[Progress]:
        stepper, start, samples = self.stepper, self.state.start, self.state.samples
        yield from spin_up(stepper, start, self.request.spinup)
        segment = stepper.segment(start.x, max(self.steps // _SAMPLES, 1))
        total = self.steps // segment.steps
        for k in range(len(samples), total):
            stepper.advance(segment, start.steps + k * segment.steps)
            samples.append(segment.objectives.mean(axis=0))
            yield Progress("averages", k + 1, total, (k + 1) / total)

    def record(self) -> Record:
        return Record(self.stepper.description(), {"samples": self.state.samples})
