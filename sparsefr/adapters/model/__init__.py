"""A solver that is an object, and keeps its whole state to itself."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

from sparsefr.adapters.model.shelf import Shelf
from sparsefr.adapters.model.system import ModelSystem
from sparsefr.adapters.model.workshop import Workshop
from sparsefr.adapters.objectives import Objectives, timed_objectives
from sparsefr.errors import UsageError
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.markers import named, required_arguments
from sparsefr.stepping.system import System
from sparsefr.tensors import as_arrays, given_tensors


def from_model(
    make: Callable[..., Any],
    advance: Callable[[Any], Any],
    parameters: Mapping[str, Any],
    objectives: Objectives,
    dt: float | None = None,
    comm: Any = None,
    *,
    clock: Callable[[Any], float] | Literal[False] | None = None,
    update: Callable[[Any, dict[str, Any]], Any] | None = None,
    save: Callable[[Any, Path], Any] | None = None,
    restore: Callable[[Path, dict[str, Any]], Any] | None = None,
) -> System:
    """A System from a model object. It gets differences, with a new model for each orbit.

    make        make(p) returns a new model, at the dict of parameters p. A noisy model should take
                make(p, rng), and draw its noise or its seed from that NumPy generator.
    advance     advance(model) takes one step, in place.
    parameters  {name: a number or an array}.
    objectives  {name: f(model), f(model, p) or f(model, p, t)}. Each returns a number or an array.
    dt          The time of a step.
    comm        The ranks that each model is spread over. An objective then gives this rank's share.
    clock       clock(model) is its time, if its steps are uneven. Averages are then over time.
                False counts every step alike, even if the model shows a time that is uneven.
    update      update(model, p) gives a model other parameters, in place. One that is costly to
                make is then used again.
    save        save(model, folder) writes a model into an empty folder, at each checkpoint.
    restore     restore(folder, p) returns that model. Without these two, a resumed run keeps its
                averages, and starts new orbits.
    """
    if not callable(make) or (required_arguments(make) or 1) > 2:
        raise UsageError(
            "make must be a function make(p) of the parameters, which returns a model."
        )
    if not callable(advance) or (required_arguments(advance) or 1) > 1:
        raise UsageError("advance must be a function advance(model), which takes one step.")
    if not isinstance(parameters, Mapping):
        raise UsageError("parameters must be a dict from names to values.")
    if (save is None) != (restore is None):
        raise UsageError("Give both save and restore, or neither.")
    if not (clock is None or clock is False or callable(clock)):
        raise UsageError("clock must be a function clock(model), which returns the model's time.")
    if not (update is None or (callable(update) and required_arguments(update) in (None, 0, 2))):
        raise UsageError("update must be a function update(model, p), which sets its parameters.")
    like_p = partial(given_tensors, finish=lambda model: model)
    workshop = Workshop(like_p(make, parameters), like_p(update, None, parameters), comm)
    counted, shelf, sources = (
        Clock(dt),
        Shelf(save, like_p(restore, None, parameters), comm),
        objectives,
    )
    if isinstance(objectives, Mapping):
        objectives = {name: given_tensors(f, None, parameters) for name, f in objectives.items()}
    timed = timed_objectives(objectives, counted)
    system = ModelSystem(
        workshop, advance, as_arrays(parameters), timed, counted, comm, shelf, clock
    )
    return named(system, make, advance, sources)
