"""SymPy formulas as lines of Python that Numba can compile, for floats or for lanes."""

from collections.abc import Iterable, Mapping
from itertools import count
from typing import Any

import sympy

from sparsefr.equations.functions import Power, Where, Wrapped
from sparsefr.errors import UsageError

_MOST_PRODUCTS = 8  # a whole power up to this is written as products


class Printer:
    """`invariant` symbols are the same at every grid point.

    They come first in each product and sum, so that the compiler takes them out of the loops.
    """

    def __init__(self, invariant: Iterable[Any]) -> None:
        self._invariant, self._numbers = set(invariant), count()

    def assignments(self, formulas: Mapping[str, Any]) -> list[str]:
        """Lines that give each name its formula, computing what they share once."""
        names = (sympy.Symbol(f"shared{number}") for number in self._numbers)
        shared, reduced = sympy.cse(list(formulas.values()), names)
        lines = []
        for name, formula in [*shared, *zip(formulas, reduced, strict=True)]:
            if isinstance(name, sympy.Symbol) and self._is_invariant(formula):
                self._invariant.add(name)
            lines.append(f"{name} = {self.text(formula)}")
        return lines

    def _is_invariant(self, formula: Any) -> bool:
        return formula.free_symbols <= self._invariant

    def text(self, formula: Any) -> str:
        if formula.is_Symbol:
            return str(formula)
        if formula.is_number and not formula.has(Wrapped, Where, Power):
            if not (formula.is_real and formula.is_finite):
                raise UsageError(f"The rule or a derivative of it holds the number {formula}.")
            return f"({float(formula)!r})"
        if formula.is_Add or formula.is_Mul:
            parts = sorted(formula.args, key=lambda a: (not self._is_invariant(a), a.sort_key()))
            return f"({(' + ' if formula.is_Add else ' * ').join(map(self.text, parts))})"
        if formula.is_Pow:
            return self._power(self.text(formula.base), formula.exp)
        arguments = [self.text(argument) for argument in formula.args]
        if isinstance(formula, Wrapped):
            return "({0} - {1} * maths.floor({0} / {1}))".format(*arguments)
        if isinstance(formula, Where):
            return f"maths.where({', '.join(arguments)})"
        if isinstance(formula, Power):
            (base, exponent, _), logs = arguments, int(formula.args[2])
            factors = [self._power(base, formula.args[1]), *[f"maths.log({base})"] * logs]
            at_zero = "0.0" if logs else f"maths.where(maths.fabs({exponent}), 0.0, 1.0)"
            return f"maths.where(maths.fabs({base}), {' * '.join(factors)}, {at_zero})"
        return f"maths.{type(formula).__name__}({', '.join(arguments)})"

    def _power(self, base: str, exponent: Any) -> str:
        if exponent.is_number and exponent < 0:
            return f"(1.0 / {self._power(base, -exponent)})"
        if exponent.is_Integer and exponent <= _MOST_PRODUCTS:
            return f"({' * '.join([base] * int(exponent))})"
        if exponent == sympy.S.Half:
            return f"maths.sqrt({base})"
        return f"maths.power({base}, {self.text(exponent)})"
