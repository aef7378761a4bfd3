"""Choosing the system that a TS becomes."""

from collections.abc import Callable
from typing import Any

from sparsefr.adapters.driven import with_time
from sparsefr.adapters.objectives import Objectives, timed_objectives
from sparsefr.adapters.ts import trials
from sparsefr.adapters.ts.equation import scheme_of
from sparsefr.adapters.ts.parameters import Shared
from sparsefr.adapters.ts.solver import SteppingTS
from sparsefr.adapters.ts.stepping import Stepping, require_ready
from sparsefr.adapters.ts.transposes import AdjointTS
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.markers import named, takes_time
from sparsefr.stepping.system import Hints, System


def couple(
    ts: Any, parameters: Any, objectives: Objectives, gradient: Callable[..., Any] | None
) -> System:
    require_ready(ts)
    stepping = Stepping(ts)
    clock = Clock(stepping.dt, stepping.start_time)
    shared = Shared(parameters, stepping.comm, len(stepping.first_state))
    if gradient is not None and takes_time(gradient, 2):
        gradient = clock.given_to(gradient)
    description = (stepping, shared, timed_objectives(objectives, clock), clock, gradient)

    system: System
    system = plain = SteppingTS(*description)
    states, scheme = trials.early_states(plain), scheme_of(ts)
    trials.require_own_state(plain, states)
    noise, notes = trials.tighten(plain, states)
    trials.require_idle_monitors(plain)
    if scheme is not None and not scheme.is_explicit and ts.getTheta() == 0.5:
        trials.require_no_ringing(plain, states)
    stepping.reads_number = stepping.has_hooks or trials.reads_number(plain, states[-1])
    clock.is_read |= trials.reads_time(plain, states[-1])
    plain.obstacle = trials.obstacle_in_setup(plain, scheme is not None)
    plain.segment_hints = Hints(restarts=True)
    if scheme is not None and not plain.obstacle:
        full = AdjointTS(*description)
        full.scheme, full.sample, full.noise = scheme, states[-1], noise
        full.segment_hints = Hints(scratch=4.0 + 2 * len(scheme.b), precision=max(1e-10, noise))
        full.prepare_tangents()
        plain.obstacle = trials.obstacle_in_steps(full)
        system = plain if plain.obstacle else full
    system.notes = notes + [
        f"{name} differs between the ranks, so it is not one of the parameters."
        for name in shared.left_out
    ]
    functions = ts.getRHSFunction()[1], ts.getIFunction()[1], ts.getPreStep(), ts.getPostStep()
    return named(with_time(system, clock), f"a TS of type {ts.getType()}", objectives, *functions)
