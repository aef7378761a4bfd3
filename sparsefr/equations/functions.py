"""The functions that a rule may use, as SymPy formulas, and their derivatives."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import sympy


class Wrapped(sympy.Function):
    """a % b, which has the slope 1 in a wherever it has one."""

    def fdiff(self, argindex: int = 1) -> Any:
        a, b = self.args
        return sympy.S.One if argindex == 1 else (Wrapped(a, b) - a) / b


class Where(sympy.Function):
    """Where(c, a, b) is a where c > 0, and b elsewhere. Its slope is that of the branch taken."""

    @classmethod
    def eval(cls, c: Any, a: Any, b: Any) -> Any:
        if a == b:
            return a
        return (a if c > 0 else b) if c.is_Number else None

    def _eval_derivative(self, symbol: Any) -> Any:
        c, a, b = self.args
        return Where(c, a.diff(symbol), b.diff(symbol))


class Power(sympy.Function):
    """Power(b, e, n) is b^e log(b)^n, as it occurs in a derivative. It is never infinite at b = 0.

    SymPy's own slope of b^e is e b^e / b, which is 0 / 0 at a wall where b is zero. A slope that is
    truly infinite there is taken as zero, since it multiplies a tangent that is zero too.
    """

    def fdiff(self, argindex: int = 1) -> Any:
        b, e, n = self.args
        if argindex == 2:
            return Power(b, e, n + 1)
        return e * Power(b, e - 1, n) + n * Power(b, e - 1, n - 1)


def is_fractional(part: Any) -> bool:
    return part.is_Pow and not part.exp.is_Integer and not part.base.is_number


def slope(formula: Any, symbol: Any) -> Any:
    if symbol not in formula.free_symbols:
        return sympy.S.Zero
    return formula.replace(is_fractional, lambda part: Power(*part.args, 0)).diff(symbol)


def _is_true(c: Any) -> Any:
    return c if isinstance(c, Where) and {*c.args[1:]} <= {0, 1} else Where(c**2, 1, 0)


def where(c: Any, a: Any, b: Any) -> Any:
    if not isinstance(test := _is_true(c), Where):
        return a if test == 1 else b
    return Where(test.args[0], *((a, b) if test.args[1] == 1 else (b, a)))


UFUNCS: dict[str, Callable[..., Any]] = {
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
    **dict.fromkeys(("absolute", "fabs"), lambda x: Where(-x, -x, x)),
    **dict.fromkeys(("maximum", "fmax"), lambda x, y: Where(y - x, y, x)),
    **dict.fromkeys(("minimum", "fmin"), lambda x, y: Where(x - y, y, x)),
    "sign": lambda x: Where(x, 1, Where(-x, -1, 0)),
    "heaviside": lambda x, at_zero: Where(x, 1, Where(-x, 0, at_zero)),
    "greater": lambda x, y: Where(x - y, 1, 0),
    "less": lambda x, y: Where(y - x, 1, 0),
    "greater_equal": lambda x, y: Where(y - x, 0, 1),
    "less_equal": lambda x, y: Where(x - y, 0, 1),
    "equal": lambda x, y: where(x - y, 0, 1),
    "not_equal": lambda x, y: where(x - y, 1, 0),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda x, y: where(x, _is_true(y), 0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda x, y: where(x, 1, _is_true(y))),
    **dict.fromkeys(("logical_not", "invert"), lambda x: where(x, 0, 1)),
}


def evaluated(
    formula: Any,
    known: dict[Any, Any],
    xp: Any = np,
    special: Callable[[Any], Any] = lambda part: None,
) -> Any:
    """By NumPy or JAX. `known` has the symbols, and gains each part that is worked out.

    `special` may give the value of a part in its own way.
    """
    if formula not in known:
        if (value := special(formula)) is None:
            value = _applied(formula, [evaluated(a, known, xp, special) for a in formula.args], xp)
        known[formula] = value
    return known[formula]


def _applied(formula: Any, parts: list[Any], xp: Any) -> Any:
    if not parts:
        return np.float64(formula)
    if formula.is_Add or formula.is_Mul:
        return reduce(operator.add if formula.is_Add else operator.mul, parts)
    if formula.is_Pow:
        return parts[0] ** (int(formula.exp) if formula.exp.is_Integer else parts[1])
    if isinstance(formula, Where):
        return xp.where(parts[0] > 0, *parts[1:])
    if isinstance(formula, Power):
        b, e, n = parts
        return xp.where(b == 0, 1.0 * (e == 0) * (n == 0), b**e * xp.log(xp.abs(b)) ** n)
    name = "remainder" if isinstance(formula, Wrapped) else type(formula).__name__
    return getattr(xp, "arc" + name[1:] if name.startswith("a") else name)(*parts)
