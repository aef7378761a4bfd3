"""The programs for a step, for the rate and for the objectives."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy

from sparsefr.equations.functions import slope
from sparsefr.equations.grid import Grid
from sparsefr.equations.model import Model
from sparsefr.equations.programs.operations import Solve
from sparsefr.equations.programs.program import Builder, Program, Shared
from sparsefr.equations.tableaux import tableau_for
from sparsefr.equations.values import FIELD, WEIGHT
from sparsefr.equations.walls import Walls, homogeneous

Sum = Counter[Any]  # of values, each with its weight


class Programs:
    """`enter` fills a state that is given, which the others need.

    Those in `of_state` each give a formula for every field. They are "shown"; for flows "rate", and
    "explicit_rate", which lacks the stiff terms; and those that `leftovers` names.
    """

    def __init__(self, model: Model, grid: Grid, is_flow: bool) -> None:
        self.model, self.grid, self.is_flow = model, grid, is_flow
        self._shared, tracer = Shared(model, grid), model.tracer
        # Each stage adds a multiple of the rate to a base, the part that is already known.
        self._bases = [tracer.new_field() for _ in model.fields]
        self._pushed = [
            tracer.symbol(FIELD, base) + tracer.constant(WEIGHT) * rate
            for base, rate in zip(self._bases, model.rule, strict=True)
        ]
        builder, known = self._beginning()
        self.enter = self._ending(builder, builder.state)
        builder, known = self._beginning()
        builder.observe(known)
        self.objectives = builder.program([])
        self.step = self._runge_kutta() if is_flow else self._map()
        self.of_state = {"shown": self._formulas(model.shown)}
        if is_flow:
            self.of_state |= {"rate": self._rate(model.stiff), "explicit_rate": self._rate({})}
        self.every = [self.enter, self.objectives, self.step, *self.of_state.values()]
        unknown = {tuple(solve.system.unknown) for solve in self.solves()}
        self.leftovers = {
            z: self._add_leftover(z, group)
            for group in unknown
            for z in group
            if z in model.constraints
        }

    def solves(self, programs: Iterable[Program] = ()) -> list[Solve]:
        """Those of some programs, or of all."""
        operations = (o for program in programs or self.every for o in program.operations)
        return [operation for operation in operations if isinstance(operation, Solve)]

    def _beginning(self) -> tuple[Builder, dict[int, int]]:
        builder = Builder(self._shared)
        return builder, dict(enumerate(builder.state))

    def _ending(self, builder: Builder, state: list[int]) -> Program:
        builder.fill({value: self.model.walls[i] for i, value in enumerate(state)})
        return builder.program(state)

    def _formulas(self, formulas: Sequence[Any], walls: Walls | None = None) -> Program:
        """If there is only one, every field gets it."""
        builder, known = self._beginning()
        found = builder.compute(formulas, known)
        builder.fill(dict.fromkeys(found, walls) if walls else {})
        return builder.program(found * (len(self.model.fields) // len(found)))

    def _add_leftover(self, z: int, solved: Sequence[int]) -> list[str]:
        """Add programs for what a solve leaves of its equation, and for its source's size."""
        model, equation = self.model, self.model.constraints[z]
        read = model.tracer.read_by(equation, FIELD)
        terms = [slope(equation, s) * s for s, v in read.items() if v.index not in solved]
        terms.append(equation.xreplace(dict.fromkeys(read, sympy.S.Zero)))
        parts = {f"left of {z}": equation, f"size of {z}": sympy.sqrt(sum(t**2 for t in terms))}
        for name, formula in parts.items():
            self.of_state[name] = self._formulas([formula], homogeneous(model.walls[z]))
            self.every.append(self.of_state[name])
        return [*parts]

    def _map(self) -> Program:
        builder, known = self._beginning()
        return self._ending(builder, builder.compute(self.model.rule, known))

    def _rate(self, stiff: Mapping[int, Any]) -> Program:
        """It is a stage whose base is the stiff terms, so it needs no kernels of its own."""
        builder, known = self._beginning()
        found = builder.compute([*stiff.values()], known) if stiff else []
        terms = dict(zip(stiff, found, strict=True))
        known |= {b: terms[i] if i in terms else builder.mix({}) for i, b in enumerate(self._bases)}
        rates = builder.compute(self._pushed, known)
        builder.fill({value: homogeneous(self.model.walls[i]) for i, value in enumerate(rates)})
        return builder.program(rates)

    def _runge_kutta(self) -> Program:
        """No rate is stored. Each stage's stencil adds the newest one to a base, so every earlier
        one is a difference of two values."""
        model, tracer, (builder, known) = self.model, self.model.tracer, self._beginning()
        scheme, fields = tableau_for(bool(model.stiff)), builder.state
        h = tracer.constant(WEIGHT)
        Y, base = ([tracer.symbol(FIELD, i) for i in own] for own in (fields, self._bases))
        implicit = {i: Y[i] - h * stiff - base[i] for i, stiff in model.stiff.items()}
        rates, stiff_rates = ([list[Sum]() for _ in fields] for _ in range(2))  # each times dt
        builder.solve(model.at_the_start, model.constraints, known)
        at_the_start = {field: known[field] for field in model.at_the_start}
        for (*earlier, newest), weights in zip(scheme.explicit, scheme.implicit, strict=True):
            bases = [
                _mixed(builder, i, (earlier, rates[i]), (weights, stiff_rates[i])) for i in fields
            ]
            builder.weight = newest
            found = builder.compute(
                self._pushed, known | dict(zip(self._bases, bases, strict=True))
            )
            for i in fields:
                rates[i].append(Counter({found[i]: 1 / newest, bases[i]: -1 / newest}))
            builder.time, builder.weight = sum(earlier) + newest, scheme.diagonal
            known = at_the_start | {i: found[i] for i in fields if i not in implicit}
            known |= zip(self._bases, found, strict=True)
            builder.solve(implicit, model.constraints | implicit, known)
            for i in implicit:
                share = 1 / scheme.diagonal
                stiff_rates[i].append(Counter({known[i]: share, found[i]: -share}))
        return self._ending(builder, [known[i] for i in fields])


def _mixed(builder: Builder, start: int, *terms: tuple[Sequence[float], list[Sum]]) -> int:
    """The start plus these multiples of rates. A field without stiff terms has none of those."""
    total: Sum = Counter({start: 1.0})
    for factors, rates in terms:
        for factor, rate in zip(factors, rates, strict=False):
            total.update({value: factor * weight for value, weight in rate.items() if factor})
    return builder.mix(dict(total)) if len(total) > 1 else start
