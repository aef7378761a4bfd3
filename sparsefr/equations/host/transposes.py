"""The source of a rule's transposed kernel. `packed_transposes.py` describes its arrays.

It scatters each point's coefficients onto the neighbours that the rule reads, ghosts included.
"""

from typing import Any

import sympy

from sparsefr.equations.generating import Source, Table, block, over_lanes
from sparsefr.equations.values import GRID


class SourceWithTransposes(Source):
    def kernels(self) -> list[tuple[str, list[str]]]:
        return [*super().kernels(), ("**NO_ALLOCATION", self.pull())]

    def added(self, symbol: Any, column: str, value: str) -> str:
        """Add to one column of nu, or of the gradient by a parameter."""
        v = self.variables[symbol]
        if self.is_field(symbol):
            array, place = "A", f"{self.row(symbol, 'target')} * wide + nu + {column}"
        elif v.kind == GRID:
            row = f"{self.point(v)} * {self.formulas.varied_grids} + {v.index}"
            array, place = "on_grids", f"({row}) * columns + {column}"
        else:
            array, place = "on_numbers", f"{v.index} * columns + {column}"
        return f"at = {place}; store_number({array}, at, load_number({array}, at) + {value})"

    def given(self, field: int, column: str) -> str:
        return f"{self.place('given', field)} * wide + {column}"

    def transposed(self, jacobian: Table, symbol: Any) -> str:
        return " + ".join(
            f"{row[symbol][0]} * d{f}" for f, row in enumerate(jacobian) if symbol in row
        )

    def on_blocks(self, jacobian: Table) -> list[str]:
        """Df^T on all the columns. What is read is cleared, to take the next step's sums."""
        lines = self.prefetched("A", "given", range(self.fields), "wide + c")
        lines += self.prefetched("A", "target", self.inputs, "wide + c")
        for f in range(self.fields):
            lines += [
                f"d{f} = load(A, {self.given(f, 'c')})",
                f"store(A, {self.given(f, 'c')}, zero())",
            ]
        for s in filter(self.is_field, self.varied):
            if value := self.transposed(jacobian, s):
                place = f"{self.row(s, 'target')} * wide + c"
                lines.append(f"at = {place}; store(A, at, load(A, at) + {value})")
        return over_lanes("0", "wide", lines)

    def on_parameters(self, jacobian: Table) -> list[str]:
        read = [f"d{f} = load_number(A, {self.given(f, 'nu + c')})" for f in range(self.fields)]
        values = {s: self.transposed(jacobian, s) for s in self.varied if not self.is_field(s)}
        sums = [self.added(s, "c", value) for s, value in values.items() if value]
        return block("for c in range(columns):", read, sums)

    def scattered(self, gradient: Table, column: str, factor: str, reads: bool = True) -> list[str]:
        """Add each row's derivatives, to the columns from `column` on."""
        lines: dict[bool, list[str]] = {True: [], False: []}
        for k, row in enumerate(gradient):
            for s, (name, _) in row.items():
                lines[self.is_field(s)].append(
                    self.added(s, f"{column} + {k}", f"{factor} * {name}")
                )
        return [*self.computed(gradient, reads), *lines[True], *block("if columns:", lines[False])]

    def second_order(self) -> list[str]:
        """The gradient of trace(eps^T Df e), by the state and by the parameters."""
        pairs = {
            sympy.Symbol(f"pair{f}_{s}"): (f, s, slope)
            for f, row in enumerate(self.derivatives("J", self.formulas.rule, self.of_fields))
            for s, (_, slope) in row.items()
            if slope.free_symbols & set(self.varied)
        }
        trace = sum((pair * slope for pair, (_, _, slope) in pairs.items()), sympy.S.Zero)
        products = [
            f"sum_{pair} = sum_{pair} + load(A, {self.given(f, 'c')}) * "
            + self.tangent(s, "c", "load")
            for pair, (f, s, _) in pairs.items()
        ]
        ahead = self.prefetched("T", "source", self.inputs, "width + c")
        return block(
            "if width:",
            [f"sum_{pair} = zero()" for pair in pairs],
            over_lanes("0", "width", ahead + products),
            [f"{pair} = total(sum_{pair})" for pair in pairs],
            self.scattered(self.derivatives("G", [trace], self.varied), "mu", "1.0", reads=False),
        )

    def pulled(self) -> list[str]:
        jacobian = self.derivatives("J", self.formulas.rule, self.varied)
        gradient = self.derivatives("g", self.formulas.objectives, self.varied)
        points = block(
            "for q in range(start, start + n2):",
            self.values(self.formulas.rule),
            self.computed(jacobian),
            self.second_order(),
            self.on_parameters(jacobian),
            self.on_blocks(jacobian),
            block("if share:", self.scattered(gradient, "0", "share")),
        )
        return [
            "A, on_grids, on_numbers, wide, nu, mu, columns = sums",
            f"forwards, ahead = True, {self.reach} * s0",
            *self.over_panels("1 + width + 2 * wide", points),
        ]

    def pull(self) -> list[str]:
        opening = "def pull(arrays, sums, source, given, target, share):"
        return block(opening, self.unpacking(), self.pulled())
