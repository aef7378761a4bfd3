"""The default way to advance a segment: a loop over the system's operators."""

from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.stepping.guard import Guard
from sparsefr.stepping.segment import Segment

Pushes = dict[str, Array]  # df/dp, by the parameter


def select(system: Any, label: str) -> None:
    """Name the parameter, or the entry of one, that the operators are to differentiate by."""
    system.parameter, system.parameter_index = components.locate(system.parameters, label)


def advance_by_operators(guard: Guard, segment: Segment, at_rest: Pushes | None = None) -> None:
    """An x that is `at_rest` is not stepped, and its perturbations are found only once."""
    system = guard.system
    x, e, v, r = segment.x, segment.e, segment.v, segment.r
    forced = [(j, name) for j, name in enumerate(segment.parameters) if name is not None]
    has_tangents = e.shape[1] + v.shape[1] > 0
    is_sensitive, is_at_rest = segment.sensitivity.size > 0, at_rest is not None

    if has_tangents:
        system.linearize(x)
    for n, weights in enumerate(segment.forcing):
        guard.step += 1
        if len(r):
            leading = np.ascontiguousarray(e[:, : r.shape[2]])
            for j, name in forced[: len(r)]:
                select(system, name)
                guard.store(r[j], "apply_jacobian", r[j])
                guard.add(r[j], 1.0, "apply_hessian", v[:, j].copy(), leading)
                guard.add(r[j], weights[j], "apply_dX", leading)
        if e.shape[1]:
            guard.store(e, "apply_jacobian", e)
        if v.shape[1]:
            guard.store(v, "apply_jacobian", v)
            for j, name in forced:
                select(system, name)
                pushes = {} if at_rest is None else at_rest
                if name not in pushes:
                    pushes[name] = guard.value(x.shape, "perturbation")
                v[:, j] += weights[j] * pushes[name]
        if not is_at_rest:
            guard.store(x, "step", x)
        guard.store(segment.objectives[n], "observe", x)

        if not is_at_rest and (is_sensitive or (has_tangents and n + 1 < segment.steps)):
            system.linearize(x)
        if is_sensitive:
            add_sensitivity(guard, segment, v, weights)


def add_sensitivity(guard: Guard, segment: Segment, v: Array, weights: Array) -> None:
    """Add dPhi . v at the point of linearisation, and the objectives' direct dependence."""
    guard.add(segment.sensitivity, 1.0, "apply_gradient", v)
    if guard.abilities.has("objective_perturbation"):
        for j, name in enumerate(segment.parameters):
            if name is not None:
                select(guard.system, name)
                direct = guard.value(segment.objectives.shape[1:], "objective_perturbation")
                segment.sensitivity[:, j] += weights[j] * direct
