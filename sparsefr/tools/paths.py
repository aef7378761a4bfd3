"""The path-perturbation (ensemble tangent) estimator, as a baseline."""

from collections.abc import Mapping, Sequence

import numpy as np

from sparsefr.checks.restarts import require_exact_restarts
from sparsefr.components import labels_of
from sparsefr.errors import UsageError, whole_number, whole_or_none
from sparsefr.orbit.spinup import Start, spin_up
from sparsefr.parallel.opening import open_group
from sparsefr.records import ResponseSettings
from sparsefr.statistics.averages import average
from sparsefr.statistics.estimate import Estimate
from sparsefr.statistics.grouping import by_pair
from sparsefr.stepping import contract
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System


def path_perturbation(
    system: System,
    parameters: str | Sequence[str] | None = None,
    *,
    window: int,
    samples: int = 1000,
    spinup: int | None = None,
    seed: int = 0,
) -> dict[tuple[str, str], Estimate]:
    """The mean of dPhi . v over many plain tangents v, each `window` steps long. Collective.

    It needs no hyperbolicity, but its bias falls only as the window grows, and its variance then
    grows exponentially. Keyed by (objective, parameter).
    """
    contract.require_system(system)
    system = contract.with_state(system)
    window, samples = whole_number("window", window, 1), whole_number("samples", samples, 2)
    with open_group(system.comm) as group:
        stepper = Stepper(system, group, whole_number("seed", seed, 0))
        if isinstance(parameters, Mapping):
            raise UsageError("parameters takes names alone. Set their values in system.parameters.")
        names = labels_of(system.parameters, contract.chosen_parameters(system, parameters))
        stepper.require_operators(contract.FIRST_ORDER)
        start = Start.of(stepper)
        for _ in spin_up(stepper, start, whole_or_none("spinup", spinup, 0)):
            pass
        require_exact_restarts(stepper, start.x)
        x, v = start.x, group.block(stepper.rows, len(names))
        approach = stepper.segment(x, window - 1, v=v, parameters=names)
        last = stepper.segment(x, 1, v=v, parameters=names, sensitive=True)
        responses = np.empty((samples, *last.sensitivity.shape))
        for index, response in enumerate(responses):
            v.fill(0.0)
            if approach.steps:
                stepper.advance(approach, start.steps + index * window)
            stepper.advance(last, start.steps + (index + 1) * window - 1)
            response[:] = last.sensitivity
    described = vars(stepper.description())
    about = ResponseSettings(**described, wrt=list(names), seed=seed, spinup=start.steps)
    return by_pair(about, *average(responses))
