"""A rule's orbit without tangents, in a kernel of its own. It is all that differences compile.

The grid's sizes are constants in it, and each field is contiguous, so that its loops fill the
processor's vectors. It does the arithmetic of `packed.run` in the same order, and so gives the
same bits.
"""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiled.lanes import WIDTH, aligned
from sparsefr.equations.generating import Source, block
from sparsefr.equations.inputs import Inputs
from sparsefr.equations.model import Formulas
from sparsefr.equations.modules import module_of
from sparsefr.equations.packed import Links
from sparsefr.equations.values import NUMBER
from sparsefr.stepping.system import OrbitTask

_MOST_UNROLLED = 16  # links that are written out in the kernel


class OrbitSource(Source):
    def __init__(self, formulas: Formulas, inputs: Inputs, links: Links, is_flow: bool) -> None:
        super().__init__(formulas, len(inputs.grid.shape), is_flow)
        self._geometry, self._time = inputs.grid.geometry, inputs.time_place
        self._share = 1 / prod(inputs.grid.shape)
        # Each field's first own point starts a cache line.
        self.lead = -self._geometry.first % WIDTH
        self.size = -(-(self.lead + inputs.grid.points) // WIDTH) * WIDTH
        self.slot = self.size * self.fields
        self.links = (*map(self._by_field, links[:2]), *links[2:])
        is_few = len(links.target) <= _MOST_UNROLLED
        self._unrolled = [*zip(*(a.tolist() for a in self.links), strict=True)] if is_few else None

    def _by_field(self, rows: Any) -> Any:
        return rows % self.fields * self.size + self.lead + rows // self.fields

    def identity(self) -> str:
        return super().identity() + repr((self._geometry, self.size, self._time, self._unrolled))

    def place(self, slot: str, field: int, point: str = "q") -> str:
        return f"({slot} + {field * self.size + self.lead} + {point})"

    def over_points(self, *bodies: list[str], count: str = "n2") -> list[str]:
        along = block(f"for q in range(start, start + {count}):", *bodies)
        return self.over_lines(along) if self.dimensions > 1 else ["start = first", *along]

    def numbers(self, steps: str) -> list[str]:
        read = [(s, v.index) for s, v in self.variables.items() if v.kind == NUMBER]
        time = f"(first_step + ({steps})) * tick"
        return [f"{s} = {time if i == self._time else f'load_number(P, {i})'}" for s, i in read]

    def filled(self, slot: str) -> list[str]:
        def link(target: Any, source: Any, factor: Any, shift: Any) -> str:
            value = f"load_number(X, {slot} + {source})"
            value = value if (factor, shift) == (1, 0) else f"{factor} * {value} + {shift}"
            return f"store_number(X, {slot} + {target}, {value})"

        if self._unrolled is not None:
            return [link(*each) for each in self._unrolled]
        tables = (f"{name}[i]" for name in ("targets", "sources", "factors", "shifts"))
        return block("for i in range(len(targets)):", [link(*tables)])

    def applied_to_state(self) -> list[str]:
        stores = [self.stored(f, f"new{f}", None) for f in range(self.fields)]
        return self.over_points(self.new_values(), stores)

    def combined(self, field: int) -> str:
        """As `packed.combine`."""
        places = [self.place(str(s * self.slot), field) for s in range(4)]
        y, first, second, third = (f"load_number(X, {place})" for place in places)
        base = f"{y} + ({first} + 2 * {second} + {third} - 4 * {y}) * (1 / 3)"
        return f"store_number(X, {places[1]}, {base})"

    def step(self) -> list[str]:
        size = self.slot
        if not self.is_flow:
            swap = f"source, target = now, {size} - now"
            return [swap, *self.numbers("n + 0.0"), *self.applied_to_state(), "now = target"]
        return block(
            "for s in range(4):",
            [f"source, target, base = s * {size}, (s + 1) % 4 * {size}, s // 3 * {size}"],
            ["h = dt / 6 if s == 3 else dt if s == 2 else dt / 2"],
            block("if s:", self.filled("source")),
            block("if s == 3:", self.over_points([*map(self.combined, range(self.fields))])),
            self.numbers("n + (s + 1) // 2 * 0.5"),
            self.applied_to_state(),
        )

    def observed(self) -> list[str]:
        objectives = {f"phi{k}": formula for k, formula in enumerate(self.formulas.objectives)}
        count = len(objectives)
        return [
            "source = now",
            *self.numbers("n + 1.0 * moves"),
            *(f"sum{k} = 0.0" for k in range(count)),
            *self.over_points(
                self.values(objectives.values()),
                self.printer.assignments(objectives),
                [f"sum{k} = add_in_any_order(sum{k}, phi{k})" for k in range(count)],
                count="line",  # LLVM would unroll a sum of known length, and not vectorise it
            ),
            *(
                f"store_number(history, n * {count} + {k}, {self._share} * sum{k})"
                for k in range(count)
            ),
        ]

    def kernels(self) -> list[tuple[str, list[str]]]:
        given = "X, G, P, targets, sources, factors, shifts, line, first_step, tick, dt"
        orbit = block(
            f"def orbit({given}, history, moves):",
            [f"n0, n1, n2, s0, s1, first = {tuple(self._geometry)}", "now = 0"],
            self.filled("now"),
            block(
                "for n in range(len(history)):",
                block("if moves:", self.step(), self.filled("now")),
                self.observed(),
            ),
            ["return now"],
        )
        return [("**NO_ALLOCATION, nogil=True", orbit)]


class Orbits:
    """For a grid that one rank holds."""

    def __init__(self, formulas: Formulas, inputs: Inputs, links: Links, is_flow: bool) -> None:
        self._source, self._inputs = OrbitSource(formulas, inputs, links, is_flow), inputs
        self._kernel, self._spare = module_of(self._source).orbit, list[tuple[Array, Array]]()

    def task(
        self, parameters: Mapping[str, Any], dt: float | None, moves: bool = True
    ) -> OrbitTask:
        """Unless it `moves`, it only observes x."""
        inputs, source, clock = self._inputs, self._source, self._inputs.clock
        inputs.set_numbers(parameters, dt)
        G = inputs.on_grid(parameters)
        given = (G.copy() if inputs.grids else G, inputs.P.copy(), *source.links)
        line = inputs.grid.geometry.points
        times = float(clock.step), float(clock.dt or 1.0), float(dt or 1.0)

        def run(x: Array, history: Array) -> None:
            try:
                X, states = self._spare.pop()
            except IndexError:
                X, states = self._room()
            states[0] = x.reshape(states.shape[1:])
            end = self._kernel(X, *given, line, *times, history, moves)
            x.reshape(states.shape[1:])[...] = states[end // source.slot]
            self._spare.append((X, states))

        return run

    def _room(self) -> tuple[Array, Array]:
        """The slots, and a view of the states in them, with the fields last as x has them."""
        source, grid = self._source, self._inputs.grid
        X = aligned(source.slot * (4 if source.is_flow else 2))
        by_point = X.reshape(-1, source.fields, source.size).transpose(2, 0, 1)[source.lead :]
        return X, np.moveaxis(grid.interior(by_point), -2, 0)
