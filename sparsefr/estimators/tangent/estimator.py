"""The tangent methods as estimators: how a run is prepared, carried on, extended and ended."""

import math
import warnings
from collections.abc import Generator, Iterator

from sparsefr.arrays import Array
from sparsefr.checks.own_check import (
    Checked,
    brief_sample,
    check_on_attractor,
    jumps_on_attractor,
    kinks_in_chaos,
)
from sparsefr.checks.scouting import Sample
from sparsefr.errors import UsageError
from sparsefr.estimators.base import Estimator, refuse_to_shorten
from sparsefr.estimators.fast.analysis import analyse, assess
from sparsefr.estimators.fast.series import SERIES_ARRAYS, Series, require_long_enough
from sparsefr.estimators.request import Request
from sparsefr.estimators.result import Result
from sparsefr.estimators.tangent import format1, planning
from sparsefr.estimators.tangent.algorithm import run_leg
from sparsefr.estimators.tangent.psi import Psi, WindowedPsi
from sparsefr.estimators.tangent.shadowing import filters_at
from sparsefr.estimators.tangent.state import Passes, Plan, TangentState
from sparsefr.estimators.tangent.sweeps import Sweeps
from sparsefr.estimators.tolerance import forecast, meets_tolerance
from sparsefr.orbit.budget import affordable_steps
from sparsefr.orbit.fixed_point import is_steady, pushed_off, stuck
from sparsefr.orbit.interface import CameToRest
from sparsefr.orbit.pilot import require_fitting_block
from sparsefr.orbit.replay import Drifted, Replay, Trail, must_store
from sparsefr.orbit.spinup import Start, spin_up
from sparsefr.records import Progress, Record
from sparsefr.stepping import contract, counting
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System
from sparsefr.storage.format1 import OldCheckpoint

_CHECK_GROWTH = 1.1  # the statistics read the whole run, so they wait until it has grown this much
_LONGEST_CHECK = 20_000  # steps


class Covariance(Estimator):
    """The default tangent method. psi = 1, and the window is applied to the trace afterwards."""

    name, mode = "covariance", "tangent"
    has_unstable_part = True
    state: TangentState

    def __init__(self, stepper: Stepper, request: Request) -> None:
        super().__init__(stepper, request)
        passes = Passes(Trail(is_stored=request.store_orbit))
        has_tolerance = bool(request.tolerance)
        self.state = TangentState(Start.of(stepper), passes, has_tolerance=has_tolerance)

    @classmethod
    def operators(cls, system: System, request: Request) -> list[str]:
        is_flow = counting.is_flow(system)
        needed = [*contract.FIRST_ORDER, *["velocity"] * is_flow]
        if cls.has_unstable_part and request.unstable_dim != 0:
            needed += [*contract.SECOND_ORDER, *["apply_velocity_jacobian"] * is_flow]
        return needed

    def psi(self, replay: Replay, plan: Plan) -> Psi:
        return Psi(self.request.parameters, self.r_blocks())

    def r_blocks(self) -> int:
        return len(self.request.parameters) * self.has_unstable_part

    def run(self) -> Iterator[Progress]:
        plan = self.state.plan or (yield from self._prepare())
        if plan is None:
            return
        self.require_room(plan)
        self._look_for_jumps(plan)
        yield from self.run_legs(plan)

    def require_room(self, plan: Plan | None) -> None:
        planning.require_room(self.stepper, self.request, plan, self.r_blocks())

    def _prepare(self) -> Generator[Progress, None, Plan | None]:
        stepper, request, state = self.stepper, self.request, self.state
        start, u = state.start, request.unstable_dim
        require_fitting_block(stepper, start.is_flow, u or 0)
        self.require_room(None)
        self._require_long_enough(request.segments, request.segment_steps)
        yield from spin_up(stepper, start, request.spinup, request.segment_steps)
        if not state.is_checked:
            self._check_system()
            if state.gave_up:
                return None
        if u is None or request.segment_steps is None:
            columns = None if u is None else max(u, 1)
            for progress in state.pilot.run(stepper, start, columns, request.spinup is None):
                if self.gives_up_on_cost():
                    return None
                yield progress
        if request.spinup is None:
            settled = state.pilot.settling_steps(stepper)
            yield from spin_up(stepper, start, settled, request.segment_steps)
        if (state.pilot.rates > state.pilot.noise()).any() and is_steady(stepper, start.x):
            raise stuck()
        may_be_chaotic = u or (u is None and (state.pilot.rates > -3 * state.pilot.errors).any())
        if may_be_chaotic and (findings := kinks_in_chaos(stepper)):
            state.doubts[:0], state.gave_up = map(list, findings), self.gives_up_on_doubt()
            if state.gave_up:
                return None
        plan = planning.make_plan(stepper, request, state.pilot)
        self._require_long_enough(plan.segments, plan.segment_steps)
        self.require_repeatable(plan)
        state.plan = plan
        return plan

    def require_repeatable(self, plan: Plan) -> None:
        trail, steps = self.state.passes.trail, plan.segment_steps
        trail.is_stored = trail.is_stored or must_store(
            self.stepper, self.state.start, steps, self.store
        )

    def _check_system(self) -> None:
        stepper, request, state = self.stepper, self.request, self.state
        if request.spinup is not None:
            pushed_off(stepper, state.start.x, may_move=False)
        steps = self._steps_for_checks()
        findings, state.velocity_error = self.check(
            brief_sample(stepper, state.start.x, steps), steps
        )
        state.doubts, state.is_checked = [list(finding) for finding in findings], True
        state.gave_up = self.gives_up_on_doubt() and any(f.is_lasting for f in findings)

    def _steps_for_checks(self) -> int:
        return min(affordable_steps(self.stepper, 0) // 20, _LONGEST_CHECK)

    def _look_for_jumps(self, plan: Plan) -> None:
        """Along the run's own orbit, and no further. So a run that is extended looks again."""
        state, affordable = self.state, self._steps_for_checks()
        steps = min(plan.segments * plan.segment_steps, affordable // 2)
        if steps > state.scouted:
            state.scouted = steps
            for finding in jumps_on_attractor(self.stepper, state.start.x, steps, affordable):
                state.doubts += [list(finding)] * (list(finding) not in state.doubts)
                state.gave_up = self.gives_up_on_doubt()

    def check(self, sample: Sample, steps: int) -> Checked:
        start, names = self.state.start, self.request.parameters
        second_order = "apply_hessian" in self.operators(self.stepper.system, self.request)
        return check_on_attractor(self.stepper, sample, names, second_order, start.is_flow, steps)

    def goes_on(self, plan: Plan) -> bool:
        state = self.state
        if (state.met_tolerance or 0) > (self.request.tolerance or 0):
            state.met_tolerance = None
        return state.passes.done < plan.segments and not state.has_ended_early()

    def _require_long_enough(self, segments: int | None, steps: int | None) -> None:
        if segments and steps and self.request.window is not None and self.has_unstable_part:
            require_long_enough(segments * steps, self.request.window)

    def run_legs(self, plan: Plan) -> Iterator[Progress]:
        state = self.state
        while self.goes_on(plan):
            passes = state.passes
            replay = Replay(self.stepper, state.start, passes.trail, passes.objectives, self.store)
            try:
                yield from run_leg(
                    Sweeps(replay, self.request, plan, passes, self.psi(replay, plan))
                )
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
            state.passes.second.keep_state_only()

    def wants_review(self) -> bool:
        """The first review gives the forecast."""
        return self.request.tolerance is not None or self.state.reviewed == 0

    def strikes_allowed(self, series: Series) -> float:
        """How many reviews in a row may find a lasting fault before the run gives up."""
        return math.inf

    def gives_up_on_cost(self) -> bool:
        return False

    def gives_up_on_doubt(self) -> bool:
        return False

    def review(self, plan: Plan) -> Iterator[Progress]:
        """Read the run so far, to see whether it should end here."""
        group, state, done = self.stepper.group, self.state, self.state.passes.done
        if not (self.wants_review() and _CHECK_GROWTH * state.reviewed <= done < plan.segments):
            return
        is_met, strikes, allowed, note = False, 0, math.inf, ""
        request, result = self.request, None
        if group.rank == 0:
            result, findings = assess([series := Series.of(self.record())])
        if result := self.for_tolerance(result):
            if request.tolerance:  # the orbits of an ensemble each do their share
                is_met = meets_tolerance(result, request.tolerance * request.ensemble**0.5)
            if any(finding.is_lasting for finding in findings):
                strikes, allowed = state.strikes + 1, self.strikes_allowed(series)
                is_met &= not self.gives_up_on_doubt()
            elif state.reviewed == 0:
                note = forecast(result, done / plan.segments / request.ensemble, request.tolerance)
        is_met, state.strikes, allowed = group.broadcast((is_met, strikes, allowed))
        state.met_tolerance = self.request.tolerance if is_met else None
        state.gave_up = state.strikes >= allowed
        is_first = state.reviewed == 0
        state.reviewed = done
        if is_first:
            yield Progress(
                "pass 2" if self.mode == "tangent" else "sweep 2", done, plan.segments, note=note
            )

    def for_tolerance(self, result: Result | None) -> Result | None:
        """Collective. What a tolerance is held against, from the result that rank 0 has."""
        return result

    def start_over(self) -> None:
        self.state.passes = Passes(Trail(is_stored=self.state.passes.trail.is_stored))
        self.state.met_tolerance, self.state.reviewed, self.state.strikes = None, 0, 0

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

    def resume(self, on_other_ranks: bool) -> None:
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
        if on_other_ranks and self.state.passes.done < plan.segments:
            self._drop_look_ahead(plan)

    def adopt(self, old: OldCheckpoint) -> None:
        format1.convert(old, self.stepper, self.request, self.state)

    def oldest_replayed(self) -> int:
        return self.state.passes.done

    def final_state(self) -> Array | None:
        second = self.state.passes.second
        return second.x if second else None

    def record(self) -> Record:
        state, request, passes = self.state, self.request, self.state.passes
        plan, choices = state.plan, passes.choices
        settings = {
            **self.stepper.description(),
            "wrt": list(request.parameters),
            "method": self.name,
            "mode": self.mode,
            "has_unstable_part": self.has_unstable_part,
            "has_psi": False,
            "seed": request.seed,
            "flow": state.start.is_flow,
            "spinup": state.start.steps,
            "store_orbit": passes.trail.is_stored,
            "columns": plan.columns if plan else 0,
            "segments": (passes.done if state.has_ended_early() else plan.segments) if plan else 0,
            "planned_segments": (request.segments or plan.usual_segments) if plan else 0,
            "doubts": state.doubts,
            "velocity_error": state.velocity_error,
            "gave_up": state.gave_up,
            "segment_steps": plan.segment_steps if plan else 0,
            "window": plan.window if plan else request.window,
            "requested_unstable_dim": request.unstable_dim,
            "unstable_dim": choices.unstable_dim,
            "relaxed": choices.damped,
            "settled_from": choices.settled_from,
            "overturned": choices.overturned,
        }
        return Record(settings, {name: getattr(passes, name) for name in SERIES_ARRAYS})


class Shadowing(Covariance):
    """The shadowing part alone, which needs no second derivatives."""

    name = "shadowing"
    has_unstable_part = False


class FastResponse(Covariance):
    """The paper's estimator. Without a window, a covariance run comes first, to choose one."""

    name = "fast-response"

    @classmethod
    def operators(cls, system: System, request: Request) -> list[str]:
        if counting.is_flow(system):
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
            window = analyse([Series.of(self.record())]).settings["window"]
            plan.window = window + plan.segment_steps // 2
            self.start_over()
        yield from super().run_legs(plan)

    def record(self) -> Record:
        record = super().record()
        record.settings["has_psi"] = record.settings["window"] is not None
        return record
