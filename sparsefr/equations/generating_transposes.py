"""The source of a rule's transposed kernels.

Each scatters a point's coefficients onto its neighbours, ghost points included. Its outputs are
padded arrays with a row for each field, and for each parameter on the grid, and a row for each
parameter that is a number.
"""

from collections.abc import Iterable
from typing import Any

import sympy

from sparsefr.equations.generating import Source, block
from sparsefr.equations.tracing import FIELD, GRID

_ARGUMENTS = "arrays, dual, e, on_fields, on_grids, on_numbers"


class SourceWithTransposes(Source):
    def kernels(self) -> list[tuple[str, list[str]]]:
        transposes = (self.pull(), self.pull_second_order(), self.pull_objectives())
        return super().kernels() + [("**NO_ALLOCATION", lines) for lines in transposes]

    def output(self, symbol: Any, column: str) -> str:
        v = self.variables[symbol]
        if v.kind in (FIELD, GRID):
            array = "on_fields" if v.kind == FIELD else "on_grids"
            return f"{array}[{self.point(v)}, {v.index}, {column}]"
        return f"on_numbers[{v.index}, {column}]"

    def scattering(self, name: str, *bodies: Iterable[str]) -> list[str]:
        points = block("for q in range(start, start + n2):", *bodies)
        return block(
            f"def {name}({_ARGUMENTS}):",
            self.unpacking(),
            ["source = 0"],
            self.over_lines(points),
        )

    def pull(self) -> list[str]:
        """The transposes of the derivatives by the state and by the parameters, on a block."""
        jacobian = self.derivatives("J", self.formulas.rule, self.varied)
        sums = [
            f"{self.output(s, 'c')} += {name} * dual[q, {f}, c]"
            for f, row in enumerate(jacobian)
            for s, (name, _) in row.items()
        ]
        return self.scattering(
            "pull", self.computed(jacobian), block("for c in range(dual.shape[2]):", sums)
        )

    def pull_second_order(self) -> list[str]:
        """The gradient of trace(dual^T Df e), by the state and by the parameters."""
        fields = [s for s in self.varied if self.is_field(s)]
        jacobian = self.derivatives("J", self.formulas.rule, fields)
        pairs = {
            sympy.Symbol(f"pair{f}_{s}"): (f, self.variables[s], slope)
            for f, row in enumerate(jacobian)
            for s, (_, slope) in row.items()
            if slope.free_symbols & set(self.varied)
        }
        trace = sum((pair * slope for pair, (_, _, slope) in pairs.items()), sympy.S.Zero)
        gradient = self.derivatives("G", [trace], self.varied)
        sums = [
            f"{pair} += dual[q, {f}, c] * e[{self.point(v)}, {v.index}, c]"
            for pair, (f, v, _) in pairs.items()
        ]
        return self.scattering(
            "pull_second_order",
            [f"{pair} = 0.0" for pair in pairs],
            block("for c in range(dual.shape[2]):", sums),
            self.computed(gradient),
            [f"{self.output(s, '0')} += {name}" for s, (name, _) in gradient[0].items()],
        )

    def pull_objectives(self) -> list[str]:
        gradients = self.derivatives("g", self.formulas.objectives, self.varied)
        sums = [
            f"{self.output(s, str(k))} += {name}"
            for k, row in enumerate(gradients)
            for s, (name, _) in row.items()
        ]
        return self.scattering("pull_objectives", self.computed(gradients), sums)
