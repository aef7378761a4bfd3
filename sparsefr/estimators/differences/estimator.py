"""Differences: the slope of a curve through long averages at moved parameters.

The run reads what it has, sets the range (`design.py`), and spends a portion of its budget there.
The portions grow, and the orbits at the range's ends carry on for as long as the range stays.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.errors import RunError, UsageError
from sparsefr.estimators.base import Estimator, refuse_to_shorten
from sparsefr.estimators.differences import design, format2, orbits, small_maps
from sparsefr.estimators.differences.averages import SHORTEST
from sparsefr.estimators.differences.bundles import bundle_for, joined, with_first_reach
from sparsefr.estimators.differences.outcome import from_differences
from sparsefr.estimators.differences.reading import Reading, has_both_ends
from sparsefr.estimators.differences.state import MOST_BLOCKS, Bundle, Orbit, described, record_of
from sparsefr.orbit.budget import affordable_steps
from sparsefr.orbit.fixed_point import PUSH_STEPS, pushed_off
from sparsefr.orbit.spinup import Start, spin_up
from sparsefr.orbit.state import DealtRows, Progress
from sparsefr.parallel.group import Team
from sparsefr.request import Request
from sparsefr.runners.base import Failure, Runner
from sparsefr.runners.systems import runner_of
from sparsefr.statistics.series import Record
from sparsefr.statistics.tolerance import forecast, meets_tolerance
from sparsefr.stepping.guard import fingerprint
from sparsefr.stepping.stepper import Stepper

_USUAL, _TOLERANCE_BUDGET = 6, 100  # times the affordable steps; and then times that
_GOAL = 0.02  # the relative error that sets the range, unless the tolerance is less
_FIRST_PORTION, _GROWTH = 1 / 128, 0.4  # of the budget; and then of what the range has had
_TWIN_STEPS = 2000
_LEAST_CONFIRMATION = 20_000  # steps


@dataclass
class Plan:
    usual_steps: int
    lanes: int  # orbits that the job which began the run could advance at once
    has_folds: bool
    rounding: float


@dataclass
class Round:
    """Orbits that are to take the same number of steps, side by side."""

    orbits: list[int]
    steps: int


@dataclass
class DifferencesState:
    kept_from_format_2 = ("start",)

    start: Start
    plan: Plan | None = None
    bundles: list[Bundle] = field(default_factory=list)
    orbits: list[Orbit] = field(default_factory=list)
    states: DealtRows = field(default_factory=list)  # of the orbits that are running
    rounds: list[Round] = field(default_factory=list)
    failures: list[dict[str, Any]] = field(default_factory=list)
    other_steps: int = 0  # of trials, and lost in failures
    has_forecast: bool = False


class Differences(Estimator):
    """Collective over the whole team, whose groups share the orbits."""

    state: DifferencesState

    def __init__(
        self, stepper: Stepper, request: Request, team: Team, tangent_steps: int | None = None
    ) -> None:
        super().__init__(stepper, request)
        self.team, self._tangent_steps = team, tangent_steps
        self.state = DifferencesState(Start.of(stepper))
        self.runner: Runner = runner_of(stepper.system, stepper)
        self._values = {name: stepper.system.parameters[name] for name in request.parameters}

    def run(self) -> Iterator[Progress]:
        state = self.state
        state.plan = plan = state.plan or (yield from self._prepare())
        if plan.rounding:
            self.runner = small_maps.Shaken(self.runner, plan.rounding)
        budget = self._budget(plan.usual_steps)
        while True:
            note = "" if state.rounds else self._look(plan, budget)
            if not state.rounds:
                return
            self._advance(state.rounds[0], budget - self._spent())
            spent = self._spent()
            yield Progress("differences", spent, budget, spent / budget, note=note)

    def _prepare(self) -> Generator[Progress, None, Plan]:
        stepper, request, start = self.stepper, self.request, self.state.start
        world = self.team.world
        if request.steps is not None and (request.spinup or 0) >= request.steps:
            raise UsageError("--steps counts the spin-up too, so it must be more than --spinup.")
        self._require_room()
        most = None if request.steps is None else request.steps // 8
        yield from spin_up(stepper, start, request.spinup, most=most, leader=world)
        self.runner.keep(start.x)
        usual, before = _USUAL * affordable_steps(stepper, 0), stepper.steps_taken
        if request.spinup is not None:
            pushed_off(stepper, start.x, may_move=False)
        troubles, is_small = small_maps.Troubles(), stepper.total_rows <= small_maps.FEW_UNKNOWNS
        if is_small and start.spread.any() and not (start.is_flow or stepper.hints.restarts):
            troubles = small_maps.troubles_of(
                stepper, start.x, min(_TWIN_STEPS, (most or usual) // 8)
            )
        self.state.other_steps += world.broadcast(
            stepper.steps_taken - before + 2 * PUSH_STEPS * (not start.spread.any())
        )
        self.state.bundles = self.state.bundles or self._first_bundles(self._budget(usual))
        return world.broadcast(Plan(usual, self.runner.lanes * self.team.groups, *troubles))

    def _require_room(self) -> None:
        stepper, count = self.stepper, len(components.flattened(self._values, self._values))
        running = 6 * len(self._values) + 5 * count
        blocks = 8 * MOST_BLOCKS * running * len(stepper.system.objectives) + 2 * count**2
        stepper.group.require_room(
            stepper.rows * (2 * running / self.team.groups + 8) + blocks,
            f"The orbits of differences in {count:,} parameters",
            "Ask for fewer parameters (--wrt), or spread the orbits over more nodes.",
        )

    def _first_bundles(self, budget: int) -> list[Bundle]:
        state, given, world = self.state, self.request.ranges or {}, self.team.world
        steps = int(np.clip(self._horizon(budget) // 2000 // len(self._values), 4, 128))

        def probe(bundle: Bundle, shift: float) -> tuple[Array, Any] | None:
            x, values = state.start.x.copy(), self._parameters(bundle, 0, shift)
            (outcome,), state.other_steps = (
                self.runner.advance([x], [values], steps),
                state.other_steps + steps,
            )
            if isinstance(outcome, Failure):
                self._note_failure(values, [outcome.cause], 0, is_ended=True)
                return None
            self.runner.release(x)
            mark = self.stepper.group.sum(np.array([float(fingerprint(x))]))[0]
            return outcome, mark * self.stepper.hints.has_state

        bundles = [bundle_for(name, self._values, given.get(name)) for name in self._values]
        with world.agreed():
            if self.team.place == 0:
                bundles = joined([with_first_reach(b, probe, state.start.spread) for b in bundles])
        bundles, state.failures, state.other_steps = world.broadcast(
            (bundles, state.failures, state.other_steps)
        )
        # Other seeds get other orbits even from a solver whose state cannot be nudged.
        jitter = (
            1 - 0.02 * bool(self.request.seed) * np.random.default_rng(self.request.seed).random()
        )
        for bundle in bundles:
            bundle.reach, bundle.widest = jitter * bundle.reach, jitter * bundle.widest
        return bundles

    def _budget(self, usual: int) -> int:
        """A fast response that was given up passes on its cost, if it was given a length."""
        if self._tangent_steps:
            usual = max(self._tangent_steps, usual // 16 if self.request.segments else usual)
        return self.request.steps or usual * (_TOLERANCE_BUDGET if self.request.tolerance else 1)

    def _horizon(self, budget: int) -> int:
        """The steps to plan for. A tolerance sets no end, so then that is some way off."""
        if self.request.steps or not self.request.tolerance:
            return budget
        return min(max(budget // _TOLERANCE_BUDGET, 2 * self._spent()), budget)

    def _spent(self) -> int:
        state = self.state
        return state.start.steps + state.other_steps + sum(orbit.length for orbit in state.orbits)

    def _parameters(self, bundle: Bundle, line: int, shift: float) -> dict[str, Any]:
        moved = components.flattened(self._values, self._values) + shift * bundle.directions[line]
        shapes = {name: np.shape(value) for name, value in self._values.items()}
        return {
            name: value if shapes[name] else float(value)
            for name, value in components.unflattened(moved, shapes).items()
        }

    # Deciding what to run.

    def _look(self, plan: Plan, budget: int) -> str:
        """Queue the next portion, unless the run is over. Returns a note for the user, if any."""
        state, world, decision = self.state, self.team.world, None
        if (left := budget - self._spent()) < max(budget // 500, 8 * len(state.bundles)):
            return ""
        horizon = self._horizon(budget)
        with world.agreed():
            if world.rank == 0:
                is_met, note = self._review(horizon)
                share = (horizon - self._spent()) // len(state.bundles)
                shortest = [
                    0 if is_met else self._steer(n, share) for n in range(len(state.bundles))
                ]
                decision = [*map(described, state.bundles)], shortest, note
        steered, shortest, note = world.broadcast(decision)  # type: ignore[misc]
        state.has_forecast |= bool(note)
        for number, bundle in enumerate(state.bundles):
            vars(bundle).update(steered[number])
        unfinished = [number for number, least in enumerate(shortest) if least]
        for number in unfinished:
            first = horizon * _FIRST_PORTION / len(state.bundles)
            self._queue(number, plan, first, left // len(unfinished), shortest[number])
        return str(note)

    def _review(self, horizon: int) -> tuple[bool, str]:
        """Whether the tolerance is met, and the one forecast of the error."""
        tolerance, share = self.request.tolerance, self._spent() / horizon
        wants_forecast = not self.state.has_forecast and share > 1 / 16
        if not (self.state.orbits and (tolerance or wants_forecast)):
            return False, ""
        result = from_differences([self.record()], is_brief=True)
        is_met = bool(tolerance and meets_tolerance(result, tolerance))
        is_telling = wants_forecast and result.verdict == "reliable" and not is_met
        return is_met, forecast(result, share, tolerance) if is_telling else ""

    def _steer(self, number: int, steps: int) -> int:
        """Set a bundle's reach. Returns its orbits' least length, or 0 if it needs no more."""
        state, bundle = self.state, self.state.bundles[number]
        own, least = (
            [o for o in state.orbits if o.bundle == number],
            max(state.start.steps, SHORTEST),
        )
        if max(map(abs, bundle.room)) <= 1e-6 * min(bundle.reach, bundle.widest):
            raise self._nothing_runs("however little the parameters are moved")
        span = bundle.span(bundle.reach)
        if bundle.spans[-1:] != [span] or not has_both_ends(bundle, own, span):
            return least
        reading, reach = Reading(bundle, own, span, state.start.spread), bundle.reach
        least = max(least, reading.least_length())
        # A new range must have the steps to become as long as it needs to be, twice over.
        if steps > max(sum(bundle.steps) / 2, 12 * least * len(bundle.directions)):
            goal = min(self.request.tolerance or _GOAL, _GOAL) / 2  # the rest is for the bend
            design.steer(reading, design.Outlook(steps, goal))
        is_still = all(orbit.is_steady for orbit in reading.ends) and not reading.doubt_of_length
        is_done = is_still and bundle.reach == reach and not self.request.steps
        return 0 if is_done else least

    def _queue(self, number: int, plan: Plan, first: float, left: int, least: int) -> None:
        """Give each role the steps that bring it to its share of the range's work."""
        state, bundle = self.state, self.state.bundles[number]
        if bundle.spans[-1:] != [span := bundle.span(bundle.reach)]:
            bundle.spans, bundle.steps = [*bundle.spans, span], [0] * len(design.ROLES)
        running = {
            (orbit.line, orbit.shift): i
            for i, orbit in enumerate(state.orbits)
            if orbit.is_running and orbit.bundle == number
        }
        *_, (_, *rovers) = design.places(bundle, plan.lanes)
        if rovers[0] in running and state.orbits[running[rovers[0]]].length >= 2 * least:
            bundle.rovers += len(rovers)
        roles, taken = [], set[tuple[int, float]]()
        for places in design.places(bundle, plan.lanes):  # on a bound, an end is the centre
            roles.append([place for place in dict.fromkeys(places) if place not in taken])
            taken.update(places)
        for place in running.keys() - taken:
            self._end(running[place])

        portion = max(first, _GROWTH * sum(bundle.steps))
        total = sum(bundle.steps) + (left if left < 1.5 * portion else portion)
        members = [
            [running[p] if p in running else self._begin(number, *p) for p in role]
            for role in roles
        ]
        wanted = [
            max(
                share * total - spent,
                len(own) * (least - min(state.orbits[i].length for i in own)),
                0,
            )
            for share, spent, own in zip(design.ROLES, bundle.steps, members, strict=True)
        ]
        for role, (own, steps) in enumerate(zip(members, wanted, strict=True)):
            if each := int(steps * min(left / (sum(wanted) + 1), 1.0)) // len(own):
                state.rounds.append(Round(own, each))
                bundle.steps[role] += each * len(own)

    def _begin(self, bundle: int, line: int, shift: float) -> int:
        state, number = self.state, len(self.state.orbits)
        is_mine = number % self.team.groups == self.team.place
        state.orbits.append(Orbit(bundle, line, float(shift)))
        state.states.append(self.runner.start(state.start.x, number) if is_mine else None)
        return number

    def _end(self, number: int) -> None:
        if (x := self.state.states[number]) is not None:
            self.runner.release(x)
        self.state.orbits[number].is_running, self.state.states[number] = False, None

    # Running it.

    def _advance(self, turn: Round, left: int) -> None:
        state, world, count = self.state, self.team.world, len(turn.orbits)
        turn.steps = min(turn.steps, max(left, 0) // count)
        steps = -(
            -turn.steps // max(-(-turn.steps // orbits.longest_piece(self.stepper, count)), 1)
        )
        mine = {i: x for i in turn.orbits if (x := state.states[i]) is not None and steps}
        own, done = [state.orbits[i] for i in mine], {}
        with world.agreed():
            values = [self._parameters(state.bundles[o.bundle], o.line, o.shift) for o in own]
            pieces = orbits.advance(self.runner, self.stepper, own, [*mine.values()], values, steps)
            if not all(piece.is_done for piece in pieces):
                self._require_working()
            done = dict(zip(mine, zip(own, pieces, strict=True), strict=True))
        shares = world.gather_everywhere(done if self.team.group.rank == 0 else {})
        for i, (orbit, piece) in sorted(item for share in shares for item in share.items()):
            state.orbits[i], bundle = orbit, state.bundles[orbit.bundle]
            state.other_steps += piece.lost_steps
            if piece.causes:
                moved = self._parameters(bundle, orbit.line, orbit.shift)
                self._note_failure(moved, piece.causes, orbit.length, not piece.is_done)
            if not piece.is_done:
                self._give_up(i, bundle)
                turn.orbits.remove(i)
        turn.steps -= steps
        if not (turn.steps and turn.orbits):
            state.rounds.remove(turn)

    def _give_up(self, number: int, bundle: Bundle) -> None:
        """An orbit that has run for a while keeps its average, and another takes its place. One
        that fails at once, or where another has failed, shows where the parameter may not go."""
        self._end(number)
        orbit = self.state.orbits[number]
        moved = self.state.failures[-1]["parameters"]
        repeats = sum(f["ended"] and f["parameters"] == moved for f in self.state.failures)
        if orbit.length == 0 or (repeats > 1 and orbit.shift):
            if not orbit.shift:
                raise self._nothing_runs("at the parameters' own values")
            bundle.bar(orbit.shift > 0, orbit.shift / 3)

    def _require_working(self) -> None:
        """A solver that has stopped working says nothing of its parameters."""
        (outcome,) = self.runner.advance([x := self.state.start.x.copy()], [self._values], 4)
        if isinstance(outcome, Failure):
            raise RunError(
                f"The solver now fails even where it has run before: {outcome.cause}. Mend that. "
                "With --out, the same command then resumes the run from its last checkpoint."
            )
        self.runner.release(x)

    def _nothing_runs(self, where: str) -> RunError:
        return RunError(
            f"Nothing could be measured, since orbits fail {where}: "
            f"{self.state.failures[-1]['cause']}. The orbit may only pass through a chaotic "
            "transient, or the time step may be too long."
        )

    def _note_failure(
        self, values: dict[str, Any], causes: list[str], step: int, is_ended: bool
    ) -> None:
        """An array is given by its least and greatest entries."""
        moved = {
            name: [float(value.min()), float(value.max())] if np.ndim(value) else value
            for name, value in values.items()
        }
        self.state.failures.append(
            {"parameters": moved, "cause": causes[0], "after": step, "ended": is_ended}
        )

    # What the job needs.

    def resume(self, on_other_ranks: bool) -> None:
        refuse_to_shorten("steps", self._spent(), self.request.steps)

    def adopt_record(self, old: Record) -> None:
        state = self.state
        state.bundles, state.orbits = format2.contents(old)
        state.states = [None] * len(state.orbits)
        state.other_steps = max(old.settings["steps"] - self._spent(), 0)

    def moved_parameters(self) -> list[dict[str, Any]]:
        return [
            self._parameters(b, 0, end)
            for b in self.state.bundles
            for s in b.spans[-1:]
            for end in s
        ]

    def final_state(self) -> Array | None:
        """The end of the spin-up, which is on the attractor of the parameters' own values."""
        return self.state.start.x if self.stepper.hints.has_state else None

    def record(self) -> Record:
        state = self.state
        settings = {
            **self.stepper.description(),
            "ranks": self.team.world.size,
            "wrt": list(self.request.parameters),
            "seed": self.request.seed,
            "spinup": state.start.steps,
            "steps": self._spent(),
            "spread": state.start.spread.tolist(),
            "has_folds": bool(state.plan and state.plan.has_folds),
            "failures": state.failures,
        }
        return record_of(settings, state.bundles, state.orbits)


class Confirmation(Differences):
    """A few orbits over a narrow range. Without noise, that is enough to test a tangent."""

    def _first_bundles(self, budget: int) -> list[Bundle]:
        bundles = super()._first_bundles(budget)
        for bundle in bundles:
            bundle.reach = (
                bundle.reach if bundle.searches else min(bundle.reach, bundle.widest / 16)
            )
        return bundles

    def _budget(self, usual: int) -> int:
        return self.state.start.steps + max(2 * (self._tangent_steps or 0), _LEAST_CONFIRMATION)

    def _horizon(self, budget: int) -> int:
        return budget
