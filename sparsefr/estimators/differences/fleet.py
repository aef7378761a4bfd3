"""All the orbits of a run: dealt to the groups of ranks, advanced in rounds, and ended."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from hashlib import sha256
from math import ceil
from typing import Any

import numpy as np

from sparsefr.errors import RunError, printable
from sparsefr.estimators.differences import orbits
from sparsefr.estimators.differences.bundles import Seen
from sparsefr.estimators.differences.coordinates import Coordinates
from sparsefr.estimators.differences.state import Bundle, Orbit
from sparsefr.estimators.tolerance import Outlook
from sparsefr.orbit.spinup import Start
from sparsefr.parallel.group import Team
from sparsefr.parallel.signals import leaving_state_whole
from sparsefr.records import DealtRows, Rows
from sparsefr.runners.base import BLEW_UP, Failure, Runner, Values
from sparsefr.statistics.text import parameters_text
from sparsefr.stepping.guard import fingerprint
from sparsefr.stepping.stepper import Stepper

_LOG = logging.getLogger("sparsefr")


@dataclass
class Plan:
    usual_steps: int
    lanes: int  # orbits that the job which began the run could advance at once
    has_folds: bool = False
    rounding: float = 0.0
    settling: int = 0  # the steps in which a pool's orbits forget their start
    is_unbroken: bool = False  # an orbit is lengthened by running it again from its beginning
    is_open_ended: bool = False  # it may yet change, so the budget is spent even without noise
    first_length: int = 0  # of the orbits, where there is no noise and it is known what they need


@dataclass
class Round:
    """Orbits that are to take the same number of steps, side by side."""

    orbits: list[int]
    steps: int


@dataclass
class DifferencesState:
    start: Start
    plan: Plan | None = None
    draft: Plan | None = None  # of that, while the first ranges are being found
    bundles: list[Bundle] = field(default_factory=list)
    probes: dict[str, Any] = field(default_factory=dict)  # what they saw, until there are bundles
    orbits: list[Orbit] = field(default_factory=list)
    states: DealtRows = field(default_factory=list)  # of the orbits that are running
    rounds: list[Round] = field(default_factory=list)
    failures: list[dict[str, Any]] = field(default_factory=list)
    other_steps: int = 0  # of trials, and lost in failures
    has_forecast: bool = False
    outlook: Outlook | None = None  # at the last review
    round_off: list[float] = field(default_factory=list)  # as `Orbit` describes
    crowd: Rows | None = None  # if orbits run in pools, a start for each of a pool's

    @property
    def copies(self) -> int:
        return 1 if self.crowd is None else self.crowd.shape[1]

    @property
    def is_unbroken(self) -> bool:
        return bool(self.plan and self.plan.is_unbroken)

    def to_run_again(self, numbers: Iterable[int]) -> int:
        """The steps that it takes to get these orbits back to where they are."""
        return sum(self.orbits[number].length for number in numbers) * self.is_unbroken

    def spent(self) -> int:
        return self.start.steps + self.other_steps + sum(orbit.steps for orbit in self.orbits)


@dataclass
class Fleet:
    """Collective over the team."""

    state: DifferencesState
    runner: Runner
    stepper: Stepper
    team: Team
    coordinates: Coordinates

    def parameters(self, bundle: Bundle, line: int, shift: float) -> dict[str, Any]:
        return self.coordinates.moved_by(shift * bundle.directions[line])

    def all_moved(self, side: int, share: float) -> dict[str, Any]:
        """Every parameter at once, by a share of its reach to the lower (0) or upper (1) side."""
        moves = [b.span(share * b.reach)[side] * b.directions[0] for b in self.state.bundles]
        return self.coordinates.moved_by(np.sum(moves, axis=0))

    def probe(self, bundle: Bundle, shift: float, steps: int) -> Seen | None:
        """A brief run by the first group. Returns None if it failed."""
        values, outcome = self.parameters(bundle, 0, shift), None
        with self.team.world.agreed():
            if self.team.place == 0:
                outcome = self._brief_run(values, steps)
                if isinstance(outcome, Failure) and outcome != BLEW_UP:  # before it bars a side
                    outcome = self._brief_run(values, steps)
        outcome = self.team.world.broadcast(outcome)
        self.state.other_steps += steps
        if isinstance(outcome, Failure):
            self._note_failure(values, outcome, 0, is_ended=True)
            return None
        return outcome

    def _brief_run(self, values: Values, steps: int) -> Seen | Failure:
        x, has_state = self.runner.twin(self.state.start.x), self.stepper.hints.has_state
        with leaving_state_whole(has_state):
            (outcome,) = self.runner.advance([x], [values], steps)
        if isinstance(outcome, Failure):
            return outcome
        self.runner.release(x)
        end = self.stepper.group.total(fingerprint(x)) * has_state
        mark = sha256(outcome.tobytes() + repr(end).encode()).hexdigest()[:16]
        return Seen(outcome[len(outcome) // 2 :].mean(axis=0).tolist(), mark)

    def running(self, bundle: int) -> dict[tuple[int, float], int]:
        """The number of each orbit, by its line and its shift."""
        return {
            (orbit.line, orbit.shift): number
            for number, orbit in enumerate(self.state.orbits)
            if orbit.is_running and orbit.bundle == bundle
        }

    def begin(self, bundle: int, line: int, shift: float) -> int:
        state, number = self.state, len(self.state.orbits)
        is_mine = number % self.team.groups == self.team.place
        state.orbits.append(
            Orbit(bundle, line, float(shift), copies=state.copies, round_off=state.round_off)
        )
        state.other_steps += state.start.steps * self.runner.repeats_spin_up
        origin = state.start.x if state.crowd is None else state.crowd
        state.states.append(self.runner.start(origin, number) if is_mine else None)
        return number

    def end(self, number: int) -> None:
        if (x := self.state.states[number]) is not None:
            self.runner.release(x)
        self.state.orbits[number].is_running, self.state.states[number] = False, None

    def end_the_lost(self) -> None:
        """After a restart, end the orbits that the solver cannot resume. Their averages stay."""
        state = self.state
        lost = [
            number
            for number, (orbit, x) in enumerate(zip(state.orbits, state.states, strict=True))
            if x is not None and orbit.length
            if not self.runner.can_resume(x, self.values_of(orbit))
        ]
        for number in set().union(*self.team.world.gather_everywhere(lost)):
            self.end(number)
            state.rounds = []

    def values_of(self, orbit: Orbit) -> dict[str, Any]:
        return self.parameters(self.state.bundles[orbit.bundle], orbit.line, orbit.shift)

    def advance(self, turn: Round, most: float) -> None:
        """Take the next piece of a round, of at `most` so many steps in all."""
        state, world = self.state, self.team.world
        longest = orbits.longest_piece(self.stepper, len(turn.orbits), state.copies, most)
        steps = turn.steps if state.is_unbroken else ceil(turn.steps / ceil(turn.steps / longest))
        advance = orbits.run_again if state.is_unbroken else orbits.advance
        mine = {i: x for i in turn.orbits if (x := state.states[i]) is not None}
        own, done = [state.orbits[i] for i in mine], {}
        with world.agreed():
            values = [*map(self.values_of, own)]
            pieces = advance(self.runner, self.stepper, own, [*mine.values()], values, steps)
            if not all(piece.is_done for piece in pieces):
                self._require_working()
            if self.team.group.rank == 0:
                done = dict(zip(mine, zip(own, pieces, strict=True), strict=True))
        shares = world.gather_everywhere(done)
        everyones = {i: item for share in shares for i, item in share.items()}
        for number, (orbit, piece) in sorted(everyones.items()):
            state.orbits[number] = orbit
            state.other_steps += piece.lost_steps
            if piece.failures:
                moved = self.values_of(orbit)
                self._note_failure(moved, piece.failures[0], orbit.length, not piece.is_done)
            if not piece.is_done:
                self._give_up(number)
                turn.orbits.remove(number)
        turn.steps -= steps

    def _give_up(self, number: int) -> None:
        """An orbit that has run for a while keeps its average, and another takes its place. One
        that fails at once, or where another has failed, shows where the parameter may not go."""
        self.end(number)
        orbit, (*earlier, latest) = self.state.orbits[number], self.state.failures
        is_again = any(f["ended"] and f["parameters"] == latest["parameters"] for f in earlier)
        if orbit.shift and (is_again or not orbit.length):
            self.state.bundles[orbit.bundle].bar(orbit.shift > 0, orbit.shift / 3)
        elif not orbit.length:
            raise self.nothing_runs("at the parameters' own values")

    def _require_working(self) -> None:
        """Stop if the solver fails everywhere, so that no parameter's value takes the blame."""
        x = self.runner.twin(self.state.start.x)
        (outcome,) = self.runner.advance([x], [self.coordinates.values], 4)
        if isinstance(outcome, Failure):
            raise RunError(
                f"The solver now fails even where it has run before: {outcome}. Mend that. "
                "With --out, the same command then resumes the run from its last checkpoint."
            )
        self.runner.release(x)

    def nothing_runs(self, where: str) -> RunError:
        return RunError(
            f"Nothing could be measured, since orbits fail {where}: "
            f"{self.runner.latest_failure or self.state.failures[-1]['cause']}. The orbit may only "
            "pass through a chaotic transient, or the time step may be too long."
        )

    def _note_failure(self, values: Values, failure: Failure, step: int, is_ended: bool) -> None:
        """Add it to the record, where an array has only its least and greatest entry. Its message
        goes to the log alone."""
        moved = {
            name: [float(value.min()), float(value.max())] if np.ndim(value) else value
            for name, value in values.items()
        }
        noted = {"parameters": moved, "cause": failure.cause, "after": step, "ended": is_ended}
        self.state.failures.append(noted)
        self.runner.latest_failure = failure
        if self.team.world.rank == 0:
            _LOG.warning(
                "%s", printable(f"An orbit failed at {parameters_text({**values})}: {failure}.")
            )
