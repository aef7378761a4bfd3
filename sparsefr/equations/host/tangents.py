"""The source of the kernels that carry a stencil's tangents.

The Jacobian of a stencil is a stencil. So each kernel computes its few coefficients once at a grid
point, and applies them to all the columns there, eight at a time.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import sympy

from sparsefr.equations import functions
from sparsefr.equations.host.source import Source, added_to, block, over_lanes
from sparsefr.equations.model import Formulas
from sparsefr.equations.values import FIELD, GRID, NUMBER

Table = list[dict[Any, tuple[str, Any]]]  # by formula and symbol, a derivative's name and value
_PANEL, _WIDE_PANEL = 1 << 12, 1 << 16  # numbers in one plane of a panel
_BEYOND_CACHE = 1 << 21  # numbers in a slot that would leave the cache before it is read again


class TangentSource(Source):
    """A stencil that is `in_place` writes each plane just behind those that it is reading, so that
    a step is one pass through memory. It has few slots, and so gains by fetching them itself."""

    def __init__(self, name: str, formulas: Formulas, dimensions: int, in_place: bool) -> None:
        super().__init__(name, formulas, dimensions, in_place)
        self._in_place = in_place
        self.of_fields = [s for s, v in self.variables.items() if v.kind == FIELD]
        self.varied = [s for s, v in self.variables.items() if self._is_varied(v.kind, v.index)]

    def _is_varied(self, kind: str, index: int) -> bool:
        if kind == FIELD:
            return index not in self.formulas.unknown
        return index < (self.formulas.numbers if kind == NUMBER else self.formulas.grids)

    def tangent(self, symbol: Any, column: str, load: str) -> str:
        """The change in a variable along a column; with `load`, along eight of them."""
        v, formulas = self.variables[symbol], self.formulas
        if v.kind == FIELD:
            return f"{load}(t{v.index}, {self.place(v, f'here + {column}', 'width')})"
        row = v.index + formulas.numbers if v.kind == GRID else v.index
        weight = f"{load}(W, {row} * r_start + {column})"
        if v.kind == NUMBER:
            return weight
        place = f"(({self.place(v)}) * {formulas.grids} + {v.index}) * (r_start - forced)"
        return f"{weight} * {load}(D, {place} + {column} - forced)"

    def derivatives(self, prefix: str, formulas: Sequence[Any], by: Sequence[Any]) -> Table:
        return [
            {s: (f"{prefix}{i}_{s}", d) for s in by if (d := functions.slope(formula, s)) != 0}
            for i, formula in enumerate(formulas)
        ]

    def computed(self, table: Table) -> list[str]:
        """Lines that compute a table's coefficients."""
        return self.printer.assignments(dict(entry for row in table for entry in row.values()))

    def at_points(self, *bodies: list[str]) -> list[str]:
        reading = ["here = q * width", *self.values(self.formulas.rule)]
        return block("for q in range(start, start + n2):", reading, *bodies)

    def over_panels(self, numbers: str, forwards: str, body: list[str]) -> list[str]:
        """Down narrow panels of the grid, so that the planes under the stencil stay in the cache.

        Each row has so many `numbers`.
        """
        if self.dimensions < 2:
            return self.over_lines(body)
        size, across, stride = ("n2", "1", "1") if self.dimensions == 2 else ("n1", "n2", "s1")
        start = f"start = first + (i if forwards else n0 - 1 - i) * s0 + (low + j) * {stride}"
        panel, fields = _PANEL if self._in_place else _WIDE_PANEL, len(self.formulas.fields) or 1
        reach = self.formulas.widths(self.dimensions)[0] + 1  # the plane to fetch next
        return [
            f"forwards, whole = {forwards}, {size}",
            f"ahead = ({reach} if forwards else {-reach}) * s0",
            f"most = max({panel} // ({across} * {fields} * ({numbers})), 8)",
            *block(
                "for panel in range(0, whole, most):",
                [f"{size} = min(most, whole - panel)"],
                [f"low = panel if forwards else whole - panel - {size}"],
                block("for i in range(n0):", block("for j in range(n1):", [start], body)),
            ),
        ]

    def prefetched(self, key: str, fields: Iterable[int], in_row: str) -> list[str]:
        if not self._in_place:
            return []
        return [f"prefetch({key}{i}, (q + ahead) * {in_row})" for i in fields]

    def products(self, *pairs: tuple[Table, str]) -> tuple[list[str], list[str]]:
        """Lines that load tangents, and each output's sum of the tables' coefficients times them.

        Each table takes the tangents from a column of its own on.
        """
        loads, terms = {}, [list[str]() for _ in self.outputs]
        for number, (table, column) in enumerate(pairs):
            for row, sums in zip(table, terms, strict=True):
                for symbol, (name, _) in row.items():
                    loads[f"d{number}_{symbol}"] = self.tangent(symbol, column, "load")
                    sums.append(f"{name} * d{number}_{symbol}")
        lines = [f"{name} = {value}" for name, value in loads.items()]
        return lines, [" + ".join(sums) or "zero()" for sums in terms]

    def _applied(self, column: str, *pairs: tuple[Table, str]) -> list[str]:
        lines, sums = self.products(*pairs)
        lines = self.prefetched("t", self.formulas.fields, f"width + {column}") + lines
        for i, value in enumerate(sums):
            given = f"(y{i}, here + {column}, new{i})"
            lines.append(f"new{i} = {value}")
            lines.append(
                f"store{given}"
                if self._in_place
                else f"stream{given} if is_large else store{given}"
            )
        return lines

    def _second_order(self, jacobian: Table, on_fields: Table) -> list[str]:
        along_v = {s: sympy.Symbol(f"v_{s}") for s in self.varied}
        turned = [
            sum((slope * along_v[s] for s, (_, slope) in row.items()), sympy.S.Zero)
            for row in jacobian
        ]
        hessian = self.derivatives("H", turned, self.of_fields)
        needed = set().union(*(e[1].free_symbols for row in hessian for e in row.values()))
        read = {v: self.tangent(s, "v_start + b", "load_number") for s, v in along_v.items()}
        return block(
            "for b in range(r_blocks):",
            [f"{v} = {value}" for v, value in read.items() if v in needed],
            self.computed(hessian),
            ["r = r_start + b * r_width"],
            over_lanes(
                "0", "r_width", self._applied("r + c", (on_fields, "r + c"), (hessian, "c"))
            ),
        )

    def push(self) -> list[str]:
        jacobian = self.derivatives("J", self.formulas.rule, self.varied)
        on_fields = [{s: e for s, e in row.items() if s in self.of_fields} for row in jacobian]
        points = self.at_points(
            self.computed(jacobian),
            over_lanes("skipped", "forced", self._applied("c", (on_fields, "c"))),
            over_lanes("forced", "r_start", self._applied("c", (jacobian, "c"))),
            self._second_order(jacobian, on_fields),
        )
        first = next(iter(self.formulas.fields), None)
        forwards = f"y{first} < t{first}" if self._in_place and first is not None else "True"
        return [
            *self.opening(t=self.formulas.fields, y=self.outputs),
            f"is_large = g_size * width > {_BEYOND_CACHE}",
            *self.over_panels("width + 1", forwards, points),
            *block("if is_large:", ["end_streams()"]),
        ]

    def sense(self) -> list[str]:
        """Add the objectives' changes along the columns of v."""
        gradient = self.derivatives("g", self.formulas.rule, self.varied)
        lines, sums = self.products((gradient, "c"))
        for k, value in enumerate(sums):
            lines.append(added_to("S", f"{self.entry_at_point(k)} * r_start + c", value))
        points = self.at_points(self.computed(gradient), over_lanes("forced", "r_start", lines))
        return self.opening(t=self.formulas.fields) + self.over_lines(points)
