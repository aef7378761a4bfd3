"""How a run of the fast response is prepared, reviewed and given up, in either mode."""

import math
from abc import abstractmethod
from collections.abc import Generator, Iterable, Iterator

from sparsefr.checks.jumps import goes_further
from sparsefr.checks.own_check import (
    brief_sample,
    coarse_velocity,
    jumps_on_attractor,
    jumps_under_noise,
    kinks_in_chaos,
)
from sparsefr.checks.restarts import require_exact_restarts
from sparsefr.checks.scouting import Sample, velocity_error
from sparsefr.errors import BlockFailed, NotSmooth
from sparsefr.estimators.base import Estimator
from sparsefr.estimators.fast import planning
from sparsefr.estimators.fast.analysis import assess
from sparsefr.estimators.fast.series import SERIES_ARRAYS, FastSettings, Series, require_long_enough
from sparsefr.estimators.fast.state import FastState, Passes, Plan
from sparsefr.estimators.request import Request
from sparsefr.estimators.result import Result
from sparsefr.estimators.tolerance import Outlook, forecast, meets_tolerance, outlook_of
from sparsefr.orbit.budget import affordable_steps
from sparsefr.orbit.fixed_point import STILL, is_steady, stuck
from sparsefr.orbit.pilot import require_fitting_block
from sparsefr.orbit.replay import Trail
from sparsefr.orbit.spinup import Start, spin_up, try_a_push
from sparsefr.records import Progress, Record
from sparsefr.statistics import hyperbolicity
from sparsefr.statistics.findings import RELIABLE, SHADOWING_ONLY, UNRELIABLE, Finding
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper

_REVIEW_GROWTH = 1.1  # a review reads the whole run, so it waits until that has grown this much
_EXACT = 1e-6  # a relative error in the velocity that even a cycle does not show
_LONGEST_CHECK = 20_000  # steps
_STRIKES_IF_DAMPED, _STRIKES = 3, 4  # reviews in a row; the tests on tails err on short runs
_TOO_DEAR = (
    "To measure the unstable directions, and to try the fast response with them, would cost too "
    'much beside differences. To run it all the same, give method="covariance".'
)
_NO_NOISE = "The orbit is steady or periodic, and there is no Jacobian, so plain runs cost less."
_ABSENT = (
    "Some entries of the state stay exactly zero, and would grow if they were not. So the steady "
    "state has no tangents. To let them grow, start them at a small value."
)


class FastResponse(Estimator):
    """If it `may_give_up`, it ends as soon as it is clear that differences should take over."""

    mode: str
    state: FastState

    def __init__(self, stepper: Stepper, request: Request, may_give_up: bool = False) -> None:
        super().__init__(stepper, request)
        self.may_give_up = may_give_up
        passes = Passes(Trail(is_stored=request.store_orbit))
        self.state = FastState(Start.of(stepper), passes, has_tolerance=bool(request.tolerance))

    @abstractmethod
    def check(self, sample: Sample, steps: int) -> list[Finding]:
        """Test the operators that this mode uses, at a cost of up to so many steps."""

    @abstractmethod
    def require_room(self, plan: Plan | None) -> None:
        """Refuse a run that will not fit in memory. Without a plan, count the least it can need."""

    @abstractmethod
    def run_legs(self, plan: Plan) -> Iterator[Progress]:
        """The algorithm itself, for as long as the run `goes_on`."""

    def require_repeatable(self, plan: Plan) -> None:
        """Refuse a solver whose orbit this mode could not follow a second time."""

    def for_tolerance(self, result: Result | None, tolerance: float | None) -> Result | None:
        """What a tolerance is held against, given the result on rank 0. Collective."""
        return result

    def run(self) -> Iterator[Progress]:
        state = self.state
        try:
            if not (state.plan or state.gave_up):
                state.plan = yield from self._prepare()
            if state.plan and not state.gave_up:
                self._tell_the_stepper()
                self.require_room(state.plan)
                self._look_for_jumps(state.plan)
                yield from self.run_legs(state.plan)
                self._look_for_late_jumps()
        except (NotSmooth, BlockFailed) as error:
            # Where the user's own settings are at fault, the message says which to change.
            is_automatic = self.request.unstable_dim is None and self.request.segment_steps is None
            if not (self.may_give_up and (isinstance(error, NotSmooth) or is_automatic)):
                raise
            self.stepper.group.require_shared(error)
            self._note([Finding(UNRELIABLE, str(error), True)])
        finally:
            self.stepper.at_rest, self.stepper.follows_steps = None, False
        if state.gave_up:
            self.drop_unfinished()

    def _tell_the_stepper(self) -> None:
        self.stepper.at_rest = {} if self.state.start.relaxation else None
        self.stepper.follows_steps = self.state.follows_steps

    def drop_unfinished(self) -> None:
        """Free the blocks of a run that has given up."""
        passes = self.state.passes
        passes.scout = passes.first = passes.second = passes.leg = None
        self.state.pilot.trial.restart()

    def _note(self, findings: Iterable[Finding]) -> None:
        state = self.state
        for finding in findings:
            if list(finding) not in state.doubts:
                state.doubts.append(list(finding))
            # While the tangents hold, the run goes on to measure exponents, for differences.
            is_fatal = finding.is_lasting and finding.verdict != SHADOWING_ONLY
            state.gave_up |= self.may_give_up and is_fatal

    def _prepare(self) -> Generator[Progress, None, Plan | None]:
        """Spin up, check the system and measure its exponents. Returns None on giving up."""
        stepper, request, state = self.stepper, self.request, self.state
        start, pilot, u = state.start, state.pilot, request.unstable_dim
        require_fitting_block(stepper, start.is_flow, u or 0)
        self.require_room(None)
        self._require_long_enough(request.segments, request.segment_steps)
        yield from spin_up(stepper, start, request.spinup, request.segment_steps)
        if not state.is_checked:
            self._check_system()
        self._tell_the_stepper()
        if not state.gave_up and (u is None or request.segment_steps is None):
            yield from self._run_pilot()
        if state.gave_up:
            return None
        if request.spinup is None and not start.is_at_rest:
            yield from spin_up(stepper, start, pilot.settling_steps(stepper), request.segment_steps)
        if (pilot.rates > pilot.noise()).any() and is_steady(stepper, start.x):
            # A plain run stays there too, if what would grow is absent.
            raise NotSmooth(_ABSENT) if stepper.group.any(start.x == 0) else stuck()
        may_be_chaotic = bool(u or (u is None and not pilot.has_found_no_chaos()))
        if may_be_chaotic:
            self._note(kinks_in_chaos(stepper))
        else:
            self._give_up_if_no_gain()
        if state.gave_up:
            return None
        if start.is_flow:
            self._choose_velocity(may_be_chaotic)
        plan = planning.make_plan(stepper, request, pilot, start)
        if (
            self.may_give_up
            and pilot.looks_turbulent()
            and self._overspends(plan, plan.legs.shortest)
        ):
            self._note([Finding(UNRELIABLE, _TOO_DEAR, True)])
        if state.gave_up:
            return None
        self._require_long_enough(plan.segments, plan.segment_steps)
        self.require_repeatable(plan)
        return plan

    def _give_up_if_no_gain(self) -> None:
        """For an orbit without chaos."""
        if self.may_give_up and planning.gains_nothing(
            self.stepper, self.request, self.state.start
        ):
            self._note([Finding(UNRELIABLE, _NO_NOISE, True)])

    def _overspends(self, plan: Plan, segments: float) -> bool:
        cost = self.state.pilot.cost + planning.cost_of(segments, plan, self.request)
        return cost > planning.allowance(self.stepper, self.request)

    def _choose_velocity(self, may_be_chaotic: bool) -> None:
        stepper, state = self.stepper, self.state
        sample = brief_sample(stepper, state.start.x, self._steps_for_checks())
        state.velocity_error = off = velocity_error(stepper, sample)
        state.follows_steps = off > _EXACT and not may_be_chaotic
        self._note(coarse_velocity(off * may_be_chaotic))

    def _run_pilot(self) -> Iterator[Progress]:
        stepper, request, state = self.stepper, self.request, self.state
        start, pilot = state.start, state.pilot
        columns = None if request.unstable_dim is None else max(request.unstable_dim, 1)
        if not request.unstable_dim:
            pilot.take_from(start)
        for progress in pilot.run(stepper, start, columns, request.spinup is None):
            if self.may_give_up and planning.is_too_dear(stepper, request, pilot):
                self._note([Finding(UNRELIABLE, _TOO_DEAR, True)])
                return
            yield progress

    def _require_long_enough(self, segments: int | None, steps: int | None) -> None:
        request = self.request
        if segments and steps and request.window is not None and request.has_unstable_part:
            require_long_enough(segments * steps, request.window)

    def _check_system(self) -> None:
        stepper, request, state, start = self.stepper, self.request, self.state, self.state.start
        extended(stepper.system).require_balance(start.x, request.parameters)
        if request.spinup is not None:
            try_a_push(stepper, start, may_move=False)
        start.is_flow &= not start.is_at_rest
        state.is_checked, steps = True, self._steps_for_checks()
        if start.is_at_rest:
            self._give_up_if_no_gain()
        if state.gave_up:
            return
        require_exact_restarts(stepper, start.x, request.steps)
        self._note(self.check(brief_sample(stepper, start.x, steps), steps))
        self._note(jumps_under_noise(stepper, start.x, request.parameters, steps))

    def _steps_for_checks(self) -> int:
        """At rest there is only one state to check, and no line along which to seek a jump."""
        if self.state.start.is_at_rest:
            return 0
        allowed = (
            planning.allowance(self.stepper, self.request) / 8 if self.may_give_up else math.inf
        )
        return int(min(affordable_steps(self.stepper, 0) // 20, _LONGEST_CHECK, allowed))

    def _look_for_jumps(self, plan: Plan) -> None:
        """Along the first steps of the orbit, so that most jumps cost no fast response."""
        segments = min(plan.segments, plan.legs.shortest) if plan.enough else plan.segments
        steps = min(segments * plan.segment_steps, self._steps_for_checks() // 2)
        if steps > self.state.scouted:
            self._search(steps)

    def _look_for_late_jumps(self) -> None:
        """Along the whole orbit, if its objectives have gone where its first steps did not."""
        state, objectives = self.state, self.state.passes.objectives[:]
        is_wanted = len(objectives) > state.scouted > 0 and not state.gave_up
        if self.stepper.group.any(is_wanted and goes_further(objectives, state.scouted)):
            self._search(int(self.stepper.group.max(len(objectives))))

    def _search(self, steps: int) -> None:
        state, self.state.scouted = self.state, steps
        self._note(jumps_on_attractor(self.stepper, state.start.x, steps, self._steps_for_checks()))

    def tolerance_of(self, plan: Plan) -> float | None:
        return self.request.tolerance or (None if self.request.segments else plan.enough)

    def goes_on(self, plan: Plan) -> bool:
        state = self.state
        if (state.met_tolerance or 0) > (self.tolerance_of(plan) or 0):
            state.met_tolerance = None
        return state.passes.done < plan.segments and not state.has_ended_early()

    def start_over(self) -> None:
        self.state.passes = Passes(Trail(is_stored=self.state.passes.trail.is_stored))
        self.state.met_tolerance, self.state.reviewed, self.state.strikes = None, 0, 0

    def review(self, plan: Plan) -> Iterator[Progress]:
        """Read the run so far, to see whether it should end here. The first review forecasts."""
        request, state, done = self.request, self.state, self.state.passes.done
        is_first, group = state.reviewed == 0, self.stepper.group
        tolerance = self.tolerance_of(plan)
        is_wanted = is_first or self.may_give_up or tolerance is not None
        if not (is_wanted and _REVIEW_GROWTH * state.reviewed <= done < plan.segments):
            return
        is_met, strikes, allowed, note, result = False, 0, math.inf, "", None
        outlook = None
        if group.rank == 0:
            result, findings = assess([series := Series.of(self.record())])
        if result := self.for_tolerance(result, tolerance):
            outlook = Outlook(plan.segments, plan.segments, result.verdict == RELIABLE)
            if tolerance:
                own = tolerance * request.ensemble**0.5  # an ensemble's orbits each do their share
                is_met = meets_tolerance(result, own)
                outlook = outlook_of(result, own, done, plan.segments)
            if any(finding.is_lasting for finding in findings):
                strikes, outlook = state.strikes + 1, None if self.may_give_up else outlook
                if self.may_give_up:
                    is_met, allowed = False, self._strikes_allowed(series, plan)
            elif is_first:
                note = forecast(result, done / plan.segments / request.ensemble, request.tolerance)
        decided = is_met, strikes, allowed, outlook
        is_met, state.strikes, allowed, state.outlook = group.broadcast(decided)
        state.met_tolerance = tolerance if is_met else None
        state.gave_up, state.reviewed = state.strikes >= allowed, done
        if is_first:
            stage = "pass 2" if self.mode == "tangent" else "sweep 2"
            yield Progress(stage, done, plan.segments, note=note)

    def outlook(self, update: Progress) -> Outlook | None:
        state = self.state
        if state.plan is None or self.tolerance_of(state.plan):
            # Without noise, it ends too suddenly for a forecast.
            return state.outlook if state.passes.choices.unstable_dim else None
        is_firm = state.outlook.is_firm if state.outlook else False
        is_firm |= bool(state.reviewed and not self.may_give_up)
        return Outlook(update.total, update.total, is_firm)

    def _strikes_allowed(self, series: Series, plan: Plan) -> float:
        """How many reviews in a row may find a lasting fault before the run gives up."""
        if hyperbolicity.changes_sign(series.growth[len(series.growth) // 10 :].T):
            return 1
        is_bounded = self.request.steps or self.request.tolerance
        if is_bounded and self._overspends(plan, plan.legs.end_after(len(series.sensitivity))):
            return 1
        if series.about.relaxed:
            return _STRIKES_IF_DAMPED
        # Tails are all that is left, and those are judged on a fair share of the run.
        enough = max(plan.usual_segments / 4, (self.request.segments or 0) / 8)
        return _STRIKES if len(series.growth) >= enough else math.inf

    def spare_start(self) -> Start | None:
        """For differences, to save their spin-up. One that was lengthened for chaos would mislead
        them about their transients."""
        start, has_run = self.state.start, self.state.plan is not None
        is_brief = not has_run and 8 * start.steps <= (self.request.steps or math.inf)
        return start if start.is_at_rest or is_brief else None

    def record(self) -> Record[FastSettings]:
        state, request, passes = self.state, self.request, self.state.passes
        plan, choices = state.plan, passes.choices
        about = FastSettings(
            **vars(self.stepper.description()),
            wrt=list(request.parameters),
            method="covariance" if request.method == "auto" else request.method,
            mode=self.mode,
            has_unstable_part=request.has_unstable_part,
            has_psi=False,
            seed=request.seed,
            flow=state.start.is_flow,
            spinup=state.start.steps,
            store_orbit=passes.trail.is_stored,
            columns=plan.columns if plan else 0,
            segments=(passes.done if state.has_ended_early() else plan.segments) if plan else 0,
            planned_segments=(request.segments or plan.usual_segments) if plan else 0,
            doubts=state.doubts,
            velocity_error=state.velocity_error
            * bool(choices.unstable_dim or not state.follows_steps),
            gave_up=state.gave_up,
            segment_steps=plan.segment_steps if plan else 0,
            window=plan.window if plan else request.window,
            requested_unstable_dim=request.unstable_dim,
            unstable_dim=choices.unstable_dim,
            relaxed=choices.damped,
            settled_from=choices.settled_from,
            overturned=choices.overturned,
        )
        if state.start.relaxation:  # the orbit was not stepped, and is only so near its rest
            about.precision = max(about.precision, STILL / 10)
        return Record(about, {name: getattr(passes, name) for name in SERIES_ARRAYS})
