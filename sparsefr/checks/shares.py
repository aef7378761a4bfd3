"""Whether each rank returns its share of an objective. The engine adds up what they return."""

from collections.abc import Sequence

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.differencing import trying
from sparsefr.errors import UsageError
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper

_MOVE = 1e-3


def require_shares(stepper: Stepper) -> None:
    """Refuse an objective that is the same on all ranks, as the state and the parameters change.

    The ranks' rows are moved at random, so that true shares differ. Collective.
    """
    system, group, x = stepper.system, stepper.group, stepper.origin
    if group.size == 1 or extended(system).is_on_a_grid or not stepper.hints.has_state:
        return
    seen = []
    for stream in (1, 2):
        stepper.randomize(nudge := np.empty_like(x), stream)
        moved = {n: v * (1 + _MOVE * stream) for n, v in system.parameters.items() if _is_real(v)}
        y = x + _MOVE * (np.abs(x) + (x == 0)) * (nudge + 0.5) * ~stepper.counters.rows
        with trying(stepper, moved):
            seen.append(stepper.call((len(system.objectives),), "observe", y))
    if len(seen) == 2:
        refuse_wholes(np.array(group.gather_everywhere(seen)), system.objectives)


def _is_real(value: object) -> bool:
    return np.asarray(value).dtype.kind == "f"


def are_wholes(by_rank: Array) -> Array:
    """From (ranks, trials, K) objectives: which of them vary, and alike on all ranks."""
    return np.asarray((by_rank == by_rank[0]).all(axis=(0, 1)) & (np.ptp(by_rank[0], axis=0) > 0))


def refuse_wholes(by_rank: Array, names: Sequence[str]) -> None:
    for k in np.flatnonzero(are_wholes(by_rank))[:1]:
        raise UsageError(
            f"Every rank returns the same number for the objective {names[k]}, and sparsefr adds "
            "up what the ranks return. Return this rank's share alone. Or return the whole on "
            "rank 0, and zero on the others."
        )
