"""The programs for a step, for the rate and for the objectives."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from sparsefr.equations.staged.program import Builder, Program, Shared
from sparsefr.equations.tableaux import tableau_for
from sparsefr.equations.values import FIELD, STEP, WEIGHT
from sparsefr.equations.walls import homogeneous

Sum = Counter[Any]  # of values, each with its weight


class Programs:
    def __init__(self, shared: Shared, is_flow: bool) -> None:
        self._shared, self._model = shared, (model := shared.model)
        # At each stage, the part of every field that is already known.
        self._bases = [model.tracer.new_field() for _ in model.fields]
        self.enter = self._ending(builder := Builder(shared), builder.state)
        self.step = self._runge_kutta() if is_flow else self._map()
        builder, known = self._beginning()
        self.objectives = builder.program(builder.compute(model.objectives, known))
        self.explicit_rate = self._rate(model.rule)
        self.rate = self._rate([f + model.stiff.get(i, 0) for i, f in enumerate(model.rule)])

    def _beginning(self) -> tuple[Builder, dict[int, int]]:
        return (builder := Builder(self._shared)), dict(enumerate(builder.state))

    def _ending(self, builder: Builder, state: list[int]) -> Program:
        builder.fill({value: self._model.walls[i] for i, value in enumerate(state)})
        return builder.program(state, replaces_state=True)

    def _rate(self, formulas: Sequence[Any]) -> Program:
        builder, known = self._beginning()
        rates = builder.compute(formulas, known)
        builder.fill({value: homogeneous(self._model.walls[i]) for i, value in enumerate(rates)})
        return builder.program(rates)

    def _map(self) -> Program:
        """Its result is copied, since a stencil cannot write where it reads."""
        builder, known = self._beginning()
        found = builder.compute(self._model.rule, known)
        return self._ending(builder, [builder.mix({value: 1.0}) for value in found])

    def _runge_kutta(self) -> Program:
        """No rate is stored. Each stage's stencil adds the newest one to a base, so every earlier
        one is a difference of two values."""
        model, tracer, (builder, known) = self._model, self._model.tracer, self._beginning()
        scheme, fields = tableau_for(bool(model.stiff)), builder.state
        h = tracer.constant(WEIGHT) * tracer.constant(STEP)
        Y, base = ([tracer.symbol(FIELD, i) for i in own] for own in (fields, self._bases))
        pushed = [base[i] + h * model.rule[i] for i in fields]
        implicit = {i: Y[i] - h * stiff - base[i] for i, stiff in model.stiff.items()}
        rates, stiff_rates = ([list[Sum]() for _ in fields] for _ in range(2))  # each times dt
        for (*earlier, newest), weights in zip(scheme.explicit, scheme.implicit, strict=True):
            bases = [
                _mixed(builder, i, (earlier, rates[i]), (weights, stiff_rates[i])) for i in fields
            ]
            builder.weight = newest
            found = builder.compute(pushed, known | dict(zip(self._bases, bases, strict=True)))
            for i in fields:
                rates[i].append(Counter({found[i]: 1 / newest, bases[i]: -1 / newest}))
            builder.time, builder.weight = sum(earlier) + newest, scheme.diagonal
            known = {i: found[i] for i in fields if i not in implicit}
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
