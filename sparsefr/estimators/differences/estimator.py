"""Differences: the slope of a curve through long averages at moved parameters.

The run reads what it has, sets the range (`steering.py`), and spends a portion of its budget there.
The portions grow, and the orbits at the range's ends carry on for as long as the range stays.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import OutOfMemory
from sparsefr.estimators.base import refuse_to_shorten
from sparsefr.estimators.differences import design, pools, small_maps, steering, trials
from sparsefr.estimators.differences.averages import SHORTEST
from sparsefr.estimators.differences.fleet import Plan, Round
from sparsefr.estimators.differences.outcome import from_differences
from sparsefr.estimators.differences.preparation import Preparation
from sparsefr.estimators.differences.reading import Reading, has_both_ends
from sparsefr.estimators.differences.state import (
    DifferencesRecord,
    DifferencesSettings,
    described,
    orbits_of,
    tables_of,
)
from sparsefr.estimators.result import Result
from sparsefr.estimators.tolerance import Outlook, forecast, meets_tolerance, outlook_of
from sparsefr.parallel.timing import SMALL_PROBLEM
from sparsefr.records import Progress, Record
from sparsefr.statistics.findings import RELIABLE

_TRIED_AFTER, _ALMOST = 0.4, 0.95  # of the budget
_SHORTEST_SHARE = 1 / 20  # of a line's steps
_LEAST_GROWTH = 1 / 8  # a portion over all the steps so far, even on a new range
_GROWTH_IF_UNBROKEN = 3.0  # of the portions, since each repeats the steps of those before it
_PATIENCE = 3  # times their first length, until which orbits from a state at rest may seem noisy
_FIRST_LOOKS = 2.5  # first portions, within which the error is too erratic for a firm forecast
_FINE = 1e-5  # a grain, over the reach


class Differences(Preparation):
    """Collective over the whole team, whose groups share the orbits."""

    first_portion, growth = 1 / 128, 0.6  # of the budget; and of the steps that a range has had

    def run(self) -> Iterator[Progress]:
        state = self.state
        state.plan = plan = state.plan or (yield from self._prepare())
        if plan.rounding:
            rounding = plan.rounding * ~self.stepper.counters.rows
            self._runner = small_maps.Shaken(self._runner, rounding)
        budget = self._budget(plan.usual_steps)
        self._fleet.end_the_lost()
        while True:
            if state.spent() > _TRIED_AFTER * self._horizon(budget):
                self._look_ahead()
            for turn in state.rounds[:1]:  # a resumed run may have a smaller budget
                left = budget - state.spent() - state.to_run_again(turn.orbits)
                turn.steps = min(turn.steps, left // (max(len(turn.orbits), 1) * state.copies))
            if state.rounds and not (state.rounds[0].orbits and state.rounds[0].steps > 0):
                del state.rounds[0]
                continue
            is_new = not state.rounds
            note = self._look(plan, budget) if is_new else ""
            if is_new and state.rounds and self.request.tolerance and state.orbits[0].length:
                yield Progress("differences", state.spent(), budget, state.spent() / budget)
            if not state.rounds:
                if self._may_end(plan, is_spent=state.spent() > _ALMOST * budget):
                    return
                continue
            try:
                self._fleet.advance(state.rounds[0], self.steps_in_a_piece)
            except OutOfMemory:
                if self.team.groups == 1:  # other groups would not join in a checkpoint
                    yield Progress("differences", state.spent(), budget, is_urgent=True)
                raise
            yield Progress("differences", state.spent(), budget, state.spent() / budget, note=note)

    def _may_end(self, plan: Plan, is_spent: bool) -> bool:
        """Make the last trials. What seemed to drift on may have settled since.

        If they are the first to show a change to come, or a grain, the run has more to do.
        """
        has_news = False
        for number, bundle in enumerate(self.state.bundles):
            was_doubted, grain = bundle.changes_later, max(bundle.grain, default=0.0)
            bundle.tried_at *= not bundle.changes_later
            if not (is_spent and bundle.tried_at):
                trials.look_ahead(self._fleet, number, self._fast.covered)
            trials.measure_grain(self._fleet, number)
            if trials.has_far_to_go(self._fleet, number):
                has_news, plan.is_open_ended, plan.first_length = True, True, 0
                bundle.is_regular = False
            is_coarser = max(bundle.grain, default=0.0) > max(2 * grain, _FINE * bundle.reach)
            has_news |= is_coarser or (bundle.changes_later and not was_doubted)
        if has_news and not is_spent:
            return False
        for number in range(len(self.state.bundles)):
            trials.look_for_teeth(self._fleet, number)
        return True

    def _look_ahead(self) -> None:
        for number in range(len(self.state.bundles)):
            trials.look_ahead(self._fleet, number, self._fast.covered)

    def _look(self, plan: Plan, budget: int) -> str:
        """Queue the next portion, unless the run is over. Returns a note for the user, if any."""
        state, world, decision = self.state, self.team.world, None
        running = [number for number, orbit in enumerate(state.orbits) if orbit.is_running]
        if (left := budget - state.spent() - state.to_run_again(running)) < budget // 500:
            return ""
        horizon, count = self._horizon(budget), len(state.bundles)
        with world.agreed(), SMALL_PROBLEM:
            if world.rank == 0:
                is_met, note = self._review(plan, horizon, budget)
                # A range that suits a longer run than the tolerance needs would make it that long.
                needed = max(state.outlook.likely, 2 * state.spent()) if state.outlook else horizon
                steps = self._shares(int(min(needed, budget)) - state.spent(), range(count))
                shortest = [0 if is_met else self._steer(n, plan, steps[n]) for n in range(count)]
                decision = [*map(described, state.bundles)], shortest, note, state.outlook
        steered, shortest, note, state.outlook = world.broadcast(decision)  # type: ignore[misc]
        state.has_forecast |= bool(note)
        for bundle, decided in zip(state.bundles, steered, strict=True):
            vars(bundle).update(decided)
        is_at_rest = bool(plan.first_length) and state.start.is_at_rest
        useful = state.spent() - sum(bundle.blind_steps for bundle in state.bundles)
        for number, most in self._shares(left, np.flatnonzero(shortest).tolist()).items():
            first = 0 if plan.first_length else horizon * self.first_portion
            least = max(first, _LEAST_GROWTH * useful) / count
            bounds = least, most, shortest[number]
            portion = design.Portion(*bounds, state.copies, self._growth(plan), is_at_rest)
            self._queue(number, plan, portion)
        return str(note)

    def _growth(self, plan: Plan) -> float:
        """With a tolerance, the next look comes as soon as that could be met."""
        if plan.is_unbroken:
            return _GROWTH_IF_UNBROKEN
        outlook = self.state.outlook
        if outlook is None or all(bundle.is_regular for bundle in self.state.bundles):
            return self.growth
        return min(self.growth, outlook.low / self.state.spent() - 1)

    def _shares(self, steps: int, bundles: Sequence[int]) -> dict[int, int]:
        """Of so many further steps, such that these bundles end up with about as many each."""
        had = dict.fromkeys(bundles, 0)
        for orbit in self.state.orbits:
            if orbit.bundle in had:
                had[orbit.bundle] += orbit.steps
        lacking = {
            n: max((steps + sum(had.values())) / len(had) - own, 0) for n, own in had.items()
        }
        return {n: int(steps * own / (sum(lacking.values()) or 1)) for n, own in lacking.items()}

    def _review(self, plan: Plan, horizon: int, budget: int) -> tuple[bool, str]:
        """Whether the tolerance is met, and the one forecast of the error."""
        tolerance, share = self.request.tolerance, self.state.spent() / horizon
        wants_forecast = not self.state.has_forecast and 1 / 16 < share < 1 / 2
        if not (self.state.orbits and (tolerance or wants_forecast)):
            return False, ""
        result = self._so_far()
        spent, longest = self.state.spent(), max(orbit.length for orbit in self.state.orbits)
        least = pools.SETTLING_TIMES * plan.settling  # steps of the longest
        is_met = bool(tolerance and longest >= least and meets_tolerance(result, tolerance))
        if tolerance:
            outlook = outlook_of(result, tolerance, spent, budget, spent * least / max(longest, 1))
            outlook.is_firm &= spent >= _FIRST_LOOKS * self.first_portion * horizon
            self.state.outlook = outlook
        is_telling = wants_forecast and result.verdict == RELIABLE and not is_met
        return is_met, forecast(result, share, tolerance) if is_telling else ""

    def _so_far(self) -> Result:
        return from_differences([self.record()], is_brief=True)

    def _steer(self, number: int, plan: Plan, steps: int) -> int:
        """Set a bundle's reach. Returns its orbits' least length, or 0 if it needs no more."""
        state, bundle = self.state, self.state.bundles[number]
        if max(map(abs, bundle.room)) <= 1e-6 * min(bundle.reach, bundle.widest):
            raise self._fleet.nothing_runs("however little the parameters are moved")
        own, span = orbits_of(number, state.orbits), bundle.span(bundle.reach)
        # The spin-up hints at the transients, but must not take a small budget from the ends.
        affordable = (
            _SHORTEST_SHARE * (steps + sum(bundle.steps)) / len(bundle.directions) / state.copies
        )
        least = plan.first_length or max(min(state.start.steps, int(affordable)), SHORTEST)
        if bundle.spans[-1:] != [span] or not has_both_ends(bundle, own, span):
            return least
        reading, reach = Reading(bundle, own, span, state.start.spread), bundle.reach
        least = max(least, reading.least_length())
        # A new range must have the steps to make up for the others, and for its own transients.
        spent = sum(orbit.steps for orbit in own if orbit.bundle == number)
        if not reading.is_regular and reading.ends[0].length < _PATIENCE * plan.first_length:
            return 2 * reading.ends[0].length  # what looks like noise should go with length
        # A budget that is given is for long orbits, which show slow responses.
        bundle.is_regular = reading.is_regular and not (self.request.steps or plan.is_open_ended)
        transients = 12 * least * len(bundle.directions) * state.copies
        if steps > max((spent - bundle.blind_steps) / 2, transients):
            bundle.reach = steering.next_reach(reading, steps, self.request.tolerance)
        if bundle.reach > reach and not steering.responding(reading):
            bundle.blind_steps = spent
        may_end = not (self.request.steps or reading.doubt_of_length or bundle.changes_later)
        is_still = all(orbit.is_steady for orbit in reading.ends)
        is_exact = not (self.request.tolerance or plan.is_open_ended) and steering.is_exact(reading)
        return 0 if may_end and bundle.reach == reach and (is_still or is_exact) else least

    def _queue(self, number: int, plan: Plan, portion: design.Portion) -> None:
        state, fleet, bundle = self.state, self._fleet, self.state.bundles[number]
        running = fleet.running(number)
        lengths = {place: state.orbits[i].length for place, i in running.items()}
        rounds = design.next_rounds(bundle, plan.lanes, lengths, portion)
        for place in sorted(running.keys() - {place for places, _ in rounds for place in places}):
            fleet.end(running[place])
        for places, steps in rounds:
            if steps:
                own = [running[p] if p in running else fleet.begin(number, *p) for p in places]
                # A solver that holds its own orbits should not change between them at every piece.
                size = len(own) if self.stepper.hints.has_state else plan.lanes
                state.rounds += [Round(own[i : i + size], steps) for i in range(0, len(own), size)]

    def outlook(self, update: Progress) -> Outlook | None:
        state, request = self.state, self.request
        if all(bundle.is_regular for bundle in state.bundles):
            return None  # without noise, it ends too suddenly for a forecast
        if request.tolerance:
            return state.outlook
        return Outlook(
            update.total, update.total, is_firm=state.has_forecast or bool(request.steps)
        )

    def resume(self, has_moved: bool) -> None:
        # Retries and new spin-ups can take a run a little beyond its budget.
        refuse_to_shorten("steps", self.state.spent() - self.state.other_steps, self.request.steps)

    def moved_parameters(self) -> list[dict[str, Any]]:
        ends = [(b, end) for b in self.state.bundles for span in b.spans[-1:] for end in span]
        return [self._fleet.parameters(bundle, 0, end) for bundle, end in ends]

    def final_state(self) -> Array | None:
        """The end of the spin-up, which is on the attractor of the parameters' own values."""
        return self.state.start.x if self.stepper.hints.has_state else None

    def record(self) -> DifferencesRecord:
        state, system = self.state, self.stepper.description()
        system.ranks, along = self.team.world.size, self._coordinates.directions
        origins = {name: system.parameters[name] for name in along}
        system.parameters |= {name: [0.0] * len(rows) for name, rows in along.items()}
        about = DifferencesSettings(
            **vars(system),
            wrt=list(self.request.parameters),
            seed=self.request.seed,
            spinup=state.start.steps,
            steps=state.spent(),
            spread=state.start.spread.tolist(),
            has_folds=bool(state.plan and state.plan.has_folds),
            failures=state.failures,
            origins=origins,
            bundles=[*map(described, state.bundles)],
            orbits=[*map(described, state.orbits)],
        )
        return Record(about, tables_of(state.bundles, state.orbits))
