"""The guide: an adjoint that is kept from blowing up by a pull towards a model of itself.

    nu <- Df^T nu + grad Phi  over a stretch of steps,    and then    nu <- nu + a (model - nu).

With a perfect model the pull would cost nothing on average. With `critic.py`'s, the gradient has
little noise, and about the right direction. The orbit is taken in windows, each of which is swept
backwards once and then forgotten, so the memory does not grow.
"""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.jumps import jumping_objective
from sparsefr.errors import UsageError
from sparsefr.estimators.base import Estimator, refuse_to_shorten
from sparsefr.estimators.guided.critic import Critic
from sparsefr.estimators.request import Request
from sparsefr.estimators.tolerance import Outlook
from sparsefr.orbit.back_sweep import Columns, Track, reverse_segment
from sparsefr.orbit.budget import usual_steps
from sparsefr.orbit.pilot import Pilot
from sparsefr.orbit.spinup import Start, spin_up
from sparsefr.records import EntryRows, Progress, Record, SystemSettings
from sparsefr.stepping.entries import Entries
from sparsefr.stepping.extended import extended
from sparsefr.stepping.reversal import zero_gradient
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System

_STRETCH, _PULL = 0.5, 3.0  # in Lyapunov times; and the pull's rate, in Lyapunov exponents
_WINDOW, _MARGIN = (
    20,
    4,
)  # stretches that count, and those before them in which nu forgets its start
_COST = _WINDOW + 3 * (_WINDOW + _MARGIN)  # of a window, in stretches. An adjoint step counts as 3
_SHARE = 0.3  # of the budget
_FEWEST, _WORTH_AN_ORBIT, _PLENTY = 24, 96, 256  # windows
_BATCHES, _FINER_EARLY = 32, 2 / 3
_RUNAWAY, _JUDGED_FROM, _MOST_DOUBLINGS = 6.0, 8, 3  # a growth since half as many fits; and fits
_SEARCHED = 8192  # steps, for a jump
_TIMED_FROM = 3  # windows
_WORTH_STARTING_OVER = 3  # times the budget


@dataclass
class Sweeps:
    budget: int  # of the whole run, when these were planned
    memory: float  # the steps in which nearby orbits part, or join, by a factor of e
    stretch: int
    total: int  # windows
    track: Track
    critic: Critic
    sums: EntryRows  # (batches, entries, 2 K): of the windows' gradients, by the critic's columns
    windows: Array  # (batches,): how many each batch holds
    moments: Array  # (2, K): the objectives' means and variances
    done: int = 0
    columns: Columns | None = None  # within a window
    runaways: int = 0
    doublings: int = 0  # of the pull
    sizes: list[Any] = field(default_factory=list)  # the critic's, after each fit


@dataclass
class GuideState:
    start: Start
    pilot: Pilot = field(default_factory=Pilot)
    sweeps: Sweeps | None = None
    jumping: str = ""  # an objective whose jumps no adjoint can see


class Guide(Estimator):
    """Of an ensemble, only as many members sweep as can each be given enough windows. If it
    `may_give_up`, it does so on finding a jump."""

    state: GuideState

    def __init__(
        self, stepper: Stepper, request: Request, start: Start | None, may_give_up: bool
    ) -> None:
        super().__init__(stepper, request)
        self._may_give_up = may_give_up
        self.state = GuideState(deepcopy(start) or Start.of(stepper))
        self.entries = Entries(stepper.system, stepper.group, request.parameters)
        self.entry_layout = self.entries.layout
        self.budget = request.steps or usual_steps(stepper)
        self.seconds_a_step = np.inf  # without the adjoint, for a plan

    @classmethod
    def operators(cls, system: System, request: Request) -> list[str]:
        transposes = ["apply_jacobian_transpose", "objective_gradient", "perturbation_transpose"]
        return ["apply_jacobian", *transposes]

    def run(self) -> Iterator[Progress]:
        state = self.state
        if state.sweeps is None and not (state.jumping and self._may_give_up):
            self._require_room()
            yield from self._prepare()
        if state.jumping and self._may_give_up:
            return
        state.sweeps = sweeps = state.sweeps or self._planned()
        while sweeps.done < sweeps.total:
            progress = Progress("guide", sweeps.done, sweeps.total, sweeps.done / sweeps.total)
            for _ in self._window(sweeps):
                yield progress
            self._learn(sweeps)

    def _require_room(self) -> None:
        stepper, count = self.stepper, 2 * len(self.stepper.system.objectives)
        track, by_entry = (_WINDOW + _MARGIN + 3) * stepper.rows, 3 * _BATCHES * count
        stepper.require_room_for_blocks(
            6 * count + 2,
            2 * stepper.hints.scratch * count,
            track + by_entry * self.entries.size,
            f"The adjoint's {count} columns, on {stepper.total_rows:,} unknowns,",
            "Spread the run over more nodes, or ask for fewer objectives.",
        )

    def _prepare(self) -> Iterator[Progress]:
        """Spin up, look for jumps, and measure the first Lyapunov exponent."""
        stepper, request = self.stepper, self.request
        start, pilot = self.state.start, self.state.pilot
        if (request.spinup or 0) * request.ensemble >= self.budget / 2:
            raise UsageError("--steps counts the spin-up too, so it must be over twice --spinup.")
        affordable = self.budget // 16 // request.ensemble
        yield from spin_up(stepper, start, request.spinup, most=affordable)
        extended(stepper.system).require_balance(start.x, request.parameters)
        if not (pilot.columns or start.is_at_rest):  # a resumed run has looked already
            steps = min(affordable // 4, _SEARCHED)
            points = int(np.clip(steps // 32, 16, 256))
            self.state.jumping = jumping_objective(stepper, start.x, steps, points) or ""
        start.is_flow = False  # the direction of the flow needs no care of its own here
        for progress in pilot.run(stepper, start, 1, moves_start=False):
            if len(pilot.rates) and pilot.cost + pilot.cost_of_trial(stepper) > affordable:
                return
            yield progress

    def _planned(self) -> Sweeps:
        stepper, state, steps = self.stepper, self.state, _SHARE * self.budget
        state.pilot.trial.restart()
        longest = steps / (_FEWEST * _COST * _STRETCH)
        memory = 1 / max(abs(state.pilot.rates.max()), 1 / longest)
        stretch = max(round(_STRETCH * memory), 1)
        windows = steps / (_COST * stretch)
        windows = min(windows, np.sqrt(_PLENTY * windows))  # beyond that, its bias outweighs noise
        members = min(max(windows // _WORTH_AN_ORBIT, 1), self.request.ensemble)
        total = max(int(windows / members), 1) * bool(stepper.seed[1] < members)
        count = len(stepper.system.objectives)
        sums = np.zeros((_BATCHES, self.entries.size, 2 * count))
        parts = Track.at(state.start), Critic.blank(stepper), sums, np.zeros(_BATCHES)
        return Sweeps(self.budget, float(memory), stretch, total, *parts, np.zeros((2, count)))

    def _forwards(self, sweeps: Sweeps) -> Iterator[None]:
        """Along the next window and its margin. The adjoint starts there as the models have it."""
        stepper, critic, track = self.stepper, sweeps.critic, sweeps.track
        first, began = _WINDOW * sweeps.done, perf_counter()
        last = first + _WINDOW + _MARGIN
        for _ in track.cover(stepper, self.state.start, sweeps.stretch, first, last):
            seconds = (perf_counter() - began) / sweeps.stretch
            self.seconds_a_step = min(self.seconds_a_step, seconds)
            yield
            began = perf_counter()
        objectives = track.objectives[: (first + _WINDOW) * sweeps.stretch]
        _take_in(objectives, sweeps.done, *sweeps.moments)
        _take_in(track.x()[:_WINDOW], sweeps.done, critic.centre, critic.variance)
        sweeps.columns = Columns.at(stepper, last, 0, critic.level.shape[1])
        z = stepper.holding(critic.standardised(track.x()[last - first]))
        critic.pull(sweeps.columns.nu, z, 1.0, is_fitted=False)

    def _window(self, sweeps: Sweeps) -> Iterator[None]:
        if sweeps.columns is None:
            yield from self._forwards(sweeps)
        assert sweeps.columns is not None
        stepper, critic, track = self.stepper, sweeps.critic, sweeps.track
        first, count = _WINDOW * sweeps.done, critic.level.shape[1]
        columns, sums = sweeps.columns, sweeps.sums[_batch(sweeps.done, sweeps.total)]
        rate = _PULL * 2**sweeps.doublings * max(sweeps.stretch / sweeps.memory, _STRETCH)
        while columns.place > first:
            x, counts = track.x()[columns.place - 1 - first], columns.place <= first + _WINDOW
            gradient = zero_gradient(stepper.system, self.request.parameters * counts, count)
            with np.errstate(all="ignore"):
                reverse_segment(stepper, x, sweeps.stretch, columns, True, gradient)
                z = stepper.holding(critic.standardised(x))
                critic.pull(columns.nu, z, -np.expm1(-rate), counts)
                if counts:
                    sums += self.entries.collect(gradient) / (_WINDOW * sweeps.stretch)
            columns.place -= 1
            yield

    def _learn(self, sweeps: Sweeps) -> None:
        """Refit the models. If the cautious one runs away, drop what it has spoilt, and pull twice
        as hard. The bold one's batches show its troubles, and then count for little."""
        critic, batch = sweeps.critic, _batch(sweeps.done, sweeps.total)
        sweeps.windows[batch] += 1
        with np.errstate(all="ignore"):
            critic.refit(_WINDOW)
            sweeps.sizes.append((sizes := critic.sizes()).tolist())
        is_lost = self.stepper.group.any(~np.isfinite(np.append(sweeps.sums[batch], sizes)))
        has_cautious_run, has_bold_run = _have_run_away(np.array(sweeps.sizes))
        sweeps.runaways += bool(is_lost or has_cautious_run or has_bold_run)
        if is_lost or has_cautious_run:
            spoilt = _batch(sweeps.done - critic.fits // 2, sweeps.total)
            sweeps.sums[spoilt:], sweeps.windows[spoilt:] = 0.0, 0.0
            sweeps.doublings = min(sweeps.doublings + 1, _MOST_DOUBLINGS)
        if is_lost or has_cautious_run or sweeps.doublings == _MOST_DOUBLINGS:  # then it only damps
            critic.forget()
            sweeps.sizes = []
        elif has_bold_run:
            critic.forget_the_bold()
        sweeps.columns, sweeps.done = None, sweeps.done + 1

    def spent(self) -> int:
        """Of the budget, when it has ended."""
        state, sweeps = self.state, self.state.sweeps
        in_windows = _COST * sweeps.stretch * sweeps.total if sweeps else 0
        return state.start.steps + state.pilot.cost + in_windows

    def outlook(self, update: Progress) -> Outlook | None:
        """What a tolerance needs shows only in the differences that follow."""
        is_timed = update.done >= _TIMED_FROM and self.seconds_a_step < np.inf
        return Outlook(update.total, update.total, is_timed and not self.request.tolerance)

    def resume(self, has_moved: bool) -> None:
        """A far larger budget pays for a better guide, and for more lines."""
        state = self.state
        refuse_to_shorten("steps", state.sweeps.budget if state.sweeps else 0, self.request.steps)
        if state.sweeps and self.budget >= _WORTH_STARTING_OVER * state.sweeps.budget:
            state.sweeps, state.pilot = None, Pilot()

    def final_state(self) -> Array:
        return self.state.start.x

    def record(self) -> Record[SystemSettings]:
        return Record(self.stepper.description(), {})


def _have_run_away(sizes: Array) -> Any:
    """For each model, from its sizes after each fit. A sound one grows at most in proportion."""
    earlier = sizes[: len(sizes) // 2 + 1].max(axis=0)
    has_grown = (sizes[-1] > _RUNAWAY * earlier) & (earlier > 0)
    return has_grown.any(axis=1) & (len(sizes) >= _JUDGED_FROM)


def _take_in(samples: Array, windows: int, mean: Array, variance: Array) -> None:
    """Add one window's samples to the moments of so many before it."""
    share, gap = 1 / (windows + 1), samples.mean(axis=0) - mean
    mean += share * gap
    variance += share * (samples.var(axis=0) + (1 - share) * gap**2 - variance)


def _batch(window: int, total: int) -> int:
    """The first batches are short, since the gradient changes fastest there."""
    return int(_BATCHES * (window / total) ** _FINER_EARLY)
