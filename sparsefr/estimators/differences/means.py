"""The long-time averages at the system's current parameters, from one orbit as differences run."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from sparsefr.errors import RunError
from sparsefr.estimators.base import Estimator
from sparsefr.estimators.differences import orbits
from sparsefr.estimators.differences.state import (
    DifferencesRecord,
    DifferencesSettings,
    Orbit,
    described,
    tables_of,
)
from sparsefr.estimators.request import Request
from sparsefr.orbit.budget import affordable_steps
from sparsefr.orbit.spinup import Start, spin_up
from sparsefr.records import Progress, Record
from sparsefr.runners.systems import runner_for
from sparsefr.statistics.text import parameters_text
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper


@dataclass
class MeansState:
    start: Start
    orbit: Orbit = field(default_factory=Orbit)
    is_unbroken: bool = False


class Means(Estimator):
    state: MeansState
    counts_steps = True

    def __init__(self, stepper: Stepper, request: Request, steps: int | None) -> None:
        super().__init__(stepper, request)
        self.state = MeansState(Start.of(stepper))
        self.steps = steps or affordable_steps(stepper, 0) // 4

    def run(self) -> Iterator[Progress]:
        stepper, start, orbit = self.stepper, self.state.start, self.state.orbit
        yield from spin_up(stepper, start, self.request.spinup)
        runner, state = runner_for(stepper), self.state
        if not orbit.length:
            extended(stepper.system).require_balance(start.x, ())
            state.is_unbroken = orbits.must_be_unbroken(stepper, start, self.steps)
        advance = orbits.run_again if state.is_unbroken else orbits.advance
        while (left := self.steps - orbit.length) > 0:
            steps = left if state.is_unbroken else min(left, self._longest_piece())
            (piece,) = advance(runner, stepper, [orbit], [start.x], [{}], steps)
            if not piece.is_done:
                raise RunError(
                    f"The orbit at {parameters_text(stepper.description().parameters)} failed "
                    f"after {orbit.length:,} steps: {piece.failures[0]}. Leave that value out."
                )
            yield Progress("averages", orbit.length, self.steps, orbit.length / self.steps)

    def _longest_piece(self) -> int:
        return orbits.longest_piece(self.stepper, 1, most=self.steps_in_a_piece)

    def record(self) -> DifferencesRecord:
        start, orbit = self.state.start, self.state.orbit
        about = DifferencesSettings(
            **vars(self.stepper.description()),
            wrt=[],
            seed=self.request.seed,
            spinup=start.steps,
            steps=start.steps + orbit.length,
            spread=start.spread.tolist(),
            has_folds=False,
            failures=[],
            bundles=[],
            orbits=[described(orbit)],
        )
        return Record(about, tables_of([], [orbit]))
