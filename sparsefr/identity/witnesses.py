"""States of the run's own orbit, with what every operator gave on them.

An edit can hide from any one state: a new term may be zero there, and a clipped objective differs
only at its extremes. So the witnesses are a typical state, and those at which each objective was
largest and smallest. They also show if other ranks number the unknowns in another way.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiled.kernels import kernel
from sparsefr.estimators.base import Estimator
from sparsefr.identity.signatures import Reading, changed_operator
from sparsefr.identity.signing import Signer
from sparsefr.parallel.group import Team
from sparsefr.records import Rows
from sparsefr.stepping.stepper import Stepper
from sparsefr.storage.checkpoints import Checkpoints

_WATCHED_OBJECTIVES, _LARGE = 4, 10**6  # a system with more unknowns watches only its first
_MOST_MOVED = 8


@dataclass
class Witness:
    x: Rows
    value: float  # of the objective, negated if it is watched for its smallest
    steps: int = 0  # still to take from x, to the state one step before that value
    reading: Any = None


@dataclass
class Kept:
    witnesses: list[Witness] = field(default_factory=list)  # the typical state comes first
    is_settled: bool = False
    moved: list[dict[str, Any]] = field(default_factory=list)  # parameters, also read on that one


@kernel
def _extreme(objectives: Array, objective: int, sign: float) -> tuple[float, int]:
    """The largest of sign times an objective, and its step. NumPy would slow a short segment."""
    step = 0
    for n in range(len(objectives)):
        if sign * objectives[n, objective] > sign * objectives[step, objective]:
            step = n
    return sign * objectives[step, objective], step


def _most_watched(stepper: Stepper) -> int:
    return 1 if stepper.total_rows > _LARGE else _WATCHED_OBJECTIVES


def watches_all(stepper: Stepper) -> bool:
    return len(stepper.system.objectives) <= _most_watched(stepper)


class Witnesses:
    """Collective over one group."""

    def __init__(self, folder: Path, team: Team, signer: Signer) -> None:
        self.signer, self._kept = signer, Kept()
        self._checkpoints = Checkpoints(folder / "witnesses", team, signer.stepper.layout)
        self._count = _most_watched(signer.stepper)
        self.on_other_ranks = False

    def changed_operator(self, warn: Callable[[str], None]) -> str | None:
        if (restored := self._checkpoints.load(Kept, warn)) is None:
            return None
        self._kept = restored.state
        self.on_other_ranks = restored.on_other_ranks
        for witness in self._kept.witnesses:
            here = self._reading(witness)
            if name := changed_operator(witness.reading, here, self.on_other_ranks):
                return name
            if self.on_other_ranks:
                witness.reading = here
        return None

    def _is_ours(self, stepper: Stepper) -> bool:
        return stepper.system is self.signer.stepper.system

    def notice(self, estimator: Estimator, is_settled: bool) -> None:
        """Look at the latest segment. One state is kept during the spin-up, and of one at rest."""
        kept, stepper = self._kept, estimator.stepper
        if not (self._is_ours(stepper) and stepper.latest) or (kept.witnesses and not is_settled):
            return
        (start, objectives), stepper.latest = stepper.latest, None
        if not kept.is_settled:
            count = 2 * min(self._count, objectives.shape[1]) * is_settled
            count *= not estimator.state.start.is_at_rest
            kept.witnesses = [Witness(start().copy(), -1e308) for _ in range(1 + count)]
            kept.is_settled = is_settled
        watched = len(kept.witnesses) // 2
        for j, witness in enumerate(kept.witnesses[1:]):
            value, step = _extreme(objectives, j % watched, -1.0 if j >= watched else 1.0)
            if value > witness.value:
                witness.x[:] = start()
                witness.value, witness.steps, witness.reading = value, step, None

    def _reading(self, witness: Witness) -> Reading:
        moved = self._kept.moved * (witness is self._kept.witnesses[0])
        values = [{n: np.array(v) if np.ndim(v) else v for n, v in own.items()} for own in moved]
        return self.signer.reading(witness.x, values)

    def save(self, estimator: Estimator) -> None:
        kept, is_ours = self._kept, self._is_ours(estimator.stepper)
        stepper = estimator.stepper if is_ours else self.signer.stepper
        moved = [
            {name: np.asarray(value).tolist() for name, value in values.items()}
            for values in estimator.moved_parameters()[:_MOST_MOVED]
        ]
        if moved and kept.witnesses and moved != kept.moved and is_ours:
            kept.moved, kept.witnesses[0].reading = moved, None
        unread = [witness for witness in self._kept.witnesses if witness.reading is None]
        for witness in unread:
            if witness.steps:
                stepper.advance(stepper.segment(witness.x, witness.steps), 0)
            witness.steps, witness.reading = 0, self._reading(witness)
        if unread:
            self._checkpoints.save(self._kept, None)
