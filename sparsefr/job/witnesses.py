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

from sparsefr.job.signing import Signer
from sparsefr.orbit.state import Rows
from sparsefr.parallel.group import Team
from sparsefr.stepping.stepper import Stepper
from sparsefr.storage.checkpoints import Checkpoints
from sparsefr.storage.signatures import changed_operator

_WATCHED_OBJECTIVES, _LARGE = 4, 10**6  # a system with more unknowns watches only its first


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


class Witnesses:
    """Collective over one group."""

    def __init__(self, folder: Path, team: Team, signer: Signer) -> None:
        self._signer, self._kept = signer, Kept()
        self._checkpoints = Checkpoints(folder / "witnesses", team, signer.stepper.layout)
        self._count = 1 if signer.stepper.total_rows > _LARGE else _WATCHED_OBJECTIVES
        self.on_other_ranks = False

    def changed_operator(self, warn: Callable[[str], None]) -> str | None:
        if (restored := self._checkpoints.load(Kept, warn)) is None:
            return None
        self._kept = restored.state
        self.on_other_ranks = restored.on_other_ranks
        for witness in self._kept.witnesses:
            here = self._signer.reading(witness.x)
            if name := changed_operator(witness.reading, here, self.on_other_ranks):
                return name
            if self.on_other_ranks:
                witness.reading = here
        return None

    def notice(self, stepper: Stepper, is_settled: bool) -> None:
        """Look at the latest segment. Until the spin-up is over, one state is kept."""
        kept, is_ours = self._kept, stepper.system is self._signer.stepper.system
        if not (is_ours and stepper.latest) or (kept.witnesses and not is_settled):
            return
        x, objectives = stepper.latest
        if not kept.is_settled:
            count = 2 * min(self._count, objectives.shape[1]) * is_settled
            kept.witnesses = [Witness(x.copy(), -1e308) for _ in range(1 + count)]
            kept.is_settled = is_settled
        watched = objectives[:, : self._count]
        values = np.concatenate([watched, -watched], axis=1)
        for j, (witness, value) in enumerate(
            zip(kept.witnesses[1:], values.max(axis=0).tolist(), strict=False)
        ):
            if value > witness.value:
                witness.x[:], witness.value, witness.reading = x, value, None
                witness.steps = int(values[:, j].argmax())

    def save(self) -> None:
        stepper = self._signer.stepper
        unread = [witness for witness in self._kept.witnesses if witness.reading is None]
        for witness in unread:
            if witness.steps:
                stepper.advance(stepper.segment(witness.x, witness.steps), 0)
            witness.steps, witness.reading = 0, self._signer.reading(witness.x)
        if unread:
            self._checkpoints.save(self._kept, None)
