"""The source of the kernels that work on the state alone, which are all that differences compile.

They take eight numbers at a time: those of eight points of one orbit, or of one point of eight
orbits. No other kernel computes the state, so its bits do not depend on the tangents.
"""

from collections.abc import Sequence

from sparsefr.equations.host.source import Source, added_to, block, over_lanes
from sparsefr.equations.model import Formulas


class StateSource(Source):
    """If it `is_single`, there is one point of one orbit. `along_lines` says of each objective
    whether it has an entry for each point of a line."""

    def __init__(
        self,
        name: str,
        formulas: Formulas,
        dimensions: int,
        is_single: bool,
        along_lines: Sequence[bool] = (),
    ) -> None:
        super().__init__(name, formulas, dimensions, is_single, along_lines)
        self._load, self._along_lines = "load_number" if is_single else "load", along_lines

    def _along_line(self, uses: list[str]) -> list[str]:
        """The last lanes overhang the line, so what is used of them is zero."""
        named = {f"new{i}": formula for i, formula in enumerate(self.formulas.rule)}
        body = [
            *self.values(named.values(), self._load, "lanes"),
            *self.printer.assignments(named),
            *(f"kept{i} = leading(new{i}, end - q)" for i in self.outputs),
            *uses,
        ]
        return ["end = (start + n2) * lanes", *over_lanes("start * lanes", "end", body, "q")]

    def state(self) -> list[str]:
        stores = [f"store(y{i}, q, kept{i})" for i in self.outputs]
        return self.opening(y=self.outputs) + self.over_lines(self._along_line(stores))

    def observe(self) -> list[str]:
        before, uses, after = [], [], []
        for k, is_along_line in enumerate(self._along_lines):
            entry = self.entry(k)
            if is_along_line:
                uses.append(added_to("sums", f"({entry} - start) * lanes + q", f"kept{k}"))
                continue
            before.append(f"sum{k} = zero()")
            uses.append(f"sum{k} = sum{k} + kept{k}")
            after += block("if lanes == 1:", [added_to("sums", entry, f"total(sum{k})", "_number")])
            after += block("else:", [added_to("sums", f"{entry} * lanes", f"sum{k}")])
        return self.opening() + self.over_lines(before, self._along_line(uses), after)
