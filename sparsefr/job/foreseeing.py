"""Watching a run only until the cost of the rest can be foreseen."""

from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple

from sparsefr.errors import Stopped
from sparsefr.estimators.base import Estimator
from sparsefr.estimators.tolerance import Outlook
from sparsefr.job.stopwatch import Stopwatch
from sparsefr.orbit.budget import usual_steps
from sparsefr.parallel.group import Group
from sparsefr.records import Progress


class Foreseen(Stopped):
    """The pilot has seen enough."""


class Sight(NamedTuple):
    """Of an estimator that has done so much `work`, in the units of its outlook."""

    estimator: Estimator
    outlook: Outlook
    work: float
    steps: float  # of the solver, that this work took
    seconds: float


@dataclass
class Lookout:
    """With no `deadline`, it waits for as many steps as a run would take by default."""

    deadline: float | None
    latest: Sight | None = None
    stage: str = "the checks at the start"

    def has_seen_enough(
        self, estimator: Estimator, update: Progress, watch: Stopwatch, world: Group
    ) -> bool:
        """Collective."""
        self.stage, (steps, seconds) = update.stage, watch.work()
        if self.latest and self.latest.estimator is not estimator:
            self.latest = None  # it has ended, or was given up
        if not estimator.is_worth_foreseeing:
            return False
        if (outlook := estimator.outlook(update)) and update.share and seconds:
            self.latest = Sight(estimator, outlook, update.share * update.total, steps, seconds)
        if self.deadline is None:
            is_over = steps > usual_steps(estimator.stepper)
        else:
            is_over = monotonic() > self.deadline
        is_enough = self.latest is not None and (self.latest.outlook.is_firm or is_over)
        return bool(world.broadcast(is_enough))
