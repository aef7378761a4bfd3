"""The fast response in tangent mode, as an estimator: its legs, and how it is resumed."""

import warnings
from collections.abc import Iterator

from sparsefr.arrays import Array
from sparsefr.checks.own_check import check_on_attractor
from sparsefr.checks.scouting import Sample
from sparsefr.errors import UsageError
from sparsefr.estimators.base import refuse_to_shorten
from sparsefr.estimators.fast import planning
from sparsefr.estimators.fast.analysis import analyse
from sparsefr.estimators.fast.estimator import FastResponse
from sparsefr.estimators.fast.series import FastSettings, Series
from sparsefr.estimators.fast.state import Plan
from sparsefr.estimators.request import Request
from sparsefr.estimators.tangent.algorithm import run_leg
from sparsefr.estimators.tangent.psi import Psi, WindowedPsi
from sparsefr.estimators.tangent.shadowing import filters_at
from sparsefr.estimators.tangent.sweeps import Sweeps
from sparsefr.orbit.interface import CameToRest
from sparsefr.orbit.qr_sweep import Blocks
from sparsefr.orbit.replay import Drifted, Replay, must_store
from sparsefr.records import Progress, Record
from sparsefr.statistics.findings import Finding
from sparsefr.stepping import contract
from sparsefr.stepping.abilities import abilities_of
from sparsefr.stepping.system import System


class Tangent(FastResponse):
    """The covariance form: psi = 1, and the window is applied to the trace afterwards."""

    mode = "tangent"

    @classmethod
    def operators(cls, system: System, request: Request) -> list[str]:
        is_flow = abilities_of(system).is_autonomous_flow
        needed = [*contract.FIRST_ORDER, *["velocity"] * is_flow]
        if request.needs_second_order:
            needed += [*contract.SECOND_ORDER, *["apply_velocity_jacobian"] * is_flow]
        return needed

    def psi(self, replay: Replay, plan: Plan) -> Psi:
        return Psi(self.request.parameters, self.r_blocks())

    def r_blocks(self) -> int:
        return len(self.request.parameters) * self.request.has_unstable_part

    def check(self, sample: Sample, steps: int) -> list[Finding]:
        names, second_order = self.request.parameters, self.request.needs_second_order
        return check_on_attractor(self.stepper, sample, names, second_order, steps)

    def require_room(self, plan: Plan | None) -> None:
        planning.require_room(self.stepper, self.request, plan, self.r_blocks())

    def require_repeatable(self, plan: Plan) -> None:
        trail, steps = self.state.passes.trail, plan.segment_steps
        if not (trail.is_stored or self.state.start.relaxation):
            trail.is_stored = must_store(self.stepper, self.state.start, steps, self.store)

    def run_legs(self, plan: Plan) -> Iterator[Progress]:
        state = self.state
        while self.goes_on(plan):
            passes = state.passes
            replay = Replay(self.stepper, state.start, passes.trail, passes.objectives, self.store)
            try:
                psi = self.psi(replay, plan)
                yield from run_leg(Sweeps(replay, self.request, plan, passes, psi))
            except CameToRest:
                state.start.is_flow = False
                self.start_over()
            except Drifted:
                if self.store is None:
                    raise
                if passes.trail.is_stored and self.stepper.group.rank == 0:
                    text = "The stored orbit is missing or damaged, so this leg is computed again."
                    warnings.warn(text, RuntimeWarning, stacklevel=1)
                passes.trail.is_stored = True
                self._drop_look_ahead(plan)
            else:
                yield from self.review(plan)
        if state.passes.is_past_fork and state.passes.second:  # a longer run starts from the fork
            state.passes.close_leg(state.passes.filters)
            second = state.passes.second  # of which only the state is still needed
            state.passes.second = Blocks.at(self.stepper, second.x, 0, done=second.done)

    def _drop_look_ahead(self, plan: Plan) -> None:
        passes = self.state.passes
        if passes.leg:
            passes.close_leg(filters_at(passes, passes.leg, len(self.request.parameters)))
        passes.drop_look_ahead(plan.segment_steps)

    def _wanted_segments(self, plan: Plan) -> int:
        return max(planning.most_segments(self.request, plan.usual_segments), plan.segments)

    def is_past_fork(self) -> bool:
        plan = self.state.plan
        is_longer = plan is not None and self._wanted_segments(plan) > plan.segments
        return is_longer and self.state.passes.is_past_fork and not self.state.gave_up

    def resume(self, has_moved: bool) -> None:
        plan, passes, request = self.state.plan, self.state.passes, self.request
        was_budget, self.state.has_tolerance = self.state.has_tolerance, bool(request.tolerance)
        if plan is None or self.state.gave_up:
            return
        if self.is_past_fork():  # and the checkpoint at the fork is gone
            self.start_over()
        if was_budget and not passes.is_past_fork:
            # The length was only a budget, so it may come down to where pass 1 stands.
            refuse_to_shorten("segments", len(passes.growth), request.segments)
            wanted = planning.most_segments(request, plan.usual_segments)
            plan.segments = max(wanted, len(passes.growth))
        else:
            refuse_to_shorten("segments", plan.segments, request.segments)
            plan.segments = self._wanted_segments(plan)
        if has_moved and self.state.passes.done < plan.segments:
            self._drop_look_ahead(plan)

    def oldest_replayed(self) -> int:
        return self.state.passes.done

    def final_state(self) -> Array | None:
        second = self.state.passes.second
        return second.x.host() if second else None


class Windowed(Tangent):
    """The paper's estimator. Without a window, a covariance run comes first, to choose one."""

    @classmethod
    def operators(cls, system: System, request: Request) -> list[str]:
        if abilities_of(system).is_autonomous_flow:
            raise UsageError(
                'The fast-response estimator is for maps only. Use method="covariance".'
            )
        return super().operators(system, request)

    def r_blocks(self) -> int:
        return len(self.request.parameters) * len(self.stepper.system.objectives)

    def psi(self, replay: Replay, plan: Plan) -> Psi:
        if plan.window is None:
            return Psi(self.request.parameters, len(self.request.parameters))
        return WindowedPsi(self.request.parameters, replay, plan, self.state.passes)

    def run_legs(self, plan: Plan) -> Iterator[Progress]:
        if plan.window is None:
            yield from super().run_legs(plan)
            # The covariance estimator's window lies outside a segment's own steps.
            chosen = analyse([Series.of(self.record())]).about.fast
            assert chosen is not None
            plan.window = chosen.window + plan.segment_steps // 2
            self.start_over()
        yield from super().run_legs(plan)

    def record(self) -> Record[FastSettings]:
        record = super().record()
        record.about.has_psi = record.about.window is not None
        return record
