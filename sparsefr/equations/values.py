"""What a rule computes with: symbols that behave as the numbers at one grid point would.

Every symbol is named by numbers alone, so no name of the user's can reach the generated source.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from numbers import Complex, Integral, Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
import sympy

from sparsefr.equations.functions import UFUNCS, where
from sparsefr.errors import UsageError

FIELD, GRID, NUMBER = "f", "g", "p"
# The constants that change. The last is the multiple of the rate that a stage adds.
TIME, STEP, WEIGHT = "time", "dt", "weight"
KEPT, AVERAGED = "kept", "averaged"

ALLOWED = (
    "A rule may use arithmetic, NumPy's functions of one number (such as np.sin, abs, np.maximum "
    "and np.where), np.mean and np.sum. A solver that needs more can use from_step or from_jax."
)
NO_FFT = (
    "A rule sees one grid point, so it cannot take an FFT. To invert a Laplacian, give the "
    "equation as `constraints`. For a spectral solver, use from_jax or from_step."
)
NO_MATRIX = (
    "A rule sees one grid point, so it cannot apply a matrix to a whole field. Write a sparse one "
    "as a stencil, and its inverse as `constraints`. For a dense one, use from_jax or from_step."
)
NO_COMPLEX = (
    "A rule's numbers are real. Write the real and imaginary parts as two fields, or use "
    "from_step, which takes a complex state."
)
_SHIFT = "Index the field to reach a neighbour: u[1] - u is a difference along a line."
_ADVICE = {
    **dict.fromkeys(("dot", "matmul", "tensordot", "einsum", "inner", "solve"), NO_MATRIX),
    **dict.fromkeys(("roll", "diff", "gradient", "pad", "convolve"), _SHIFT),
    **dict.fromkeys(("real", "imag", "conjugate", "angle"), NO_COMPLEX),
}


class Variable(NamedTuple):
    kind: str  # a FIELD; a parameter or data on the GRID; a NUMBER
    index: int  # type: ignore[assignment]
    offset: tuple[int, ...] = ()


class Reduction(NamedTuple):
    """A field that is a formula's mean along some axes, or its value at one place on them."""

    formula: Any
    picks: tuple[int | str, ...]  # for each axis a place, AVERAGED or KEPT


class Tracer:
    """It makes the symbols, and remembers what each stands for."""

    def __init__(self, shape: tuple[int, ...], fields: int, numbers: int) -> None:
        self.shape, self.fields, self.numbers = shape, fields, numbers
        self.variables: dict[Any, Variable] = {}
        self.constants: dict[float | str, Any] = {}
        self.reductions: dict[int, Reduction] = {}  # by the number of the field

    def symbol(self, kind: str, index: int, offset: Sequence[int] | None = None) -> Any:
        offset = (0,) * len(self.shape) * (kind != NUMBER) if offset is None else tuple(offset)
        place = "".join(f"_{'m' * (o < 0)}{abs(o)}" for o in offset)
        symbol = sympy.Symbol(f"{kind}{index}{place}")
        self.variables[symbol] = Variable(kind, index, offset)
        return symbol

    def read_by(self, formula: Any, kind: str) -> dict[Any, Variable]:
        symbols = sorted(formula.free_symbols, key=str)
        return {s: self.variables[s] for s in symbols if self.variables[s].kind == kind}

    def new_field(self) -> int:
        self.fields += 1
        return self.fields - 1

    def constant(self, number: float | str) -> Any:
        if number not in self.constants:
            self.constants[number] = self.symbol(NUMBER, self.numbers + len(self.constants))
        return self.constants[number]

    def formula(self, value: Any, is_exponent: bool = False) -> Any:
        """Most constants are read at run time, so that another grid spacing needs no compiling."""
        if isinstance(value, Value):
            return value.formula
        if isinstance(value, np.ndarray | np.bool_) and value.size == 1:
            return self.formula(value.item(), is_exponent)
        if isinstance(value, Complex) and not isinstance(value, Real):
            raise UsageError(f"it uses {value!r}. {NO_COMPLEX}")
        if not isinstance(value, Real) or not np.isfinite(number := float(value)):
            raise UsageError(
                f"it uses {value!r:.60}, where a finite real number should be. A rule sees one "
                "grid point, so give arrays on the grid as `data`, and read them from f like "
                "fields."
            )
        if isinstance(value, Integral) or number == 0 or is_exponent:
            return sympy.Rational(number) if 4 * number % 1 == 0 else sympy.Float(number, 17)
        return self.constant(number)

    def shifted(self, formula: Any, shift: Sequence[int]) -> Any:
        def moved(v: Variable) -> Any:
            if v.kind == FIELD and (found := self.reductions.get(v.index)):
                along = [o * (pick == KEPT) for o, pick in zip(shift, found.picks, strict=True)]
                return self.reduced(self.shifted(found.formula, along), found.picks)
            return self.symbol(v.kind, v.index, np.add(v.offset, shift).tolist())

        on_grid = self.read_by(formula, FIELD) | self.read_by(formula, GRID)
        return formula.xreplace({symbol: moved(v) for symbol, v in on_grid.items()})

    def reduction_of(self, formula: Any) -> Reduction | None:
        v = self.variables.get(formula)
        return self.reductions.get(v.index) if v and v.kind == FIELD else None

    def reduced(self, formula: Any, picks: Sequence[int | str]) -> Any:
        if inner := self.reduction_of(formula):
            formula = inner.formula
            picks = [b if a == KEPT else a for a, b in zip(inner.picks, picks, strict=True)]
        if all(pick == KEPT for pick in picks):
            return formula
        if (wanted := Reduction(formula, tuple(picks))) not in self.reductions.values():
            self.reductions[self.new_field()] = wanted
        return self.symbol(FIELD, next(i for i, r in self.reductions.items() if r == wanted))


def _method(name: str, is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Value", *other: Any) -> Any:
        return _apply(self.tracer, name, (*other, self) if is_reflected else (self, *other))

    return method


def _apply(tracer: Tracer, name: str, inputs: Sequence[Any]) -> Any:
    if name not in UFUNCS and name != "where":
        raise UsageError(_cannot_use(name))
    if any(isinstance(v, np.ndarray) and v.dtype == object for v in inputs):  # a vector of values
        boxed = [
            np.array([v], dtype=object)[0:1].reshape(()) if isinstance(v, Value) else v
            for v in inputs
        ]
        return np.frompyfunc(lambda *each: _apply(tracer, name, each), len(inputs), 1)(*boxed)
    formulas = [tracer.formula(v, i == 1 and "power" in name) for i, v in enumerate(inputs)]
    values = [v for v in inputs if isinstance(v, Value)]
    axes = [v.axes for v in values if v.axes is not None]
    return Value(
        tracer,
        UFUNCS.get(name, where)(*formulas),
        tuple(sorted(set().union(*axes))) if len(axes) == len(values) else None,
        frozenset().union(*(v.indices for v in values)),
    )


def _cannot_use(name: str) -> str:
    return f"it uses np.{name}. {NO_FFT if 'fft' in name else _ADVICE.get(name, ALLOWED)}"


def _refusal(text: str) -> Callable[..., NoReturn]:
    def method(self: "Value", *others: Any) -> NoReturn:
        raise UsageError(text)

    return method


@dataclass(frozen=True, eq=False, repr=False)
class Value:
    """A field, a parameter, or anything computed from them. Indexing moves it to a neighbour."""

    tracer: Tracer
    formula: Any
    axes: tuple[int, ...] | None = None  # that a profile lies along, or () for a single number
    indices: frozenset[Any] = frozenset()  # written after its fields; None for a field without

    def __getitem__(self, offset: Any) -> "Value":
        dimensions = len(self.tracer.shape)
        shift = offset if isinstance(offset, tuple) else (offset,)
        if all(o is Ellipsis or _is_colon(o) for o in shift):
            return self.at[offset]
        fits = len(shift) == dimensions or shift == (0,)
        if not (fits and all(isinstance(o, Integral) for o in shift)):
            raise UsageError(
                f"it has the offset [{offset!r}]. On this grid an offset is {dimensions} whole "
                "number(s), as in u[1] on a line or u[0, -1] on a plane. For a place on the grid, "
                "write u.at[4] or u.at[0, :]."
            )
        if self.axes is not None and self.tracer.read_by(self.formula, FIELD):
            raise UsageError(
                "it indexes a mean or a profile. Take one entry with .at[...], or shift the field "
                "before it is averaged."
            )
        shift = shift if any(shift) else (0,) * dimensions
        written = {tuple(np.add(shift, index or 0).tolist()) for index in self.indices}
        moved = self.tracer.shifted(self.formula, shift)
        return Value(self.tracer, moved, None, frozenset(written))

    @property
    def at(self) -> "_Places":
        """Index this with places on the grid, as a NumPy array would be."""
        return _Places(self)

    def own_axes(self) -> tuple[int, ...]:
        """Those that the user counts along. A parameter is the same at every point of the grid."""
        is_reduced = self.axes is not None and self.tracer.read_by(self.formula, FIELD)
        return self.axes or (() if is_reduced else tuple(range(len(self.tracer.shape))))

    def picked(self, picks: Sequence[int | str]) -> "Value":
        by_axis = dict(zip(self.own_axes(), picks, strict=True))
        whole = [by_axis.get(axis, KEPT) for axis in range(len(self.tracer.shape))]
        axes = tuple(axis for axis, pick in by_axis.items() if pick == KEPT)
        return Value(self.tracer, self.tracer.reduced(self.formula, whole), axes)

    def _places_of(self, axis: Any) -> tuple[int, ...]:
        count = len(self.own_axes())
        axes = range(count) if axis is None else axis
        return np.lib.array_utils.normalize_axis_tuple(axes, count)

    def mean(self, axis: Any = None, keepdims: bool = False) -> "Value":
        """The result broadcasts against the grid either way, so `keepdims` changes nothing."""
        places = self._places_of(axis)
        return self.picked([AVERAGED if i in places else KEPT for i in range(len(self.own_axes()))])

    def sum(self, axis: Any = None, keepdims: bool = False) -> "Value":
        count = prod(self.tracer.shape[self.own_axes()[i]] for i in self._places_of(axis))
        return self.mean(axis) * float(count)

    def clip(self, a_min: Any = None, a_max: Any = None) -> Any:
        value = self if a_min is None else _apply(self.tracer, "maximum", (self, a_min))
        return value if a_max is None else _apply(self.tracer, "minimum", (value, a_max))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            raise UsageError(_cannot_use(f"{ufunc.__name__}.{method}"))
        if options:
            raise UsageError(
                f"it gives np.{ufunc.__name__} the option {next(iter(options))}=, or changes an "
                "array in place. A rule changes nothing: use the value that the function returns."
            )
        return _apply(self.tracer, ufunc.__name__, inputs)

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        name = function.__name__
        if name == "where" and len(given) == 3:
            return _apply(self.tracer, name, given)
        if name in ("mean", "sum", "clip") and isinstance(given[0], Value):
            return getattr(given[0], name)(*given[1:], **options)
        raise UsageError(_cannot_use(name))

    def __getattr__(self, name: str) -> Any:
        """NumPy calls a function of an array of objects as a method of each."""
        if name not in UFUNCS:
            raise AttributeError(f"a value at one grid point has no attribute {name!r}")
        return lambda *others: _apply(self.tracer, name, (self, *others))

    __add__, __radd__ = _method("add"), _method("add", True)
    __sub__, __rsub__ = _method("subtract"), _method("subtract", True)
    __mul__, __rmul__ = _method("multiply"), _method("multiply", True)
    __truediv__, __rtruediv__ = _method("divide"), _method("divide", True)
    __pow__, __rpow__ = _method("power"), _method("power", True)
    __mod__, __rmod__ = _method("remainder"), _method("remainder", True)
    __neg__, __pos__, __abs__ = _method("negative"), _method("positive"), _method("absolute")
    __lt__, __le__, __eq__ = _method("less"), _method("less_equal"), _method("equal")
    __gt__, __ge__, __ne__ = _method("greater"), _method("greater_equal"), _method("not_equal")
    __and__ = __rand__ = _method("logical_and")
    __or__ = __ror__ = _method("logical_or")
    __invert__ = _method("logical_not")
    __bool__ = _refusal(
        "it branches on a field or a parameter, as `if`, min and max do. A rule runs once, on "
        "symbols, so write np.where, np.minimum or np.maximum."
    )
    __matmul__ = __rmatmul__ = _refusal(f"it uses @. {NO_MATRIX}")
    __floordiv__ = __round__ = _refusal(f"it uses // or round. {ALLOWED}")
    __float__ = __int__ = _refusal("it needs a plain number, as math.sin does and np.sin does not.")
    __iter__ = _refusal("it loops over a field. Use np.sum or np.mean.")
    __setitem__ = _refusal(
        "it assigns to an entry of a field. Set walls with `boundaries`, and other places with a "
        "mask in `data`."
    )


def _is_colon(index: Any) -> bool:
    return isinstance(index, slice) and index == slice(None)


class _Places:
    def __init__(self, value: Value) -> None:
        self._value = value

    def __getitem__(self, index: Any) -> Value:
        value, given = self._value, list(index if isinstance(index, tuple) else [index])
        sizes = [value.tracer.shape[axis] for axis in value.own_axes()]
        gap = next((i for i, entry in enumerate(given) if entry is Ellipsis), len(given))
        del given[gap : gap + 1]
        given[gap:gap] = [slice(None)] * (len(sizes) - len(given))
        if len(given) > len(sizes) or not all(
            _is_colon(i) or (isinstance(i, Integral) and -size <= int(i) < size)
            for i, size in zip(given, sizes, strict=True)
        ):
            raise UsageError(
                f"it has .at[{index!r}], on a shape of {tuple(sizes)}. Each index must be a place "
                "on its axis, or a colon for all of it. For a region, multiply by a mask in `data`."
            )
        picks = [KEPT if _is_colon(i) else int(i) % n for i, n in zip(given, sizes, strict=True)]
        return value.picked(picks)
