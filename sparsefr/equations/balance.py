"""Whether a constraint has a solution. A solver that loses a constant returns one regardless."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.equations.programs.schemes import Programs
from sparsefr.errors import UsageError

_MOVED, _MOST_MOVED = 0.1, 8
# What may be left of an equation, over its terms. A condition on the state must hold exactly. A
# random start of a few hundred numbers leaves a mean of a few per cent in the source of any other.
_OF_A_CONDITION, _OF_A_SOURCE = 1e-5, 0.02


def require_balance(
    programs: Programs,
    run: Callable[[str, dict[str, Any]], Array],
    parameters: dict[str, Any],
    labels: Sequence[str],
    conserved: Sequence[int],
) -> None:
    """`run(name, values)` gives a program's result, with some parameters changed. Collective."""
    model, grid = programs.model, programs.grid
    deficient = {z for s in programs.solves() if s.system.is_deficient for z in s.system.unknown}
    for z in sorted(deficient & {*programs.leftovers}):
        is_condition = model.original(z) in model.conditions
        source = model.fields_in(model.constraints[z]) - deficient
        if source and source <= {*conserved}:  # its mean is a fixed background
            continue
        for moved in _trials(parameters, labels):
            squares = [np.sum(run(name, moved) ** 2) for name in programs.leftovers[z]]
            left, terms = np.sqrt(grid.sum(np.array(squares)))
            if left > (_OF_A_CONDITION if is_condition else _OF_A_SOURCE) * terms + 1e-100:
                when = f" once {', '.join(moved)} is changed" * bool(moved)
                cure = _CURES[is_condition]
                raise UsageError(
                    f"The constraint for {model.name_of(z)!r} cannot hold{when}. {cure}"
                )


_CURES = {
    True: "What flows in does not flow out. Let one parameter set both, or give the velocity at "
    'the outlet {"slope": 0}. In an obstacle, start the velocity at zero.',
    False: "Its source has a uniform part, which no field can balance between periodic or "
    "insulated sides. Give the field a value on one side, or take np.mean of the source off it.",
}


def _trials(parameters: dict[str, Any], labels: Sequence[str]) -> Iterator[dict[str, Any]]:
    yield {}
    names = [*dict.fromkeys(components.locate(parameters, label)[0] for label in labels)]
    for name in components.thinned(names, _MOST_MOVED):
        value = parameters[name]
        yield {name: value + _MOVED * np.where(value == 0, 1.0, value)[()]}
