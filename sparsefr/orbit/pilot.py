"""The pilot: short trials that measure the leading Lyapunov exponents before a run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import BlockFailed, RunError, UsageError
from sparsefr.orbit.budget import LEAST_SEGMENTS, affordable_steps, step_cost
from sparsefr.orbit.interface import CameToRest
from sparsefr.orbit.qr_sweep import Blocks, QrSweep, require_moving
from sparsefr.orbit.spinup import Start
from sparsefr.records import Progress, Table
from sparsefr.statistics.averages import average
from sparsefr.stepping.stepper import Stepper

_TRIAL_SEGMENTS = 48
_TIMED_FROM = 1.2  # steps
_UNCONVERGED = 16  # segments at the start of a trial, while the columns turn into place


@dataclass
class Growth:
    """A sweep of the block e alone, and how much each column grew in each segment."""

    blocks: Blocks | None = None
    logs: Table = field(default_factory=Table)
    speed: Table = field(default_factory=Table)

    def restart(self) -> None:
        self.blocks, self.logs, self.speed = None, Table(), Table()

    def measure(
        self, stepper: Stepper, start: Start, columns: int, steps: int, stop: int, strict: bool
    ) -> Iterator[int]:
        """Yield the segments done. A flow that comes to rest starts over as a map."""
        try:
            is_new = self.blocks is None
            self.blocks = self.blocks or Blocks.at(stepper, start.x, columns + start.is_flow)
            sweep = QrSweep(stepper, start, self.blocks, steps)
            if is_new:
                sweep.interface.start()
            for k in sweep.segments(stop, strict=strict):
                self.logs.append(sweep.interface.growth)
                self.speed.append(sweep.interface.speed)
                yield k + 1
            require_moving(self.speed[:])
        except CameToRest:
            start.is_flow = False
            self.restart()
            yield from self.measure(stepper, start, columns, steps, stop, strict)


@dataclass
class Pilot:
    columns: int = 0
    steps: int = 1  # in a trial's segment
    trial: Growth = field(default_factory=Growth)
    rates: Array = field(default_factory=lambda: np.empty(0))  # per step
    errors: Array = field(default_factory=lambda: np.empty(0))
    is_done: bool = False
    cost: int = 0  # of the trials that have ended, in steps of one column

    def take_from(self, start: Start) -> None:
        """A push has measured how a state at rest relaxes, unless that was too quick to time."""
        if start.relaxation > _TIMED_FROM:
            self.steps, self.is_done = round(start.relaxation), True
            self.rates, self.errors = np.array([-1 / start.relaxation]), np.zeros(1)

    def noise(self) -> Array:
        """How far from zero each exponent may be by chance."""
        return 3 * self.errors + 1 / (self.steps * _TRIAL_SEGMENTS)

    def cost_of_trial(self, stepper: Stepper) -> int:
        return _TRIAL_SEGMENTS * self.steps * (min(self.columns + 1, stepper.dimension) + 1)

    def looks_turbulent(self) -> bool:
        """Whether it is chaotic, with no gap between the directions that grow and that shrink."""
        return bool((self.rates > self.noise()).any() and (abs(self.rates) < self.noise()).any())

    def has_found_no_chaos(self) -> bool:
        return bool(len(self.rates) and (self.rates < -3 * self.errors).all())

    def most_columns(self) -> int:
        """The unstable columns and a few spare ones. Diffusion would offer any number more."""
        unstable = int(np.sum(self.rates > 0.1 / (self.steps * _TRIAL_SEGMENTS)))
        return unstable + max(unstable // 2, 3)

    def useful_columns(self) -> int:
        """How many columns grow, or shrink so slowly that carrying them steadies the answer."""
        is_useful = self.rates > -np.maximum(self.noise(), 0.4 * self.rates.max(initial=0.0))
        return int(np.flatnonzero(is_useful).max(initial=-1)) + 1

    def ends_too_early(self) -> bool:
        return self.useful_columns() == len(self.rates) < self.most_columns()

    def relaxation_steps(self) -> float:
        """The time scale of the slowest clearly stable direction, or 0 if none was measured."""
        return -1 / self.rates[self.rates < -3 * self.errors - 1e-12].max(initial=-np.inf)

    def settling_steps(self, stepper: Stepper) -> int:
        """Steps for the orbit to forget its start."""
        return int(min(20 * self.relaxation_steps(), affordable_steps(stepper, 0) / 4))

    def segment_steps(self, stepper: Stepper, columns: int) -> int:
        """Choose the length of a segment.

        Short segments lower the noise. Long ones save QRs, which cost about u / 4 steps each.
        """
        rates, longest = self.rates, 4 * self.steps
        if len(rates) == 0:
            return 50
        leading = max(abs(rates.max()), 1e-12)
        if rates.max() <= 0:
            return max(min(round(1 / leading), longest), 1)
        spread = rates.max() - min(rates[: max(columns, 1)].min(), 0.0)
        safe = -0.3 * np.log(stepper.hints.precision) / spread
        # Where steps are dear, the least number of segments should not force a long orbit.
        thrifty = max(affordable_steps(stepper, columns) / LEAST_SEGMENTS, 0.5 / leading)
        # An interface has a fixed cost too, which can outweigh a few compiled steps.
        to_pay = max(
            columns / 4, stepper.pace.interface / step_cost(stepper, columns, stepper.pace)
        )
        return max(round(min(max(min(2.5 / leading, thrifty, longest), to_pay), safe)), 1)

    def run(
        self,
        stepper: Stepper,
        start: Start,
        columns: int | None,
        moves_start: bool,
        needs_more: Callable[["Pilot"], bool] = ends_too_early,
    ) -> Iterator[Progress]:
        """Lengthen the segments until they resolve the growth, and widen the block for as long as
        it `needs_more`. A given number of `columns` is kept. With `moves_start`, the trials count
        as further spin-up."""
        self.columns = self.columns or columns or 4
        while not self.is_done:
            most, steps = stepper.dimension - start.is_flow, self.steps
            k = min(self.columns, most)
            if self.trial.blocks is None:
                _require_room(stepper, k + start.is_flow)
            for done in self.trial.measure(stepper, start, k, steps, _TRIAL_SEGMENTS, False):
                yield Progress("pilot", done, _TRIAL_SEGMENTS)
            self.rates, self.errors = average(self.trial.logs[_UNCONVERGED:] / steps)
            if moves_start and self.trial.blocks:
                start.x[:] = self.trial.blocks.x.host()
                start.steps += _TRIAL_SEGMENTS * steps
            self.trial.restart()
            self.cost += self.cost_of_trial(stepper)

            most = stepper.dimension - start.is_flow
            can_lengthen = k and 4 * steps * _TRIAL_SEGMENTS <= affordable_steps(stepper, k)
            growth = steps * self.rates
            if can_lengthen and abs(growth.max()) < 0.6 and growth.min() > -15:
                self.steps *= 4 if abs(growth.max()) < 0.3 else 2
            elif columns is None and k < most and (k == 0 or needs_more(self)):
                self.columns = k + max(k // 2, 4)
            else:
                self.is_done = True


def _require_room(stepper: Stepper, width: int) -> None:
    try:
        stepper.require_room(width, width)
    except RunError as error:
        raise BlockFailed(
            f"Cannot widen the block to measure the unstable dimension: {error}"
        ) from None


def require_fitting_block(stepper: Stepper, is_flow: bool, columns: int) -> None:
    total = stepper.dimension
    if columns + is_flow > total:
        along_flow = ", one of them along the flow" if is_flow else ""
        raise UsageError(
            f"{columns} columns do not fit in the system's {total} dimensions{along_flow}. "
            f"Ask for at most {total - is_flow}, or leave the number out to have it measured."
        )
