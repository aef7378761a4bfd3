"""What a run folder remembers of its run, so that it is never resumed as another."""

from dataclasses import asdict
from typing import Any

import numpy as np

from sparsefr.engine.state import Request
from sparsefr.stepping.stepper import Stepper


def identify(
    stepper: Stepper, request: Request, ranks: int, ensemble: int, is_start_given: bool
) -> dict[str, Any]:
    """Collective. `segments` is left out: a run may be extended."""
    system = stepper.system
    settings = asdict(request)
    del settings["segments"]
    settings["wrt"] = list(settings.pop("parameters"))
    return {
        "system": {
            "name": type(system).__name__,
            "parameters": {name: float(value) for name, value in system.parameters.items()},
            "objectives": list(system.objectives),
            "unknowns": stepper.total_rows,
            "dt": None if system.dt is None else float(system.dt),
        },
        "request": {
            **settings,
            "ensemble": ensemble,
            "ranks": ranks,
            "rows": stepper.row_counts,
            "initial_state": "given" if is_start_given else None,
        },
        "signature": _signature(stepper, is_start_given),
    }


def _signature(stepper: Stepper, is_start_given: bool) -> list[float] | None:
    """A few sums over the first step, which change with the code and with any hidden setting.

    The first is a scale for the rest. None if the initial state is not repeatable.
    """
    if not is_start_given:
        differs = (stepper.initial_state() != stepper.initial_state()).any()
        if stepper.group.max(float(differs)):
            return None
    segment = stepper.segment(stepper.origin.copy(), 1)
    stepper.advance(segment, 0)
    mix = np.empty(stepper.rows)
    stepper.randomize(mix, 3)
    weights = 1.0 if stepper.root_weights is None else stepper.root_weights
    sums = [mix @ stepper.origin, mix @ (weights * segment.x)]
    numbers = np.concatenate([stepper.group.sum(np.array(sums)), segment.objectives[0]])
    return [stepper.norm(segment.x) + float(np.abs(numbers).max()), *numbers.tolist()]
