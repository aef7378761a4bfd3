"""Running a user's rule once on symbols, to learn its formulas.

Every symbol is named by numbers alone, so no name of the user's can reach the generated source.
"""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
import sympy

from sparsefr.errors import UsageError, unknown

FIELD, GRID, NUMBER = "f", "g", "p"


class Variable(NamedTuple):
    kind: str  # a FIELD of the state; a parameter or data on the GRID; a NUMBER
    index: int  # type: ignore[assignment]
    offset: tuple[int, ...] = ()


class Wrapped(sympy.Function):
    """a % b, which has the slope 1 in a wherever it has one."""

    def fdiff(self, argindex: int = 1) -> Any:
        a, b = self.args
        return sympy.S.One if argindex == 1 else (Wrapped(a, b) - a) / b


_UFUNCS: dict[str, Callable[..., Any]] = {
    **{
        n: getattr(sympy, n)
        for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")
    },
    **{
        f"arc{n}": getattr(sympy, f"a{n}")
        for n in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": operator.pos,
    "power": operator.pow,
    "float_power": operator.pow,
    "remainder": Wrapped,
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "hypot": lambda x, y: sympy.sqrt(x**2 + y**2),
    "expm1": lambda x: sympy.exp(x) - 1,
    "exp2": lambda x: 2**x,
    "log1p": lambda x: sympy.log(1 + x),
    "log2": lambda x: sympy.log(x, 2),
    "log10": lambda x: sympy.log(x, 10),
}
_SMOOTH_ONLY = (
    "A rule may use arithmetic, % and NumPy's smooth functions. Use a mask in `data` to treat "
    "places differently, and np.tanh for a switch. A solver that is not smooth can use from_step."
)


class Tracer:
    def __init__(self, dimensions: int, numbers: Sequence[str]) -> None:
        self.dimensions, self.numbers = dimensions, list(numbers)
        self.variables: dict[Any, Variable] = {}
        self.constants: dict[float | None, Any] = {}  # None stands for the time

    def symbol(self, variable: Variable) -> Any:
        where = "".join(f"_{'m' * (o < 0)}{abs(o)}" for o in variable.offset)
        self.variables[symbol := sympy.Symbol(f"{variable.kind}{variable.index}{where}")] = variable
        return symbol

    def value(self, kind: str, index: int) -> "Value":
        offset = () if kind == NUMBER else (0,) * self.dimensions
        return Value(self, self.symbol(Variable(kind, index, offset)))

    def formula(self, value: Any, is_exponent: bool = False) -> Any:
        """Most constants are read at run time, so that another grid spacing needs no compiling."""
        if isinstance(value, Value):
            return value.formula
        if isinstance(value, np.ndarray) and value.size == 1:
            return self.formula(value.item(), is_exponent)
        if not isinstance(value, Real) or not np.isfinite(number := float(value)):
            raise UsageError(
                f"it uses {value!r:.60}, where a finite real number should be. A rule sees one "
                "grid point, so give arrays on the grid as `data`, and read them from f like "
                "fields."
            )
        if isinstance(value, Integral) or number == 0 or is_exponent:
            return sympy.Rational(number) if 4 * number % 1 == 0 else sympy.Float(number, 17)
        return self.constant(number)

    def constant(self, number: float | None) -> Any:
        place = len(self.numbers) + len(self.constants)
        return self.constants.setdefault(number, self.symbol(Variable(NUMBER, place)))

    def call(self, what: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except UsageError as error:
            raise UsageError(f"Cannot trace {what}: {error}") from error
        except (TypeError, ValueError, AttributeError) as error:
            raise UsageError(f"Cannot trace {what}: {error}. {_SMOOTH_ONLY}") from error


def _binary(name: str, is_reflected: bool = False) -> Callable[["Value", Any], Any]:
    def method(self: "Value", other: Any) -> Any:
        return _apply(self.tracer, name, (other, self) if is_reflected else (self, other))

    return method


def _apply(tracer: Tracer, name: str, inputs: Sequence[Any]) -> Any:
    if any(isinstance(v, np.ndarray) and v.dtype == object for v in inputs):  # a vector of values
        boxed = [
            np.array([v], dtype=object)[0:1].reshape(()) if isinstance(v, Value) else v
            for v in inputs
        ]
        return np.frompyfunc(lambda *each: _apply(tracer, name, each), len(inputs), 1)(*boxed)
    if name not in _UFUNCS:
        raise UsageError(f"np.{name} is not one of the smooth functions. {_SMOOTH_ONLY}")
    formulas = [tracer.formula(v, i == 1 and "power" in name) for i, v in enumerate(inputs)]
    return Value(tracer, _UFUNCS[name](*formulas))


def _refusal(what: str) -> Callable[..., NoReturn]:
    def method(self: "Value", *others: Any) -> NoReturn:
        raise UsageError(f"{what}. {_SMOOTH_ONLY}")

    return method


class Value:
    """A field, a parameter, or anything computed from them. Indexing moves it to a neighbour."""

    def __init__(self, tracer: Tracer, formula: Any) -> None:
        self.tracer, self.formula = tracer, formula

    def __getitem__(self, offset: Any) -> "Value":
        tracer, shift = self.tracer, offset if isinstance(offset, tuple) else (offset,)
        if shift == (0,):
            return self
        if len(shift) != tracer.dimensions or not all(isinstance(o, Integral) for o in shift):
            raise UsageError(
                f"it has the offset [{offset!r}]. On this grid an offset is {tracer.dimensions} "
                "whole number(s), as in u[1] on a line or u[0, -1] on a plane."
            )
        moved = {
            symbol: tracer.symbol(v._replace(offset=tuple(map(int, np.add(v.offset, shift)))))
            for symbol in self.formula.free_symbols
            if (v := tracer.variables[symbol]).kind != NUMBER
        }
        return Value(tracer, self.formula.xreplace(moved))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _apply(self.tracer, ufunc.__name__, inputs)

    def __array_function__(self, function: Any, *arguments: Any) -> NoReturn:
        raise UsageError(f"np.{function.__name__} does not apply to one grid point. {_SMOOTH_ONLY}")

    def __getattr__(self, name: str) -> Any:
        """NumPy calls a function of an array of objects as a method of each."""
        if name not in _UFUNCS:
            raise AttributeError(f"a value at one grid point has no attribute {name!r}")
        return lambda *others: _apply(self.tracer, name, (self, *others))

    def __neg__(self) -> "Value":
        return Value(self.tracer, -self.formula)

    def __pos__(self) -> "Value":
        return self

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", True)
    __pow__, __rpow__ = _binary("power"), _binary("power", True)
    __mod__, __rmod__ = _binary("remainder"), _binary("remainder", True)
    __bool__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refusal(
        "it compares a field or a parameter, as `if`, min and max do"
    )
    __abs__ = __floordiv__ = __round__ = _refusal("abs, // and round are not smooth")
    __float__ = __int__ = _refusal("it needs a plain number, as math.sin does and np.sin does not")
    __iter__ = _refusal("it loops over a field")


class Names(Mapping[str, Value]):
    """What the rule gets as f and as p."""

    def __init__(self, kind: str, values: dict[str, Value], timer: Tracer | None = None) -> None:
        self._kind, self._values, self._timer = kind, values, timer

    def __getitem__(self, name: str) -> Value:
        if name == "t" and name not in self._values and self._timer:
            return Value(self._timer, self._timer.constant(None))
        if name not in self._values:
            raise unknown(self._kind, name, self._values)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class Formulas(NamedTuple):
    rule: list[Any]  # one for each field
    objectives: list[Any]
    variables: dict[Any, Variable]  # those that they use
    constants: list[float | None]  # the NUMBERs that follow the parameters; None is the time
    numbers: int  # parameters that are numbers
    grids: int  # arrays on the grid, of which
    varied_grids: int  # so many are parameters, and come first

    def widths(self, dimensions: int) -> tuple[int, ...]:
        """How far the stencil reaches along each axis."""
        offsets = [v.offset for v in self.variables.values() if v.kind != NUMBER]
        return tuple(max((abs(o[axis]) for o in offsets), default=0) for axis in range(dimensions))


def trace(
    rule: Callable[..., Any],
    objectives: Mapping[str, Callable[..., Any]],
    fields: Sequence[str],
    numbers: Sequence[str],
    grids: Sequence[str],
    data: Sequence[str],
    dimensions: int,
) -> Formulas:
    """`numbers` and `grids` name the parameters of each kind. Data can be read from f or from p."""
    tracer = Tracer(dimensions, numbers)
    on_grid = {name: tracer.value(GRID, i) for i, name in enumerate([*grids, *data])}
    state = {name: tracer.value(FIELD, i) for i, name in enumerate(fields)}
    f = Names("field", state | {name: on_grid[name] for name in data}, tracer)
    p = Names("parameter", {n: tracer.value(NUMBER, i) for i, n in enumerate(numbers)} | on_grid)

    def formulas(*arguments: Names) -> list[Any]:
        new = rule(*arguments)
        if not isinstance(new, Mapping):
            raise UsageError(f"it must return a dict with a formula for each of {list(fields)}.")
        for name in set(new) - set(fields):
            raise unknown("field in what it returns,", name, fields)
        for name in set(fields) - set(new):
            raise UsageError(f"it returns nothing for the field {name!r}.")
        return [tracer.formula(new[name]) for name in fields]

    rules = tracer.call("the rule", formulas, f, p)
    averaged = [
        tracer.call(f"objective {name!r}", lambda g=function: tracer.formula(g(f, p)))
        for name, function in objectives.items()
    ]
    used = set().union(*(formula.free_symbols for formula in (*rules, *averaged)))
    variables = {symbol: tracer.variables[symbol] for symbol in sorted(used, key=str)}
    return Formulas(
        rules, averaged, variables, list(tracer.constants), len(numbers), len(on_grid), len(grids)
    )
