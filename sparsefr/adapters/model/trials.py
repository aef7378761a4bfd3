"""A few steps of a few models, to see that they share nothing, and are those of the run folder."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.adapters.model import counting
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
    with open_group(system.comm) as group:
        trial = _Trial(system, group)
        first, mine = system.first_steps(2 * _STEPS)
        alone = group.sum(mine)
        if group.size > 1:
            trial.require_shares(mine[:_STEPS])
        # Its values differ in their last digit, as those of every orbit do.
        second = trial.new(beside := _scaled(trial.own, 1 - 2e-16))
        is_repeatable = _are_close(alone[:_STEPS], trial.steps_of(second, beside))
        third, elsewhere = trial.elsewhere(alone[:_STEPS])
        later = trial.steps_of(second, beside, _STEPS)
        is_disturbed = is_repeatable and not _are_close(alone[_STEPS:], later)
        if is_disturbed:  # unless its noise begins only then
            is_disturbed = _are_close(alone, trial.steps_of(trial.new(trial.own), trial.own, 0, 2))
        tests_update = system.workshop.update and is_repeatable
        is_updated = not tests_update or trial.can_update(alone, elsewhere)
    with world.agreed():
        if second is first or is_disturbed:
            raise UsageError(
                "Two models that make returned share something, such as a global variable or an "
                "array: running one changes the other. Give each its own, and read the parameters "
                "from p. A solver that a process can hold only once needs from_executable."
            )
        if not is_updated:
            raise UsageError(
                "A new model that update gave other parameters does not run like one that was made "
                "with them. Let update set all that make takes from p, the start too if that "
                "depends on p."
            )
        if folder and is_repeatable and world.rank == 0:
            _require_known(folder, np.nan_to_num([alone[:_STEPS], elsewhere]))
    spares = [second, *third]
    step = partial(system.step_once, second)
    counts = counting.counts_among(counting.watched(second, step))
    has_iterator = counting.holds_an_iterator(second)
    # A step that fails on one rank would leave the others waiting.
    if counts and (system.comm is None or system.comm.size == 1):
        spares, system.idle_counts = third, [] if counting.reads(second, counts, step) else counts
    system.reads_a_count = has_iterator or len(counts) > len(system.idle_counts)
    for model in () if system.workshop.is_seeded else spares:  # seeded ones all got one noise
        system.workshop.take_back(model)


def _scaled(values: dict[str, Any], factor: float) -> dict[str, Any]:
    return {n: v * factor if np.asarray(v).dtype.kind == "f" else v for n, v in values.items()}


class _Trial:
    def __init__(self, system: Any, group: Group) -> None:
        self.system, self.group, self.own = system, group, dict(system.parameters)

    def new(self, p: dict[str, Any]) -> Any:
        return self.system.workshop.new(p)

    def _run(self, model: Any, p: dict[str, Any], first: int = 0, times: int = 1) -> Array:
        history = np.empty((times * _STEPS, len(self.system.objectives)))
        with parameters_at(self.system, p):
            self.system.run(model, first, history)
        return history

    def steps_of(self, model: Any, p: dict[str, Any], first: int = 0, times: int = 1) -> Array:
        return self.group.sum(self._run(model, p, first, times))

    def elsewhere(self, alone: Array) -> tuple[list[Any], Array]:
        """A model at other values, if one can be made, and its first steps."""
        try:
            model = self.new(moved := _scaled(self.own, _MOVED))
            return [model], self.steps_of(model, moved)
        except Exception as error:  # a parameter is on a bound, or is a switch
            self.group.require_shared(error)
            return [], self.steps_of(self.new(self.own), self.own)

    def can_update(self, alone: Array, elsewhere: Array) -> bool:
        """Whether a model from other values runs like the first, once it is given the same."""
        if _are_close(alone := alone[:_STEPS], elsewhere):
            return True
        model = self.system.workshop.updated(self.new(_scaled(self.own, _MOVED**0.5)), self.own)
        gap = np.abs(self.steps_of(model, self.own) - alone)
        if not self.system.workshop.is_seeded:
            self.system.workshop.take_back(model)
        allowed = 1e-3 * np.abs(elsewhere - alone).max(axis=0) + 1e-12 * np.abs(alone).max()
        return not (gap > allowed).any()

    def require_shares(self, mine: Array) -> None:
        """True shares may be equal too, by symmetry. Other parameters on one rank break that."""
        group = self.group
        if are_wholes(alike := np.array(group.gather_everywhere(mine))).any():
            p = self.own if group.rank else _scaled(self.own, _MOVED)
            other = np.array(group.gather_everywhere(self._run(self.new(p), p)))
            refuse_wholes(other * (other != alike).any(axis=(0, 1)), self.system.objectives)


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
