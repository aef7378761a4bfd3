"""What comes before the orbits of differences: the spin-up, the budget and the first ranges."""

from collections.abc import Generator
from copy import deepcopy
from functools import partial
from typing import NamedTuple

import numpy as np

from sparsefr.checks.scouting import round_off_of
from sparsefr.errors import UsageError
from sparsefr.estimators.base import Estimator
from sparsefr.estimators.differences import design, orbits, pools, small_maps
from sparsefr.estimators.differences.averages import SHORTEST
from sparsefr.estimators.differences.bundles import (
    Probes,
    Seen,
    bundles_for,
    joined,
    with_first_reach,
)
from sparsefr.estimators.differences.coordinates import Coordinates
from sparsefr.estimators.differences.fleet import DifferencesState, Fleet, Plan
from sparsefr.estimators.differences.state import (
    MOST_BLOCKS,
    Bundle,
)
from sparsefr.estimators.request import Request
from sparsefr.orbit.budget import usual_steps
from sparsefr.orbit.fixed_point import has_clock
from sparsefr.orbit.spinup import SPIN_UP, Start, spin_up, try_a_push
from sparsefr.parallel.group import Team
from sparsefr.parallel.timing import STEPS
from sparsefr.records import Progress
from sparsefr.runners.systems import runner_for
from sparsefr.stepping.contract import fields_of
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper

_TOLERANCE_BUDGET = 100  # times the usual steps
_PROBE = 1 / 2000  # of the budget
# From a state at rest: the first reach over the widest; an orbit's length, in relaxation times; and
# the orbits that are usually enough.
_REACH_AT_REST, _E_FOLDS, _ORBITS_AT_REST = 1 / 64, 22, 6
_TRIAL_REACH = 1 / 8  # of the first, where the settling time is measured


class FastRun(NamedTuple):
    """The fast response that came before, if any."""

    steps: int = 0  # its cost, in steps of the solver alone
    covered: int = 0  # the length of its orbit, if its answer stands
    start: Start | None = None  # its own, if that spares a second spin-up


class Preparation(Estimator):
    """The first half of `Differences`."""

    state: DifferencesState
    counts_steps = True

    def __init__(
        self, stepper: Stepper, request: Request, team: Team, fast: FastRun | None = None
    ) -> None:
        super().__init__(stepper, request)
        self.team, self._fast = team, fast or FastRun()
        self.state = DifferencesState(deepcopy(self._fast.start) or Start.of(stepper))
        self._runner = runner_for(stepper)
        values = {name: stepper.system.parameters[name] for name in request.parameters}
        self._coordinates = Coordinates(values, request.directions or {})

    @property
    def _fleet(self) -> Fleet:
        """The run's orbits. It is made anew each time, since the job may replace the state."""
        return Fleet(self.state, self._runner, self.stepper, self.team, self._coordinates)

    def _prepare(self) -> Generator[Progress, None, Plan]:
        stepper, request, state, world = self.stepper, self.request, self.state, self.team.world
        if request.steps is not None and (request.spinup or 0) >= request.steps:
            raise UsageError("--steps counts the spin-up too, so it must be more than --spinup.")
        self._require_room()
        most = None if request.steps is None else request.steps // 8
        if self._runner.repeats_spin_up:
            most = (request.steps or usual_steps(stepper)) // 24
        steps_before = state.start.steps
        yield from spin_up(stepper, state.start, request.spinup, most=most, leader=world)
        if state.start.steps > steps_before:  # what follows has no chance to save for a while
            yield Progress(SPIN_UP, state.start.steps, state.start.steps, is_urgent=True)
        if state.draft is None:
            extended(stepper.system).require_balance(state.start.x, request.parameters)
            round_off = world.broadcast(round_off_of(stepper, state.start.x))
            state.round_off = round_off.tolist() if round_off.any() else []
            state.other_steps += 2 * stepper.hints.has_state
        plan = state.draft = state.draft or self._plan(most)
        state.bundles = state.bundles or (yield from self._first_bundles(plan))
        if not plan.rounding:
            self._gather_crowd(plan)
        state.draft, state.probes = None, {}
        return plan

    def _plan(self, most: int | None) -> Plan:
        """`most` are the steps that the spin-up could take."""
        stepper, request, state, world = self.stepper, self.request, self.state, self.team.world
        if request.spinup is not None and not state.start.is_at_rest:
            try_a_push(stepper, state.start, may_move=False)
        usual, before = usual_steps(stepper), STEPS.count
        is_unbroken = orbits.must_be_unbroken(stepper, state.start, request.steps)
        troubles = small_maps.troubles_of(stepper, state.start, (most or usual) // 2)
        # Neither can be known to have shown all that it will do, however regular it looks.
        is_open_ended = is_unbroken or has_clock(stepper, state.start.x)
        spent = STEPS.count - before + state.start.pushed_steps
        state.other_steps += world.broadcast(spent)
        lanes = self._runner.lanes * self.team.groups
        plan = Plan(usual, lanes, *troubles, is_unbroken=is_unbroken, is_open_ended=is_open_ended)
        if state.start.is_at_rest and not (is_open_ended or request.steps):
            plan.first_length = self._coming_to_rest()
        return world.broadcast(plan)

    def _coming_to_rest(self) -> int:
        """The steps that an orbit needs to reach a nearby steady state, and to show that it has."""
        start = self.state.start
        steps = _E_FOLDS * start.relaxation or start.steps * (not self._runner.repeats_spin_up)
        return max(int(steps), SHORTEST)

    def _gather_crowd(self, plan: Plan) -> None:
        state, stepper, world, crowd = self.state, self.stepper, self.team.world, pools.Crowd()
        start, ends = state.start, max(plan.lanes, *(2 * len(b.directions) for b in state.bundles))
        budget = self._horizon(self._budget(plan.usual_steps))
        length, at_once = design.ROLES[0] * budget / (len(state.bundles) * ends), ends // plan.lanes
        with world.agreed():
            if world.rank == 0 and stepper.group.size == 1 and stepper.hints.has_state:
                # A random key has no memory. Any other counter may drive a slow forcing.
                watched = ~stepper.counters.keys, fields_of(stepper.system, stepper.rows)
                gathering = pools.Gathering(self._runner, start.x, *watched, length, at_once)
                sides = [self._fleet.all_moved(side, _TRIAL_REACH) for side in (0, 1)]
                crowd = gathering.crowd(start.spread, start.steps, sides)
        state.crowd, plan.settling, steps = world.broadcast(crowd)
        state.other_steps += steps

    def _require_room(self) -> None:
        stepper, count = self.stepper, self._coordinates.count
        running = 6 * len(self.request.parameters) + 5 * count
        blocks = 8 * MOST_BLOCKS * running * len(stepper.system.objectives) + 2 * count**2
        stepper.group.require_room(
            stepper.rows * (2 * running / self.team.groups + 8) + blocks,
            f"The orbits of differences in {count:,} parameters",
            "Ask for fewer parameters (--wrt), or spread the orbits over more nodes.",
        )

    def _bundles_of(self, name: str) -> list[Bundle]:
        return bundles_for(name, self._coordinates, (self.request.ranges or {}).get(name))

    def _first_bundles(self, plan: Plan) -> Generator[Progress, None, list[Bundle]]:
        state = self.state
        budget, found = self._horizon(whole := self._budget(plan.usual_steps)), list[Bundle]()
        bundles = [bundle for name in self.request.parameters for bundle in self._bundles_of(name)]
        budget = _ORBITS_AT_REST * plan.first_length * len(bundles) or budget
        brief = int(np.clip(_PROBE * budget / len(bundles), 4, 128))
        long = max(min(state.start.steps, budget // 32 // len(bundles)), brief)

        def probe(steps: int, at: Bundle, shift: float) -> Generator[Progress, None, Seen | None]:
            """A resumed run goes through the same search, and finds the earlier answers here."""
            key = f"{len(found)} {np.count_nonzero(at.directions[0])} {steps} {float(shift)}"
            if key not in state.probes:
                seen = self._fleet.probe(at, shift, steps)
                state.probes[key] = seen and list(seen)
                yield Progress("differences", state.spent(), whole, state.spent() / whole)
            return state.probes[key] and Seen(*state.probes[key])

        probes = Probes(partial(probe, brief), partial(probe, long))
        spread = self.team.world.broadcast(state.start.spread)
        for bundle in bundles:
            found.append((yield from with_first_reach(bundle, probes, spread)))
        bundles = joined(found)
        # Other seeds get other orbits, even from a solver whose state cannot be nudged.
        seed = self.request.seed
        jitter = 1 - 0.02 * bool(seed) * np.random.default_rng(seed).random()
        for bundle in bundles:
            bundle.is_regular = bool(plan.first_length)
            is_given = max(map(abs, bundle.room)) == bundle.widest
            if plan.first_length and state.start.is_at_rest and bundle.has_scale and not is_given:
                bundle.reach = min(bundle.reach, _REACH_AT_REST * bundle.widest)
            bundle.reach, bundle.widest = jitter * bundle.reach, jitter * bundle.widest
        return bundles

    def _budget(self, usual: int) -> int:
        """The steps to spend. They are at least what a fast response would have cost."""
        if self._fast.steps:
            usual = max(self._fast.steps, usual // 16 if self.request.segments else usual)
        return self.request.steps or usual * (_TOLERANCE_BUDGET if self.request.tolerance else 1)

    def _horizon(self, budget: int) -> int:
        """The steps to plan for. With a tolerance, the plan reaches to twice what is spent."""
        if self.request.steps or not self.request.tolerance:
            return budget
        return min(max(budget // _TOLERANCE_BUDGET, 2 * self.state.spent()), budget)
