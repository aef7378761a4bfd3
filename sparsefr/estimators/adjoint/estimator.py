"""The fast response in adjoint mode, as an estimator: its legs, and how it is resumed."""

from collections.abc import Iterator

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.own_check import check_adjoint_on_attractor
from sparsefr.checks.scouting import Sample
from sparsefr.estimators.adjoint import gradients, shadowing
from sparsefr.estimators.adjoint.algorithm import run_leg
from sparsefr.estimators.adjoint.running_sums import COLUMNS_PER_OBJECTIVE
from sparsefr.estimators.adjoint.state import AdjointState, BackLeg, Backward
from sparsefr.estimators.adjoint.sweeps import BackSweeps
from sparsefr.estimators.base import refuse_to_shorten
from sparsefr.estimators.fast import planning
from sparsefr.estimators.fast.estimator import FastResponse
from sparsefr.estimators.fast.samples import ENOUGH_E_FOLDS
from sparsefr.estimators.fast.series import FastSettings, Series
from sparsefr.estimators.fast.state import Plan
from sparsefr.estimators.request import Request
from sparsefr.estimators.result import Result
from sparsefr.orbit.back_sweep import Track, most_segments
from sparsefr.orbit.interface import CameToRest
from sparsefr.orbit.legs import Legs
from sparsefr.orbit.rewind import snapshot_count
from sparsefr.records import Progress, Record
from sparsefr.statistics.findings import Finding
from sparsefr.stepping.abilities import abilities_of
from sparsefr.stepping.entries import Entries, sample_labels
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System

_FIRST_MARGIN, _MOST_GUESSED = 4, 32  # segments, until the first leg has measured it
_LEG_AT_REST, _ENOUGH = 8, 1e-3  # segments; and a tolerance
_REGULAR_LEG = 256  # segments, since a cycle's mean is taken smoothly over each leg


class Adjoint(FastResponse):
    mode = "adjoint"
    state: AdjointState

    def __init__(self, stepper: Stepper, request: Request, may_give_up: bool = False) -> None:
        super().__init__(stepper, request, may_give_up)
        self.state = AdjointState(**vars(self.state))
        self.entries = Entries(stepper.system, stepper.group, request.parameters)
        self.entry_layout = self.entries.layout
        self._has_mu = request.needs_second_order

    @classmethod
    def operators(cls, system: System, request: Request) -> list[str]:
        is_flow = abilities_of(system).is_autonomous_flow
        needed = ["apply_jacobian", "apply_jacobian_transpose", "objective_gradient"]
        needed += ["perturbation_transpose", *["velocity"] * is_flow]
        if request.needs_second_order:
            needed += ["apply_hessian_transpose", "apply_dX_transpose"]
            needed += ["apply_velocity_jacobian"] * is_flow
        return needed

    def check(self, sample: Sample, steps: int) -> list[Finding]:
        return check_adjoint_on_attractor(self.stepper, sample, self.entries, self._has_mu, steps)

    def require_room(self, plan: Plan | None) -> None:
        stepper, count = self.stepper, len(self.stepper.system.objectives)
        k = plan.columns if plan else self.request.unstable_dim or 0
        leg = min(most_segments(stepper), plan.segments) if plan else 0
        blocks = 3 + snapshot_count(stepper, k) * self._has_mu
        for_each_objective = 6 + COLUMNS_PER_OBJECTIVE * bool(self.entries.arrays)
        by_entry = leg * self._has_mu + count * for_each_objective
        labels = len(self.entries.labels)
        series = planning.require_room_for_series(stepper, self.request, plan, labels)
        more = series + 2 * leg * stepper.rows + by_entry * self.entries.size
        stepper.require_room_for_blocks(
            blocks * (k + count),
            2 * stepper.hints.scratch * (k + count),
            more,
            f"The adjoint's {k} columns, on {stepper.total_rows:,} unknowns,",
            "Spread the run over more nodes, or ask for fewer objectives or columns.",
        )

    def run_legs(self, plan: Plan) -> Iterator[Progress]:
        state = self.state
        while self.goes_on(plan):
            state.backward = backward = state.backward or self._first_guess(plan)
            backward.leg = leg = backward.leg or self._next_leg(plan, backward.margin)
            sweeps = BackSweeps(self.stepper, self.request, state, self.entries)
            try:
                yield from run_leg(sweeps, leg)
            except CameToRest:
                state.start.is_flow = False
                self.start_over()
            else:
                if state.passes.done == leg.stop:
                    yield from self.review(plan)

    def _first_guess(self, plan: Plan) -> Backward:
        state, margin, u = self.state, _FIRST_MARGIN, self.request.unstable_dim
        rates, errors = plan.segment_steps * np.array([state.pilot.rates, state.pilot.errors])
        if len(rates):
            margin = min(shadowing.wanted_margin(self.stepper, rates, errors)[0], _MOST_GUESSED)
        unstable = int((rates > 0).sum()) if u is None else u
        state.passes.choices.unstable_dim = min(unstable, plan.columns)
        longest = shadowing.longest_margin(self.stepper, plan.segments)
        return Backward(Track.at(state.start), min(margin, longest))

    def _next_leg(self, plan: Plan, margin: int) -> BackLeg:
        start = self.state.passes.done
        u = self.state.passes.choices.unstable_dim
        most = most_segments(self.stepper)
        shortest = min(max(plan.legs.shortest, 4 * margin, _REGULAR_LEG * (u == 0)), most)
        if self.state.start.relaxation:  # every segment is like the others
            shortest = _LEG_AT_REST
        stop = Legs(shortest, max(min(plan.legs.longest, most), shortest)).end_after(start)
        is_last = plan.segments - stop < shortest // 2  # a stub would be nearly all margin
        return BackLeg(start, plan.segments if is_last else stop, u)

    def drop_unfinished(self) -> None:
        super().drop_unfinished()
        if self.state.backward:
            self.state.backward.leg = None
            for table in (self.state.passes.growth, self.state.passes.next_growth):
                table.truncate(self.state.passes.done)

    def start_over(self) -> None:
        super().start_over()
        self.state.backward = None

    def resume(self, has_moved: bool) -> None:
        state, plan, request = self.state, self.state.plan, self.request
        was_budget, state.has_tolerance = state.has_tolerance, bool(request.tolerance)
        if plan is None or state.gave_up:
            return
        backward, wanted = state.backward, planning.most_segments(request, plan.usual_segments)
        reached = backward.leg.stop if backward and backward.leg else state.passes.done
        least = reached if was_budget else plan.segments
        refuse_to_shorten("segments", least, request.segments)
        if backward and wanted > plan.segments and self._lacks_margin(backward, plan, wanted):
            self.start_over()
        plan.segments = max(wanted, least)

    def _lacks_margin(self, backward: Backward, plan: Plan, segments: int) -> bool:
        """Whether the margin was cut short for the run's length, and a longer run can mend it."""
        was, can_be = (shadowing.longest_margin(self.stepper, n) for n in (plan.segments, segments))
        return backward.e_folds < ENOUGH_E_FOLDS and backward.margin == was < can_be

    def final_state(self) -> Array | None:
        track = self.state.backward and self.state.backward.track
        return track.x()[track.last - track.first] if track else None

    def gradient_table(self, windows: dict[str, dict[str, int]]) -> Array | None:
        """Collective. This orbit's table of estimates, for every entry that the rank owns."""
        backward = self.state.backward
        if backward is None or backward.sums is None or not self.state.passes.done:
            return None
        series = Series.of(self.record())
        return gradients.table_of(backward.sums, series, windows, self.entries.places)

    def tolerance_of(self, plan: Plan) -> float | None:
        """No differences will refine its entries, as they do a tangent's on a cycle."""
        found = super().tolerance_of(plan)
        return self.request.tolerance or (found and min(found, _ENOUGH))

    def for_tolerance(self, result: Result | None, tolerance: float | None) -> Result | None:
        """The result with each array's norm, which is what a tolerance applies to."""
        windows = self.stepper.group.broadcast(result and result.about.windows)
        table = self.gradient_table(windows) if tolerance and windows else None
        if table is None:
            return result and gradients.without_samples(result)
        norms = self.entries.norms(table)
        return result and gradients.with_norms(result, norms)

    def record(self) -> Record[FastSettings]:
        record, backward = super().record(), self.state.backward
        about = record.about
        about.wrt = list(self.entries.labels)
        about.shapes = {name: list(shape) for name, shape in self.entries.shapes.items()}
        about.samples = {name: sample_labels(name) for name in self.entries.arrays}
        for labels in about.samples.values():
            about.parameters |= dict.fromkeys(labels, 0.0)
        if backward:
            about.margin, about.e_folds = backward.margin, backward.e_folds
            if backward.level is not None:
                about.level = backward.level.tolist()
            if backward.sums and backward.sums.windows:
                about.longest_window = backward.sums.windows[-1]
        return record
