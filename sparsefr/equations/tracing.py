"""Running a user's functions on symbols, to learn their formulas."""

import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsefr.equations import given as on_grid
from sparsefr.equations.functions import slope
from sparsefr.equations.model import Model
from sparsefr.equations.values import (
    ALLOWED,
    FIELD,
    GRID,
    NO_FFT,
    NO_MATRIX,
    NUMBER,
    TIME,
    Tracer,
    Value,
)
from sparsefr.equations.walls import Wall, parse_boundaries
from sparsefr.errors import UsageError, unknown
from sparsefr.stepping.markers import required_arguments

Function = Callable[..., Any]


class Written(NamedTuple):
    """What the user gave. `numbers` and `grids` name the parameters of each kind."""

    rule: Function
    constraints: Function | None
    stiff: Function | None
    objectives: Mapping[str, Function]
    boundaries: Any
    fields: Sequence[str]
    numbers: Sequence[str]
    grids: Sequence[str]
    data: Mapping[str, Any]
    shape: tuple[int, ...]


class Names(Mapping[str, Value]):
    """What a rule gets as f and as p. `otherwise` serves the names that it does not have."""

    def __init__(self, values: dict[str, Value], otherwise: Callable[[str], Value]) -> None:
        self._values, self._otherwise = values, otherwise

    def __getitem__(self, name: str) -> Value:
        return self._values[name] if name in self._values else self._otherwise(name)

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def trace(written: Written) -> Model:
    solved = _Tracing(written, ()).names_of_solved_fields() if written.constraints else ()
    model, again = (_Tracing(written, solved).run() for _ in range(2))
    if (model.formulas(), model.tracer.constants) != (again.formulas(), again.tracer.constants):
        raise UsageError(
            "The rule or an objective gave other formulas when it was run again, as it would if it "
            "drew a random number. It runs only on symbols, so that number would never change. "
            "Give fixed random numbers as `data`. For noise in time, use from_model."
        )
    return model


class _Tracing:
    def __init__(self, written: Written, solved: Sequence[str]) -> None:
        self.written, names = written, [*written.fields, *solved]
        self.tracer = tracer = Tracer(written.shape, len(names), len(written.numbers))
        data: Any = [partial(on_grid.mirrored, *named) for named in written.data.items()]
        self.model = Model(tracer, written.fields, solved, written.numbers, written.grids, data)
        on_grid_names = enumerate([*written.grids, *written.data])
        arrays = {name: Value(tracer, tracer.symbol(GRID, i)) for i, name in on_grid_names}
        numbered = enumerate(written.numbers)
        numbers = {name: Value(tracer, tracer.symbol(NUMBER, i), ()) for i, name in numbered}
        fields = {name: self._field(i) for i, name in enumerate(names)}
        self.f = Names(fields | {name: arrays[name] for name in written.data}, self._time)
        self.p: Names = Names(numbers | arrays, self._no_parameter)

    def _field(self, index: int) -> Value:
        return Value(self.tracer, self.tracer.symbol(FIELD, index), None, frozenset([None]))

    def _time(self, name: str) -> Value:
        if name != "t":
            raise unknown("field", name, self.f)
        return Value(self.tracer, self.tracer.constant(TIME), ())

    def _no_parameter(self, name: str) -> Value:
        raise unknown("parameter", name, self.p)

    def names_of_solved_fields(self) -> list[str]:
        """The constraints read these before they have returned their names, so any name will do."""
        self.f = Names(dict(self.f), lambda name: self._field(self.tracer.new_field()))
        names = list(self._call("the constraints", self._by_name, self.written.constraints))
        for name in set(names) & {*self.f, *self.p}:
            raise UsageError(
                f"The constraints return {name!r}, which is a field of the state, data or a "
                "parameter. Name each constraint after the new field that it is solved for."
            )
        return names

    def run(self) -> Model:
        written, model, fields = self.written, self.model, self.written.fields
        rule = self._call("the rule", self._by_name, written.rule, fields)
        for name in (name for name in fields if name not in rule):
            raise UsageError(f"Cannot trace the rule: it returns nothing for the field {name!r}.")
        model.rule = [rule[name] for name in fields]
        for name, function in written.objectives.items():
            self._call(f"objective {name!r}", self._add_objective, function)
        if written.stiff:
            stiff = self._call("the stiff terms", self._by_name, written.stiff, fields)
            model.stiff = {i: stiff[name] for i, name in enumerate(fields) if name in stiff}
        if written.constraints:
            zeros = self._call("the constraints", self._by_name, written.constraints, model.solved)
            model.constraints = dict(enumerate(map(zeros.get, model.solved), len(fields)))
        self._add_walls()
        return model

    def _call(self, what: str, function: Function, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except UsageError as error:
            raise UsageError(f"Cannot trace {what}: {error}") from error
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise UsageError(f"Cannot trace {what}: {error}. {_advice(error)}") from error

    def _by_name(self, function: Function, names: Sequence[str] | None = None) -> dict[str, Any]:
        found = function(self.f, self.p)
        if not (isinstance(found, Mapping) and all(isinstance(name, str) for name in found)):
            raise UsageError("it must return a dict of formulas, by the name of their field.")
        for name in set(found) - set(found if names is None else names):
            raise unknown("field in what it returns,", name, names or ())
        return {name: self.tracer.formula(found[name]) for name in names or found if name in found}

    def _value_of(self, function: Function) -> Any:
        return function(self.f) if required_arguments(function) == 1 else function(self.f, self.p)

    def _add_objective(self, function: Function) -> None:
        value, model = self._value_of(function), self.model
        model.objectives.append(self.tracer.formula(value))
        model.profiles.append(getattr(value, "axes", None) or ())
        indices = list(getattr(value, "indices", ()))
        if indices and None not in indices and self.written.shape:
            # The mean of a plain central difference is only what is left of it at the walls.
            is_centred = len(indices) > 1 and not np.sum(indices, axis=0).any()
            if not is_centred or self._is_a_plain_sum(value.formula):
                index = ", ".join(map(str, max(indices)))
                raise UsageError(
                    f"[{index}] shifts a field by so many points, and an objective is averaged "
                    f"over the whole grid. For the value at that point, write .at[{index}]. For "
                    "the average, end the objective with .mean()."
                )

    def _is_a_plain_sum(self, formula: Any) -> bool:
        slopes = [slope(formula, symbol) for symbol in self.tracer.read_by(formula, FIELD)]
        return not any(self.tracer.read_by(each, kind) for each in slopes for kind in (FIELD, GRID))

    def _add_walls(self) -> None:
        written, model = self.written, self.model
        axes = len(written.shape)
        walls, left_out = parse_boundaries(written.boundaries, written.fields, model.solved, axes)
        for i, (name, own) in enumerate(zip([*written.fields, *model.solved], walls, strict=True)):
            model.walls[i] = tuple(
                sides and (self._wall(name, axis, sides[0]), self._wall(name, axis, sides[1]))
                for axis, sides in enumerate(own)
            )
            if name in left_out and self._needs_walls(i):
                raise UsageError(
                    f"The solved field {name!r} is read beyond a wall, and a side in boundaries "
                    "has no wall for it. Add one."
                )

    def _needs_walls(self, solved: int) -> bool:
        """A pressure, whose constraint reads the state alone, takes its walls from that."""
        model = self.model
        if not model.fields_in(model.constraints[solved]) & model.constraints.keys():
            return False
        return any(
            offset and sides
            for formula in model.formulas()
            for v in self.tracer.read_by(formula, FIELD).values()
            for offset, sides in zip(v.offset, model.walls[solved], strict=True)
            if v.index == solved
        )

    def _wall(self, name: str, axis: int, wall: Wall) -> Wall:
        what = f"a wall of {name!r}"
        value, change = (self._call(what, self._on_wall, axis, given) for given in wall[:2])
        return Wall(value, change, wall.at)

    def _on_wall(self, axis: int, given: Any) -> Any:
        """A number stays one, and anything else becomes a formula."""
        if given is None or isinstance(given, float):
            return given
        if isinstance(given, str) or callable(given):
            value = self._value_of(given) if callable(given) else self.p[given]
            formula = self.tracer.formula(value)
            if self.model.fields_in(formula):
                raise UsageError(
                    "it reads a field, and may read only parameters, data and the time. For a flux "
                    "that depends on the field, give a slope of zero, and add the flux to the rule "
                    "with a mask in `data`."
                )
            return formula
        profile, shape = on_grid.real("a wall", given), self.written.shape
        if profile.shape != (wanted := shape[:axis] + shape[axis + 1 :]):
            raise UsageError(f"it has shape {profile.shape}, and the wall has shape {wanted}.")
        on_the_grid = np.expand_dims(profile, axis)
        return self.model.new_data(partial(on_grid.mirrored, "a wall", on_the_grid))


def _advice(error: Exception) -> str:
    """A library that knows nothing of symbols fails in its own way. Its files tell what it is."""
    files = " ".join(frame.filename for frame in traceback.extract_tb(error.__traceback__)[3:])
    kinds = {"fft": NO_FFT, "linalg": NO_MATRIX, "scipy/sparse": NO_MATRIX}
    return next((advice for word, advice in kinds.items() if word in files), ALLOWED)
