"""The source of the kernels that take the adjoint's columns back through a stencil.

They scatter each point's coefficients onto the neighbours that it reads, ghosts included.
"""

from typing import Any

import sympy

from sparsefr.equations.host.source import added_to, block, over_lanes
from sparsefr.equations.host.tangents import Table, TangentSource
from sparsefr.equations.values import FIELD, GRID


class TransposeSource(TangentSource):
    """The slots a are those of the fields that the stencil read, and y those that it wrote."""

    def _added(self, symbol: Any, column: str, value: str) -> str:
        """Add to one column of nu, or of the gradient by a parameter."""
        v = self.variables[symbol]
        if v.kind == FIELD:
            array, place = f"a{v.index}", f"({self.place(v)}) * wide + nu"
        elif v.kind == GRID:
            row = f"({self.place(v)}) * {self.formulas.grids} + {v.index}"
            array, place = "on_grids", f"({row}) * columns"
        else:
            array, place = "on_numbers", f"{v.index} * columns"
        return added_to(array, f"{place} + {column}", value, "_number")

    def _transposed(self, jacobian: Table, symbol: Any, given: str) -> str:
        terms = (
            f"{row[symbol][0]} * {given}{i}" for i, row in enumerate(jacobian) if symbol in row
        )
        return " + ".join(terms)

    def _on_blocks(self, jacobian: Table) -> list[str]:
        """Df^T on all the columns. What is read is cleared, to take the next step's sums."""
        lines = self.prefetched("y", self.outputs, "wide + c")
        lines += self.prefetched("a", self.formulas.fields, "wide + c")
        for i in self.outputs:
            lines += [f"d{i} = load(y{i}, row + c)", f"store(y{i}, row + c, zero())"]
        for symbol in self.of_fields:
            if value := self._transposed(jacobian, symbol, "d"):
                v = self.variables[symbol]
                lines.append(added_to(f"a{v.index}", self.place(v, "row + c", "wide"), value))
        return over_lanes("0", "wide", lines)

    def _on_parameters(self, jacobian: Table) -> list[str]:
        read = [f"w{i} = load_number(y{i}, row + nu + c)" for i in self.outputs]
        parameters = [s for s in self.varied if s not in self.of_fields]
        values = {s: self._transposed(jacobian, s, "w") for s in parameters}
        sums = [self._added(s, "c", value) for s, value in values.items() if value]
        return block("for c in range(columns):", read, sums)

    def _scattered(self, row: dict[Any, Any], column: str, factor: str) -> list[str]:
        """Add one formula's derivatives to a column."""
        lines = {s: self._added(s, column, f"{factor} * {name}") for s, (name, _) in row.items()}
        by_parameter = [line for s, line in lines.items() if s not in self.of_fields]
        by_field = [line for s, line in lines.items() if s in self.of_fields]
        return by_field + block("if columns:", by_parameter)

    def _of_trace(self) -> list[str]:
        """The gradient of trace(eps^T Df e), by the state and by the parameters."""
        pairs = {
            sympy.Symbol(f"pair{i}_{s}"): (i, s, slope)
            for i, row in enumerate(self.derivatives("J", self.formulas.rule, self.of_fields))
            for s, (_, slope) in row.items()
            if slope.free_symbols & set(self.varied)
        }
        trace = sum((pair * slope for pair, (_, _, slope) in pairs.items()), sympy.S.Zero)
        products = [
            f"sum_{pair} = sum_{pair} + load(y{i}, row + c) * {self.tangent(s, 'c', 'load')}"
            for pair, (i, s, _) in pairs.items()
        ]
        ahead = self.prefetched("t", self.formulas.fields, "width + c")
        gradient = self.derivatives("G", [trace], self.varied)
        return block(
            "if width:",
            [f"sum_{pair} = zero()" for pair in pairs],
            over_lanes("0", "width", ahead + products),
            [f"{pair} = total(sum_{pair})" for pair in pairs],
            self.computed(gradient),
            self._scattered(gradient[0], "mu", "1.0"),
        )

    def pull(self) -> list[str]:
        jacobian = self.derivatives("J", self.formulas.rule, self.varied)
        points = self.at_points(
            ["row = q * wide"],
            self.computed(jacobian),
            self._of_trace(),
            self._on_parameters(jacobian),
            self._on_blocks(jacobian),
        )
        fields = self.formulas.fields
        opening = self.opening(t=fields, a=fields, y=self.outputs)
        return opening + self.over_panels("1 + width + 2 * wide", "True", points)

    def force(self) -> list[str]:
        """Add the objectives' derivatives, with a column of nu for each of their entries."""
        gradient = self.derivatives("g", self.formulas.rule, self.varied)
        lines = self.computed(gradient)
        for k, row in enumerate(gradient):
            lines += [f"entry = {self.entry_at_point(k)}", "share = load_number(shares, entry)"]
            lines += self._scattered(row, "entry", "share")
        return self.opening(a=self.formulas.fields) + self.over_lines(self.at_points(lines))
