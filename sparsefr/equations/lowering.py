"""The back end that runs a rule's programs with JAX, which also takes their derivatives."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.equations.functions import Power, Where, evaluated, is_fractional, slope
from sparsefr.equations.programs.operations import Fill, Mix, Observation, Reduce, Solve, Stencil
from sparsefr.equations.programs.program import Program
from sparsefr.equations.programs.schemes import Programs
from sparsefr.equations.solvers.choosing import Limits
from sparsefr.equations.solvers.products import Products
from sparsefr.equations.values import AVERAGED, FIELD, KEPT, NUMBER, TIME
from sparsefr.equations.walls import Walls, beyond, mirrors
from sparsefr.errors import UsageError
from sparsefr.stepping.traced import Point, Traced

_LIMITS = Limits(points=4096, unknowns=4096)


def traced_rule(
    programs: Programs, parameters: dict[str, Any], dt: float | None, project: Any
) -> Traced:
    """Raises a UsageError if a solve cannot run on a device."""
    shapes = {name: np.shape(value) for name, value in parameters.items()}
    rule, shape = _Rule(programs, shapes, dt), programs.grid.shape
    fields = len(programs.model.fields)
    # A matrix may have a simple form at these values alone, and differences would leave them.
    theta = components.flattened(parameters, shapes)
    rule.factors_at(
        theta + 1e-3 * np.where(theta, theta, 1.0) * np.random.default_rng(0).random(len(theta))
    )

    return Traced(
        unknowns=fields * prod(shape),
        split=lambda x: [x.reshape(*shape, fields)[..., i] for i in range(fields)],
        join=lambda state: jnp.stack(state, axis=-1).ravel(),
        step=partial(rule.run, programs.step),
        observe=lambda state, p: jnp.concatenate(rule.run(programs.objectives, state, p)),
        velocity=lambda state, p: rule.run(programs.of_state["rate"], state, p),
        project=project,
        shapes=shapes,
        theta_at=lambda values: components.flattened(values, shapes),
        factors_at=rule.factors_at,
        data=rule.data,
    )


class _Given(NamedTuple):
    """What stencils read beside the fields."""

    numbers: list[Any]
    on_grid: list[Any]  # with their ghost points
    step: Any


class _Rule:
    """A value has ghost points once it is filled, and none before."""

    def __init__(
        self, programs: Programs, shapes: dict[str, tuple[int, ...]], dt: float | None
    ) -> None:
        self._programs, self._model, self._grid = programs, programs.model, programs.grid
        self._shapes, self._dt = shapes, dt
        self.data = [np.array(make(self._grid), dtype=float) for make in self._model.data]
        self._solves = {self._matrix_of(solve): solve for solve in programs.solves()}

    def _matrix_of(self, solve: Solve) -> Any:
        return solve.system, solve.stencil.weight if solve.system.is_weighted else None

    def factors_at(self, theta: Array) -> list[Products]:
        model, parameters = self._model, components.unflattened(theta, self._shapes)
        numbers = model.numbers_at(parameters, self._dt)
        on_grid, found = model.on_grid(parameters, self._grid) + self.data, []
        for solve in self._solves.values():
            weight = solve.stencil.multiple(self._dt or 1.0)
            solver = solve.system.solver(numbers, on_grid, weight, _LIMITS)
            if not isinstance(solver, Products):
                raise UsageError(
                    f"The solve for {solve.system.name} needs a sparse factorisation or PETSc, "
                    f"which run on the host only. A device takes any solve with up to "
                    f"{_LIMITS.unknowns:,} unknowns, and on a plane or in a box one whose terms "
                    "each act along a single axis, as a Laplacian's do. Give it such a form."
                )
            found.append(solver)
        return found

    def run(self, program: Program, state: Sequence[Any], p: Point) -> list[Any]:
        """The program's results, or the entries of each objective."""
        model, parameters = self._model, components.unflattened(p.theta, self._shapes)
        constants = model.numbers_at(dict.fromkeys(model.numbers, 0.0), self._dt)
        numbers = [parameters[name] for name in model.numbers] + [*constants[len(model.numbers) :]]
        on_grid = [self._filled(parameters[name], mirrors(model.walls[0])) for name in model.grids]
        given, values = _Given(numbers, [*on_grid, *p.data], p.step), dict(enumerate(state))
        factors = dict(zip(self._solves, p.factors, strict=True))
        for o in (*self._programs.enter.operations, *program.operations):
            inputs = [values[value] for value in o.inputs]
            if isinstance(o, Observation):
                pairs = zip(self._stencil(o, inputs, given), model.profiles, strict=True)
                return [self._profile(own, kept) for own, kept in pairs]
            if isinstance(o, Stencil):
                values |= zip(o.outputs, self._stencil(o, inputs, given), strict=True)
            elif isinstance(o, Fill):
                values |= zip(o.inputs, map(self._filled, inputs, o.walls), strict=True)
            elif isinstance(o, Solve):
                found = self._solved(o, inputs, given, factors[self._matrix_of(o)])
                values |= zip(o.fill.inputs, map(self._filled, found, o.fill.walls), strict=True)
            elif isinstance(o, Mix):
                values[o.outputs[0]] = self._mixed([*map(self._own, inputs)], o.weights)
            elif isinstance(o, Reduce):
                values[o.outputs[0]] = self._reduced(self._own(inputs[0]), o.picks)
        return [self._own(values[value]) for value in program.results]

    def _own(self, value: Any, offset: Sequence[int] = ()) -> Any:
        """At the points of the grid, or at their neighbours."""
        if value.shape != self._grid.padded:
            return value
        ends = zip(self._grid.widths, offset or [0] * value.ndim, self._grid.shape, strict=True)
        return value[tuple(slice(width + o, width + o + size) for width, o, size in ends)]

    def _filled(self, value: Any, walls: Walls) -> Any:
        """Axis after axis, as `Grid.links` goes. Slices and joins have simple transposes."""
        value = self._own(value)
        for axis, (sides, indices) in enumerate(
            zip(walls, self._grid.padded_indices(), strict=True)
        ):
            size, part = value.shape[axis], partial(jax.lax.slice_in_dim, value, axis=axis)
            source, factor, shift = beyond(sides, size, indices)
            is_ghost = (indices < 0) | (indices >= size) | (factor != 1)
            planes = {}
            for i in np.flatnonzero(is_ghost):
                plane = part(source[i] % size, source[i] % size + 1)
                planes[i] = (
                    factor[i] * plane + shift[i] if factor[i] else jnp.full_like(plane, shift[i])
                )
            if len(inside := np.flatnonzero(~is_ghost)):
                planes[inside[0]] = part(indices[inside[0]], indices[inside[-1]] + 1)
            value = jnp.concatenate([planes[i] for i in sorted(planes)], axis)
        # XLA would otherwise fill it anew for each neighbour that a stencil reads.
        return jax.lax.optimization_barrier(value)

    def _stencil(self, stencil: Stencil, inputs: Sequence[Any], given: _Given) -> list[Any]:
        formulas, dt = stencil.formulas, self._dt or 1.0
        fields, known = dict(zip(formulas.fields, inputs, strict=True)), {}
        for symbol, (kind, index, offset) in formulas.variables.items():
            if formulas.changing.get(symbol) == TIME:
                known[symbol] = (given.step + stencil.time) * dt
            elif symbol in formulas.changing:
                known[symbol] = stencil.multiple(dt)
            elif kind == NUMBER:
                known[symbol] = given.numbers[index]
            else:
                known[symbol] = self._own(
                    (fields if kind == FIELD else given.on_grid)[index], offset
                )
        found = (_value(formula, known, self._model.is_varied) for formula in formulas.rule)
        return [jnp.broadcast_to(value, self._grid.shape).astype(float) for value in found]

    def _solved(self, solve: Solve, inputs: Sequence[Any], given: _Given, factors: Products) -> Any:
        """With a row for each unknown field."""

        def residual(z: Any) -> Any:
            values = dict(zip(solve.inputs, inputs, strict=True))
            values |= zip(solve.fill.inputs, map(self._filled, z, solve.fill.walls), strict=True)
            read = [values[value] for value in solve.stencil.inputs]
            return jnp.stack(self._stencil(solve.stencil, read, given))

        def inverse(_: Any, b: Any, transposed: bool = False) -> Any:
            return factors.solve(b[..., None], transposed, jnp)[..., 0]

        zero = jnp.zeros((len(solve.fill.inputs), *self._grid.shape))
        if not solve.system.has_parameters:
            return inverse(None, residual(zero))
        # The factors were made on the host, so JAX takes the matrix's change from the residual.
        b, change = jax.linearize(residual, zero)
        transposed = partial(inverse, transposed=True)
        return jax.lax.custom_linear_solve(lambda z: -change(z), b, inverse, transposed)

    def _mixed(self, inputs: Sequence[Any], weights: Sequence[float]) -> Any:
        """As changes from the first, so that a steady state keeps its bits."""
        if not inputs:
            return jnp.zeros(self._grid.shape)
        first, *others = inputs
        return first + sum(
            w * (other - first) for w, other in zip(weights[1:], others, strict=True)
        )

    def _reduced(self, value: Any, picks: Sequence[Any]) -> Any:
        places = [
            slice(None) if pick in (KEPT, AVERAGED) else slice(pick, pick + 1) for pick in picks
        ]
        averaged = tuple(axis for axis, pick in enumerate(picks) if pick == AVERAGED)
        return jnp.broadcast_to(value[tuple(places)].mean(averaged, keepdims=True), value.shape)

    def _profile(self, value: Any, kept: Sequence[int]) -> Any:
        return value.mean(tuple(axis for axis in range(value.ndim) if axis not in kept)).ravel()


def _value(formula: Any, known: dict[Any, Any], is_varied: Callable[[Any], bool]) -> Any:
    """`known` has the symbols, and gains each part that is worked out.

    JAX's own slope of a root at zero is infinite, and backwards it lets the NaN of a branch that
    is not taken through. So those parts get the slopes that SymPy gives the host's kernels.
    """

    def with_own_slopes(part: Any) -> Any:
        if not (isinstance(part, Where | Power) or is_fractional(part)):
            return None
        symbols = sorted(part.free_symbols, key=str)

        @jax.custom_jvp
        def function(*values: Any) -> Any:
            found = evaluated(part, dict(zip(symbols, values, strict=True)), jnp)
            return jnp.broadcast_arrays(found, *values)[0].astype(float)

        @function.defjvp
        def with_change(values: Any, tangents: Any) -> Any:
            at, found = dict(zip(symbols, values, strict=True)), function(*values)
            pairs = [pair for pair in zip(symbols, tangents, strict=True) if is_varied(pair[0])]
            terms = (_value(slope(part, s), at, is_varied) * change for s, change in pairs)
            return found, sum(terms, jnp.zeros_like(found))

        return function(*(jnp.asarray(known[symbol], float) for symbol in symbols))

    return evaluated(formula, known, jnp, with_own_slopes)
