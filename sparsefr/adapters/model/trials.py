"""A few steps of a few models, to see that they share nothing, and are those of the run folder."""

from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.shares import are_wholes, refuse_wholes
from sparsefr.errors import UsageError
from sparsefr.parallel.group import Group
from sparsefr.parallel.opening import open_group
from sparsefr.stepping.contract import parameters_at
from sparsefr.storage import files

_STEPS, _MOVED = 4, 1.001
_KNOWN = "first-steps.json"


def require_fit(system: Any, folder: Path | None, world: Group) -> None:
    """Collective."""
    own = dict(system.parameters)
    moved = {n: v * _MOVED if np.asarray(v).dtype.kind == "f" else v for n, v in own.items()}
    with open_group(system.comm) as group:

        def steps_of(model: Any, p: dict[str, Any], count: int = _STEPS) -> Array:
            with parameters_at(system, p):
                system.run(model, 0, history := np.empty((count, len(system.objectives))))
            return group.sum(history)

        if group.size > 1:
            _require_shares(system, group, own, moved)
        models = [system.new_model(own)]
        alone = steps_of(models[0], own)
        models.append(system.new_model(own))
        is_same = models[0] is models[1]
        is_repeatable = _are_close(alone, steps_of(models.pop(), own))
        steps_of(first := system.new_model(own), own, 1)
        try:
            elsewhere = steps_of(system.new_model(moved), moved)
        except Exception as error:  # a parameter is on a bound, or is a switch
            group.require_shared(error)
            elsewhere = steps_of(system.new_model(own), own)
        system.run(first, 1, rest := np.empty_like(alone[1:]))
        is_disturbed = is_repeatable and not _are_close(alone[1:], group.sum(rest))
    with world.agreed():
        if is_same or is_disturbed:
            raise UsageError(
                "Two models that make returned share something, such as a global variable or an "
                "array: running one changes the other. Give each its own, and read the parameters "
                "from p. A solver that a process can hold only once needs from_executable."
            )
        if folder and is_repeatable and world.rank == 0:
            _require_known(folder, np.nan_to_num([alone, elsewhere]))


def _require_shares(system: Any, group: Group, own: dict[str, Any], moved: dict[str, Any]) -> None:
    """True shares may be equal too, by symmetry. Other parameters on one rank break that."""

    def by_rank(p: dict[str, Any]) -> Array:
        with parameters_at(system, p):
            system.run(
                system.new_model(p), 0, history := np.empty((_STEPS, len(system.objectives)))
            )
        return np.array(group.gather_everywhere(history))

    if are_wholes(alike := by_rank(own)).any():
        other = by_rank(own if group.rank else moved)
        is_felt = (other != alike).any(axis=(0, 1))
        refuse_wholes(other * is_felt, system.objectives)


def _require_known(folder: Path, objectives: Array) -> None:
    files.write_json_unless_there(folder / _KNOWN, objectives.tolist())
    if not _are_close(np.array(files.read_json(folder / _KNOWN)), objectives):
        raise UsageError(
            f"{folder.parent} holds a run with another system: the names match, but the model's "
            "first steps give other numbers. Undo the change, or give another --out."
        )


def _are_close(one: Array, other: Array) -> bool:
    floor = 1e-12 * np.abs(np.nan_to_num(one)).max()
    return bool(np.allclose(one, other, rtol=1e-7, atol=floor, equal_nan=True))
