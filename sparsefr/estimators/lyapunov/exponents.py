"""The Lyapunov spectrum, by repeated QR (Benettin and others, Meccanica 15, 1980)."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from sparsefr.checks.jumps import jumping_objective
from sparsefr.checks.restarts import require_exact_restarts
from sparsefr.errors import BlockFailed, NotSmooth
from sparsefr.estimators.base import Estimator, refuse_to_shorten
from sparsefr.estimators.lyapunov.spectrum import ExponentsSettings
from sparsefr.estimators.request import Request
from sparsefr.orbit.budget import LEAST_SEGMENTS, affordable_steps
from sparsefr.orbit.pilot import Growth, Pilot, require_fitting_block
from sparsefr.orbit.spinup import Start, spin_up
from sparsefr.records import Progress, Record
from sparsefr.stepping.abilities import abilities_of
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System

_WIPED_OUT = -100.0  # the logarithm of a growth
_LYAPUNOV_TIMES = 4000


@dataclass
class SpectrumPlan:
    columns: int
    segment_steps: int
    segments: int
    pieces: int  # that each segment is taken in, so that no column is lost in round-off


@dataclass
class SpectrumState:
    start: Start
    pilot: Pilot = field(default_factory=Pilot)
    plan: SpectrumPlan | None = None
    growth: Growth = field(default_factory=Growth)


class Exponents(Estimator):
    """The leading `count` exponents, or with None enough for the Kaplan-Yorke dimension."""

    state: SpectrumState

    def __init__(self, stepper: Stepper, request: Request, count: int | None) -> None:
        super().__init__(stepper, request)
        self.state, self.count = SpectrumState(Start.of(stepper)), count

    @classmethod
    def operators(cls, system: System, request: Request) -> list[str]:
        return ["apply_jacobian", *["velocity"] * abilities_of(system).is_autonomous_flow]

    def run(self) -> Iterator[Progress]:
        try:
            yield from self._measure()
        except BlockFailed:
            self._require_no_reset()
            raise
        if (self.state.growth.logs[:] < _WIPED_OUT).any():
            self._require_no_reset()

    def _measure(self) -> Iterator[Progress]:
        state = self.state
        state.plan = plan = state.plan or (yield from self._prepare())
        # A flow is swept as a map, with a column more. Setting that column to the velocity would
        # swamp the most stable ones with the velocity's own small error.
        columns, as_map = plan.columns + state.start.is_flow, replace(state.start, is_flow=False)
        steps, total = plan.segment_steps // plan.pieces, plan.segments * plan.pieces
        for done in state.growth.measure(self.stepper, as_map, columns, steps, total, steps > 1):
            yield Progress("exponents", done, total, done / total)

    def _require_no_reset(self) -> None:
        """Find the cause of a direction that was lost, if that is a jump."""
        steps = min(affordable_steps(self.stepper, 0) // 20, 10_000)
        if jumping_objective(self.stepper, self.state.start.x, steps, 64):
            raise NotSmooth(
                "The step has a jump, such as a reset, which wipes out a direction. Tangents miss "
                "how the time of the jump moves, so the exponents would be wrong. Let the step "
                "find that time, and go on from there to its end."
            )

    def _prepare(self) -> Generator[Progress, None, SpectrumPlan]:
        stepper, request = self.stepper, self.request
        start, pilot = self.state.start, self.state.pilot
        require_fitting_block(stepper, False, self.count or 0)
        yield from spin_up(stepper, start, request.spinup, request.segment_steps)
        require_exact_restarts(stepper, start.x)
        yield from pilot.run(stepper, start, self.count, request.spinup is None, _sum_is_positive)
        if request.spinup is None:
            yield from spin_up(stepper, start, pilot.settling_steps(stepper), request.segment_steps)

        rates, enough = pilot.rates, np.flatnonzero(np.cumsum(pilot.rates + 2 * pilot.errors) < 0)
        columns = int(enough[0]) + 1 if self.count is None and len(enough) else len(rates)
        # Short enough that the most stable column stays well above round-off.
        spread = max(rates.max(initial=0.0) - rates[:columns].min(initial=0.0), 1e-12)
        safe = max(int(-0.2 * np.log(stepper.hints.precision) / spread), 1)
        steps = request.segment_steps or min(pilot.segment_steps(stepper, columns), safe)
        wanted = min(_LYAPUNOV_TIMES / rates.max(initial=1e-9), affordable_steps(stepper, columns))
        usual = max(int(wanted / steps) if rates.max(initial=0.0) > 0 else 0, LEAST_SEGMENTS)
        pieces = min(n for n in range(1, steps + 1) if steps % n == 0 and steps // n <= safe)
        return SpectrumPlan(columns, steps, request.segments or usual, pieces)

    def resume(self, has_moved: bool) -> None:
        if plan := self.state.plan:
            refuse_to_shorten("segments", plan.segments, self.request.segments)
            plan.segments = self.request.segments or plan.segments

    def record(self) -> Record[ExponentsSettings]:
        state = self.state
        about = ExponentsSettings(
            **vars(self.stepper.description()),
            **vars(state.plan or SpectrumPlan(0, 0, 0, 1)),
            seed=self.request.seed,
            count=self.count,
            flow=state.start.is_flow,
            spinup=state.start.steps,
        )
        return Record(about, {"growth": state.growth.logs})


def _sum_is_positive(pilot: Pilot) -> bool:
    return bool(pilot.rates.sum() + 2 * pilot.errors.sum() > 0)
