"""The derivative as the slope of long averages, taken over a range that the run chooses.

Averages of large chaotic systems are smooth over wide ranges of a parameter, so a long difference
step is both right and cheap. The run climbs a ladder of ranges: it widens the range while the
response is lost in the noise, and narrows it if an orbit blows up, or the averages are too curved
or not smooth. Otherwise it spends more steps where it is.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.errors import BLOW_UPS, RunError, UsageError
from sparsefr.estimators.base import Estimator, refuse_to_shorten
from sparsefr.estimators.differences import ladder
from sparsefr.estimators.differences.design import Bundle, is_never_read, make_bundles, offsets_for
from sparsefr.estimators.differences.orbits import advance_orbits, cause_of
from sparsefr.estimators.differences.rung import Rung
from sparsefr.estimators.differences.small_maps import Troubles, troubles_of
from sparsefr.orbit.budget import affordable_steps, step_cost
from sparsefr.orbit.fixed_point import PUSH_STEPS, pushed_off
from sparsefr.orbit.spinup import Start, spin_up
from sparsefr.orbit.state import Progress
from sparsefr.parallel.group import Team
from sparsefr.request import Request
from sparsefr.statistics.differences import fit_rung, from_differences
from sparsefr.statistics.series import Record
from sparsefr.statistics.tolerance import forecast, meets_tolerance
from sparsefr.stepping.stepper import Stepper

_USUAL, _TOLERANCE_BUDGET = 6, 100  # times the affordable steps; and then times that
_FIRST_LOOK = 256  # steps of each orbit
_ROUND_COST = 1e9  # of advancing all the orbits once, between two chances to save
_RESTART_COST = 60  # times that, where each advance starts a program
_RESTART_STRIDE = 64  # steps at least, which then pay for reading the mesh
_FEW_STEPS = 2e5  # a usual budget below which fewer orbits share it, to save their transients
_ORBITS, _ORBITS_IF_DEAR = 16, 8
# Chaos in few unknowns is riddled with periodic windows, and it takes many orbits to land in one.
_FEW_UNKNOWNS, _ORBITS_IN_SMALL_SYSTEMS = 8, 32
_TWIN_STEPS = 2000
_SHAKEN_EVERY, _SHAKE = 4, 30  # steps; and times the rounding
_OTHER_TRIALS = 64  # steps that measure the solver's cost, or retrace a blow-up
_MOST_RUNGS = 16
_LEAST_CONFIRMATION = 20_000  # steps


@dataclass
class Plan:
    usual_steps: int
    orbits: int  # in a rung, unless the parameters need more
    round_cost: float  # in steps
    trial_steps: int
    has_folds: bool
    rounding: float
    never_read: list[str]


@dataclass
class DifferencesState:
    start: Start
    plan: Plan | None = None
    bundles: list[Bundle] = field(default_factory=list)
    rungs: list[Rung] = field(default_factory=list)
    met_tolerance: float | None = None
    has_forecast: bool = False


class Differences(Estimator):
    """Collective over the whole team, whose groups share the orbits."""

    state: DifferencesState
    first_reach = 1.0

    def __init__(
        self, stepper: Stepper, request: Request, team: Team, tangent_steps: int | None = None
    ) -> None:
        super().__init__(stepper, request)
        self.team, self._tangent_steps = team, tangent_steps
        self.state = DifferencesState(Start.of(stepper))
        self._values = {name: stepper.system.parameters[name] for name in request.parameters}

    def run(self) -> Iterator[Progress]:
        state = self.state
        state.plan = plan = state.plan or (yield from self._prepare())
        budget = self._budget(plan)
        while rung := self._next_rung():
            count, left = len(rung.offsets), budget - self._spent()
            to_next_stop = self._stride(rung, plan) - rung.length % self._stride(rung, plan)
            steps = to_next_stop
            if steps * count > left and (steps := left // count // rung.block * rung.block) <= 0:
                break
            note = ""
            if self._advance(rung, steps) and steps == to_next_stop and _is_time_to_look(rung):
                note = self._look(rung, plan, budget)
            spent = self._spent()
            yield Progress("differences", spent, budget, spent / budget, note=note)

    def _prepare(self) -> Generator[Progress, None, Plan]:
        stepper = self.stepper
        request = self.request
        start = self.state.start
        world = self.team.world
        if request.steps is not None and (request.spinup or 0) >= request.steps:
            raise UsageError("--steps counts the spin-up too, so it must be more than --spinup.")
        self._require_room()
        most = None if request.steps is None else request.steps // 4
        yield from spin_up(stepper, start, request.spinup, most=most, leader=world)
        if keep := getattr(stepper.system, "keep_restart", None):
            keep(start.x)
        usual, restarts = _USUAL * affordable_steps(stepper, 0), stepper.hints.restarts
        before, orbits, troubles = stepper.steps_taken, _ORBITS, Troubles()
        if request.spinup is not None:
            pushed_off(stepper, start.x, may_move=False)
        idle = [name for name in request.parameters if is_never_read(stepper, start.x, name)]
        self.state.bundles = world.broadcast(make_bundles(stepper, request, start.x))
        if self._is_dear(usual):
            orbits = _ORBITS_IF_DEAR
        elif stepper.total_rows <= _FEW_UNKNOWNS and start.spread.any():
            orbits = _ORBITS_IN_SMALL_SYSTEMS
            if not start.is_flow:
                troubles = troubles_of(stepper, start.x, min(_TWIN_STEPS, (most or usual) // 8))
        round_cost = _ROUND_COST * (_RESTART_COST if restarts else 1) / step_cost(stepper)
        trial_steps = (
            stepper.steps_taken - before + _OTHER_TRIALS + PUSH_STEPS * (not start.spread.any())
        )
        plan = world.broadcast(Plan(usual, orbits, round_cost, trial_steps, *troubles, idle))
        for number in range(len(self.state.bundles)):
            self._add_rung(number, self.first_reach, plan)
        return plan

    def _is_dear(self, usual_steps: int) -> bool:
        return self.stepper.hints.restarts or usual_steps < _FEW_STEPS

    def _require_room(self) -> None:
        stepper, count = self.stepper, len(components.flattened(self._values, self._values))
        orbits = max(_ORBITS + 2, 2 + 6 * (1 << (count - 1).bit_length()))
        blocks = 6 * 256 * orbits * len(stepper.system.objectives) + orbits * count
        stepper.group.require_room(
            stepper.rows * (orbits / self.team.groups + 8) + blocks,
            f"The {orbits:,} orbits of differences in {count:,} parameters",
            "Ask for fewer parameters (--wrt), or spread the orbits over more nodes.",
        )

    def _budget(self, plan: Plan) -> int:
        """A fast response that was given up passes on its cost, if it was given a length."""
        usual = max(self._tangent_steps or 0, plan.usual_steps)
        if self._tangent_steps and self.request.segments:
            usual = max(self._tangent_steps, plan.usual_steps // 16)
        return self.request.steps or usual * (_TOLERANCE_BUDGET if self.request.tolerance else 1)

    def _spent(self) -> int:
        state = self.state
        before = state.start.steps + (state.plan.trial_steps if state.plan else 0)
        return before + sum(r.length * len(r.offsets) + r.lost_steps for r in state.rungs)

    def _add_rung(self, number: int, reach: float, plan: Plan) -> None:
        state, team = self.state, self.team
        rng = np.random.default_rng([self.request.seed, 3, len(state.rungs)])
        offsets, lines = offsets_for(state.bundles[number], plan.orbits, rng)
        states: list[Array | None] = [None] * len(offsets)
        for i in range(team.place, len(offsets), team.groups):
            states[i] = x = self.stepper.group.block(self.stepper.rows)
            x[:] = state.start.x
        state.rungs.append(Rung(number, reach, offsets, lines, states))

    def _next_rung(self) -> Rung | None:
        """The current rung of the bundle that has had the fewest steps."""
        state, spent = self.state, [0] * len(self.state.bundles)
        for rung in state.rungs:
            spent[rung.bundle] += rung.length * len(rung.offsets)
        if state.met_tolerance is not None and state.met_tolerance <= (self.request.tolerance or 0):
            return None
        return min(
            (r for r in state.rungs if r.states), key=lambda r: spent[r.bundle], default=None
        )

    def _stride(self, rung: Rung, plan: Plan) -> int:
        """A power of two, so that it and the blocks divide each other."""
        longest = 1 << max(int(plan.round_cost / len(rung.offsets)).bit_length() - 1, 0)
        shortest = _RESTART_STRIDE if self.stepper.hints.restarts else _SHAKEN_EVERY
        return min(_between_looks(rung.length), max(longest, shortest))

    def _parameters(self, rung: Rung, i: int) -> dict[str, Any]:
        direction = self.state.bundles[rung.bundle].directions[rung.lines[i]]
        moved = (
            components.flattened(self._values, self._values)
            + rung.reach * rung.offsets[i] * direction
        )
        shapes = {name: np.shape(value) for name, value in self._values.items()}
        return {
            n: v if shapes[n] else float(v)
            for n, v in components.unflattened(moved, shapes).items()
        }

    def _advance(self, rung: Rung, steps: int) -> bool:
        """Returns False if an orbit blew up."""
        stepper, world = self.stepper, self.team.world
        mine = {i: x for i, x in enumerate(rung.states) if x is not None}
        values, cause = [self._parameters(rung, i) for i in mine], None
        width = len(stepper.system.objectives)
        blocks = np.zeros((max(steps // rung.block, 1), len(rung.offsets), 2, width))
        began = mine[0].copy() if 0 in mine else None
        try:
            objectives = self._shaken(rung, mine, values, steps)
        except BLOW_UPS as error:
            stepper.group.require_shared(error)
            if isinstance(error, UsageError):
                raise
            cause = cause_of(error)
        else:
            if stepper.group.rank == 0:
                blocks[:, list(mine)] = rung.blocks_of(objectives)
            if began is not None:
                stepper.latest = began, objectives[0]
        if cause := world.first(cause):
            self._back_off(rung, steps, cause)
            return False
        rung.add(world.sum(blocks), steps)
        return True

    def _shaken(
        self, rung: Rung, states: dict[int, Array], values: list[dict[str, Any]], steps: int
    ) -> Array:
        """A small map that rounds has few states, and would cycle. Noise in its last digit frees
        it."""
        assert self.state.plan is not None
        if not (rounding := self.state.plan.rounding):
            return advance_orbits(self.stepper, list(states.values()), values, steps)
        parts, seed = [], [self.request.seed, 4, len(self.state.rungs), self.stepper.group.rank]
        for done in range(rung.length, rung.length + steps, _SHAKEN_EVERY):
            noise = np.random.default_rng([*seed, done]).uniform(
                -1, 1, (len(rung.states), self.stepper.rows)
            )
            for i, x in states.items():
                x += _SHAKE * rounding * noise[i] * x
            parts.append(advance_orbits(self.stepper, list(states.values()), values, _SHAKEN_EVERY))
        return np.concatenate(parts, axis=1)

    def _back_off(self, rung: Rung, steps: int, cause: str) -> None:
        """A solver that fails at the parameters' own values too raises its own error here."""
        assert self.state.plan is not None
        start = self.state.start
        self.stepper.advance(self.stepper.segment(start.x.copy(), min(steps, 16)), start.steps)
        self._leave(rung)
        rung.blow_up, rung.lost_steps = cause, steps * len(rung.offsets)
        if self._rungs_of(rung.bundle) < _MOST_RUNGS:
            self._add_rung(rung.bundle, _scaled(rung.reach, 1 / 2), self.state.plan)
        elif all(r.blow_up for r in self.state.rungs if r.bundle == rung.bundle):
            raise RunError(
                f"Orbits blow up however little the parameters are moved: {cause}. The orbit may "
                "only pass through a chaotic transient, or the time step may be too long."
            )

    def _leave(self, rung: Rung) -> None:
        if drop := getattr(self.stepper.system, "drop_restarts", None):
            drop(x for x in rung.states if x is not None)
        rung.states = []

    def _rungs_of(self, bundle: int) -> int:
        return sum(rung.bundle == bundle for rung in self.state.rungs)

    def _look(self, rung: Rung, plan: Plan, budget: int) -> str:
        """Take the next step on the ladder. Returns a note for the user, if there is one."""
        state, world, decision = self.state, self.team.world, None
        if world.rank == 0:
            reaches = [r.reach for r in state.rungs if r.bundle == rung.bundle]
            is_climbing = rung.reach == max(reaches) < state.bundles[rung.bundle].widest
            slopes = fit_rung(rung.description(), rung.blocks[:])
            is_rough = slopes.means.is_long_enough and not slopes.is_smooth
            rung.rough_since = (rung.rough_since or rung.length) * is_rough
            may_widen = is_climbing and plan.orbits > _ORBITS_IF_DEAR
            share = rung.length * len(rung.offsets) / plan.usual_steps if may_widen else 0.0
            before = [r.error or np.inf for r in state.rungs if r.bundle == rung.bundle][:-1]
            has_lasted = rung.length >= 2 * rung.rough_since
            factor = ladder.next_reach(slopes, share, has_lasted, min(before, default=np.inf))
            rung.error = float(
                np.nan_to_num(slopes.relative_error().max(), nan=1e300, posinf=1e300)
            )
            is_met, note = False, ""
            is_usable = slopes.is_smooth and slopes.means.is_long_enough
            if is_usable and (self.request.tolerance or not state.has_forecast):
                result = from_differences([self.record()])
                is_met = bool(self.request.tolerance) and meets_tolerance(
                    result, self.request.tolerance or 0
                )
                if factor == ladder.STAY and not state.has_forecast:
                    done = rung.length * len(rung.offsets)
                    note = forecast(
                        result, done / (budget - self._spent() + done), self.request.tolerance
                    )
            decision = factor, is_met, note
        factor, is_met, note = world.broadcast(decision)  # type: ignore[misc]
        state.has_forecast |= bool(note)
        state.met_tolerance = self.request.tolerance if is_met else None
        if factor == ladder.DONE:
            self._leave(rung)
        elif factor != ladder.STAY and self._rungs_of(rung.bundle) < _MOST_RUNGS:
            self._leave(rung)
            self._add_rung(
                rung.bundle,
                min(_scaled(rung.reach, factor), state.bundles[rung.bundle].widest),
                plan,
            )
        return note

    def resume(self, on_other_ranks: bool) -> None:
        refuse_to_shorten("steps", self._spent(), self.request.steps)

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
            "never_read": state.plan.never_read if state.plan else [],
            "rungs": [rung.description() for rung in state.rungs],
        }
        tables = {f"blocks-{i}": rung.blocks for i, rung in enumerate(state.rungs)}
        tables |= {f"directions-{i}": bundle.directions for i, bundle in enumerate(state.bundles)}
        return Record(settings, tables)


class Confirmation(Differences):
    """A few orbits over a narrow range. Without noise, that is enough to test a tangent."""

    first_reach = 1 / 16

    def _is_dear(self, usual_steps: int) -> bool:
        return True

    def _budget(self, plan: Plan) -> int:
        return self.state.start.steps + max(2 * (self._tangent_steps or 0), _LEAST_CONFIRMATION)


def _scaled(reach: float, factor: float) -> float:
    """A range that was widened in vain goes back no further than where it began."""
    return max(reach * factor, 1.0) if reach > 1 else reach * factor


def _between_looks(length: int) -> int:
    return max(1 << max(length.bit_length() - 3, 0), _FIRST_LOOK)


def _is_time_to_look(rung: Rung) -> bool:
    return rung.length % _between_looks(rung.length - 1) == 0
