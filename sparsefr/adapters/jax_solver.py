"""A solver written in JAX: every operator by automatic differentiation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.adapters.base import (
    SNAPSHOT_WEIGHTS,
    Adapter,
    Objectives,
    Parameters,
    Projection,
    Start,
    Values,
    Velocity,
    require_functions,
)
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.stepping.contract import parameters_at
from sparsefr.stepping.markers import named
from sparsefr.stepping.reversal import Reversal
from sparsefr.stepping.segment import Segment
from sparsefr.system import Hints, System

_BATCHED_STEPS = 256
# From so many unknowns on, XLA gets a few columns at a time, since it keeps several copies of each.
_LARGE, _COLUMNS_AT_ONCE = 2**15, 16


def from_jax(
    step: Callable[[Any, dict[str, Any]], Any],
    initial_state: Start,
    parameters: Mapping[str, Any],
    objectives: Objectives,
    dt: float | None = None,
    periods: Any = None,
    *,
    velocity: Velocity | None = None,
    project: Projection | None = None,
) -> System:
    """`from_step` for a `step(x, parameters)` and objectives that JAX can trace.

    Turns on JAX's 64-bit mode. `periods` matter only to a flow that has no `velocity`.
    """
    try:
        import jax
    except ImportError:
        raise UsageError("from_jax needs JAX. Install the extra `sparsefr[jax]`.") from None
    jax.config.update("jax_enable_x64", True)
    require_functions(step, objectives)
    system = JaxSolver(step, velocity, initial_state, parameters, objectives, dt, periods, project)
    return named(system, step)


@contextmanager
def _tracing(name: str) -> Iterator[None]:
    import jax

    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise UsageError(
            f"JAX cannot trace {name}: {str(error).splitlines()[0]} Use jax.numpy in place of "
            "NumPy and math, and jnp.where in place of `if`; or use from_step, which traces "
            "nothing."
        ) from error


class JaxSolver(Adapter):
    segment_hints = Hints(compiled=True, scratch=6.0)

    def __init__(
        self, step: Callable[..., Any], velocity: Velocity | None, *description: Any
    ) -> None:
        import jax

        super().__init__(*description)
        self._user_step = step
        self._shapes = {name: np.shape(value) for name, value in self.parameters.items()}
        self._user_velocity = velocity
        self._forced: tuple[Any, Array] = (
            None,
            np.empty(0),
        )  # the last segment's labels and directions
        pure = (
            self._f,
            self._phi,
            self._F,
            self._Df,
            self._D2f,
            self._X,
            self._DF,
            self._dphi,
            self._change,
            self._scan,
            self._orbits,
            self._phi_transposed,
        )
        self._compiled = {function.__name__: jax.jit(function) for function in pure}
        self._compiled["_back"] = jax.jit(self._back, static_argnums=(5, 6))

    def prepare_tangents(self) -> None:
        import jax

        point = self._example, self._values()
        for name, function in (("step", self._f), ("An objective", self._phi)):
            if any(
                kind in str(jax.make_jaxpr(function)(*point)) for kind in ("f32[", "c64[", "f16[")
            ):
                raise UsageError(
                    f"{name} computes in float32, which keeps 7 digits, and tangents need float64. "
                    'Call jax.config.update("jax_enable_x64", True) before making any array.'
                )
            try:
                jax.jit(partial(jax.jvp, function)).lower(point, point)
            except (TypeError, NotImplementedError) as error:
                raise UsageError(
                    f"{name} has no forward derivative ({str(error).splitlines()[0]}). With "
                    "diffrax, pass adjoint=diffrax.ForwardMode(); in place of odeint, take fixed "
                    "steps."
                ) from None

    def prepare_adjoint(self) -> None:
        import jax

        try:
            point = self._example, self._values()
            jax.eval_shape(lambda *point: jax.vjp(self._f, *point)[1](point[0]), *point)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise UsageError(
                f"step has no reverse derivative ({str(error).splitlines()[0]}), which the adjoint "
                "needs. Take a fixed number of steps, or leave the mode out."
            ) from None

    def _shapes_of_objectives(self) -> list[tuple[int, ...]]:
        import jax

        return [
            value.shape for value in jax.eval_shape(self._each_phi, self._example, self._values())
        ]

    def _values(self) -> Array:
        return components.flattened(self.parameters, self._shapes)

    def _direction(self, label: str | None = None) -> Array:
        """1 at one entry of the parameters; by default, the one that the engine has chosen."""
        zeros = {name: np.zeros(shape) for name, shape in self._shapes.items()}
        label = label or components.label_of(self.parameter, self.parameter_index)
        return components.flattened(components.shifted(zeros, label, 1.0), self._shapes)

    def _by_name(self, rows: Any) -> dict[str, Array]:
        places = components.slices(self._shapes)
        return {name: np.asarray(rows)[place] for name, place in places.items()}

    def _run(self, name: str, x: Array, *rest: Any) -> Array:
        return np.asarray(self._compiled[name](x, self._values(), *rest))

    # Pure functions of the flat state x and the vector of parameters p, for JAX to trace.

    def _user(self, name: str, function: Callable[..., Any], x: Any, p: Any) -> Any:
        values = Values(components.unflattened(p, self._shapes))
        with _tracing(name), parameters_at(self, values):  # for one that reads them from the system
            return function(self.packing.unpack(x), values)

    def _f(self, x: Any, p: Any) -> Any:
        import jax.numpy as jnp

        return self.packing.pack("step", self._user("step", self._user_step, x, p), jnp)

    def _each_phi(self, x: Any, p: Any) -> list[Any]:
        import jax.numpy as jnp

        values = [*map(jnp.asarray, self._user("an objective", self.objective_values, x, p))]
        if any(map(jnp.iscomplexobj, values)):
            raise UsageError("Objectives must be real. Give the real and imaginary parts apart.")
        return values

    def _phi(self, x: Any, p: Any) -> Any:
        import jax.numpy as jnp

        return jnp.concatenate([value.ravel().astype(float) for value in self._each_phi(x, p)])

    def _F(self, x: Any, p: Any) -> Any:
        import jax

        if self._user_velocity is not None:
            return self.packing.pack(
                "velocity", self._user("velocity", self._user_velocity, x, p), jax.numpy
            )
        periods = np.where(self.periods > 0, self.periods, np.inf)

        def one_step(x: Any, _: None) -> Any:
            new = self._f(x, p)
            return new, new - x - self.periods * jax.numpy.rint((new - x) / periods)

        changes = jax.lax.scan(one_step, x, length=len(SNAPSHOT_WEIGHTS))[1]
        return jax.numpy.array(SNAPSHOT_WEIGHTS) @ changes / (self.dt or 1.0)

    def _Df(self, x: Any, p: Any, e: Any) -> Any:
        return _on_columns(self._f, x, p, e)

    def _DF(self, x: Any, p: Any, e: Any) -> Any:
        return _on_columns(self._F, x, p, e)

    def _dphi(self, x: Any, p: Any, e: Any) -> Any:
        return _on_columns(self._phi, x, p, e)

    def _change(self, x: Any, p: Any, v: Any, dp: Any) -> Any:
        """(K, J): that of the objectives along each column of v, and in its parameter."""
        import jax

        return jax.vmap(lambda *along: jax.jvp(self._phi, (x, p), along)[1], (1, 0), 1)(v, dp)

    def _X(self, x: Any, p: Any, v: Any, dp: Any) -> Any:
        import jax

        return jax.jvp(self._f, (x, p), (v, dp))[1]

    def _D2f(self, x: Any, p: Any, e: Any, v: Any, dp: Any, r: Any) -> Any:
        """Df r + D2f(v, e) + dX e: the derivative of Df e along (v, dp, r)."""
        import jax

        return jax.jvp(self._Df, (x, p, e), (v, dp, r))[1]

    def _scan(self, x: Any, p: Any, e: Any, v: Any, r: Any, directions: Any, forcing: Any) -> Any:
        """A segment, for blocks that are transposed: e is (k, m), and r is (u, blocks, m)."""
        import jax

        u, blocks, _ = r.shape
        # Whole blocks of a large system would pass through memory once for each array operation.
        on_each = jax.lax.map if len(x) >= _LARGE else lambda f, each: jax.vmap(f)(each)
        # The barriers keep XLA from fusing the orbit with the tangents, which differ between the
        # passes: it would round the orbit differently in each.
        apart = jax.lax.optimization_barrier

        def one_step(carried: Any, weights: Any) -> Any:
            x, e, v, r = carried
            dp = weights[:, None] * directions

            def forced(x: Any, v: Any) -> Any:
                return jax.vmap(self._X, (None, None, 0, 0))(x, p, v, dp[: len(v)])

            def plain(e: Any) -> Any:
                return on_each(jax.linearize(lambda y: self._f(y, p), x)[1], e) if len(e) else e

            if u and blocks:  # r is to v what e is to x
                both = jax.linearize(lambda y, w: (self._f(y, p), forced(y, w)), x, v[:blocks])[1]
                leading, r = on_each(lambda pair: both(*pair), (e[:u], r))
                e = jax.numpy.concatenate([leading, plain(e[u:])]) if u < len(e) else leading
            else:
                e = plain(e)
            v = forced(x, v) if len(v) else v
            x = apart(self._f(*apart((x, p))))
            return (x, e, v, r), (self._phi(x, p), self._change(x, p, v.T, dp))

        carried, (objectives, sensitivity) = jax.lax.scan(one_step, (x, e, v, r), forcing)
        return *carried, objectives, sensitivity.sum(axis=0)

    def _phi_transposed(self, x: Any, p: Any) -> Any:
        """The objectives' derivatives by x and by p, with a column for each."""
        import jax

        return tuple(part.T for part in jax.jacrev(self._phi, (0, 1))(x, p))

    def _back(
        self, x: Any, p: Any, e: Any, eps: Any, nu: Any, steps: int, how: tuple[bool, int]
    ) -> Any:
        """A `Reversal`, and `how` is its `is_forced` and `mu`. Returns eps, nu and the gradient."""
        import jax

        (is_forced, mu), u = how, e.shape[1]

        def forwards(carried: Any, _: None) -> Any:
            x, e = carried
            return (self._f(x, p), self._Df(x, p, e) if u else e), carried

        def trace(x: Any, p: Any, e: Any, dual: Any) -> Any:
            return (dual * self._Df(x, p, e)).sum()

        def backwards(carried: Any, point: Any) -> Any:
            (eps, nu, gradient), (x, e) = carried, point
            pull = jax.vmap(jax.vjp(self._f, x, p)[1], 1, 1)
            nu, found = pull(nu)
            if u:
                omega, direct = jax.grad(trace, (0, 1))(x, p, e, eps[:, :u])
                nu, found = nu.at[:, mu].add(omega), found.at[:, mu].add(direct)
            if is_forced:
                by_x, by_p = self._phi_transposed(x, p)
                nu, found = (
                    nu.at[:, : by_x.shape[1]].add(by_x),
                    found.at[:, : by_x.shape[1]].add(by_p),
                )
            return (pull(eps)[0], nu, gradient + found), None

        last, tape = jax.lax.scan(forwards, (x, e), length=steps - 1)
        carried = backwards((eps, nu, jax.numpy.zeros((len(p), nu.shape[1]))), last)[0]
        return jax.lax.scan(backwards, carried, tape, reverse=True)[0]

    def _orbits(self, x: Any, p: Any, steps: Any, history: Any) -> Any:
        """A batch of orbits. The number of steps is data, so that one compilation serves all."""
        import jax

        def one_step(n: Any, carried: Any) -> Any:
            x = jax.vmap(self._f)(carried[0], p)
            return x, carried[1].at[n].set(jax.vmap(self._phi)(x, p))

        return jax.lax.fori_loop(0, steps, one_step, (x, history))

    def advance_orbits(
        self, states: Sequence[Array], values: Sequence[Parameters], objectives: Array
    ) -> None:
        count, steps, width = objectives.shape
        if not count:
            return
        p = np.array(
            [components.flattened(self.parameters | moved, self._shapes) for moved in values]
        )
        x, room = np.array(states), np.zeros((_BATCHED_STEPS, count, width))
        for start in range(0, steps, len(room)):
            part = objectives[:, start : start + len(room)]
            x, history = self._compiled["_orbits"](x, p, part.shape[1], room)
            part[:] = np.asarray(history)[: part.shape[1]].swapaxes(0, 1)
        for state, end in zip(states, np.asarray(x), strict=True):
            state[:] = end

    # The System's operators.

    def step(self, x: Array) -> Array:
        return self._run("_f", x)

    def observe(self, x: Array) -> Array:
        return self._run("_phi", x)

    def velocity(self, x: Array) -> Array:
        return self._run("_F", x)

    def perturbation(self) -> Array:
        return self._run("_X", self.x, np.zeros_like(self.x), self._direction())

    def apply_gradient(self, e: Array) -> Array:
        return self._run("_dphi", self.x, e)

    def objective_perturbation(self) -> Array:
        return self._run("_change", self.x, np.zeros((len(self.x), 1)), self._direction()[None])[
            :, 0
        ]

    def apply_jacobian(self, e: Array) -> Array:
        return self._run("_Df", self.x, e)

    def apply_hessian(self, v: Array, e: Array) -> Array:
        return self._run("_D2f", self.x, e, v, 0 * self._values(), np.zeros_like(e))

    def apply_dX(self, e: Array) -> Array:
        return self._run(
            "_D2f", self.x, e, np.zeros_like(self.x), self._direction(), np.zeros_like(e)
        )

    def apply_velocity_jacobian(self, e: Array) -> Array:
        return self._run("_DF", self.x, e)

    def _transposed(self, w: Array, e: Array | None = None) -> tuple[Array, dict[str, Array]]:
        none = np.empty((len(w), 0))
        blocks = (none, none, w) if e is None else (e, w, np.zeros((len(w), 1)))
        _, nu, gradient = self._compiled["_back"](self.x, self._values(), *blocks, 1, (False, 0))
        return np.asarray(nu), self._by_name(gradient)

    def apply_jacobian_transpose(self, w: Array) -> Array:
        return self._transposed(w)[0]

    def perturbation_transpose(self, w: Array) -> dict[str, Array]:
        return self._transposed(w)[1]

    def apply_hessian_transpose(self, w: Array, e: Array) -> Array:
        return self._transposed(w, e)[0][:, 0]

    def apply_dX_transpose(self, w: Array, e: Array) -> dict[str, Array]:
        return self._transposed(w, e)[1]

    def objective_gradient(self) -> Array:
        return np.asarray(self._compiled["_phi_transposed"](self.x, self._values())[0])

    def objective_perturbation_transpose(self) -> dict[str, Array]:
        return self._by_name(self._compiled["_phi_transposed"](self.x, self._values())[1])

    def reverse_segment(self, reversal: Reversal) -> None:
        r = reversal
        given = (r.x, self._values(), r.e, r.eps, r.nu, r.steps, (r.is_forced, r.mu))
        r.eps[:], r.nu[:], found = self._compiled["_back"](*given)
        for name, rows in self._by_name(found).items() if r.gradient else ():
            if name in r.gradient:
                r.gradient[name] += rows

    def advance_segment(self, segment: Segment) -> None:
        s, k, p = segment, segment.e.shape[1], self._values()
        if s.parameters != self._forced[0]:
            rows = [self._direction(label) if label else 0 * p for label in s.parameters]
            self._forced = s.parameters, np.reshape(rows, (len(rows), len(p)))
        directions = self._forced[1]
        at_once = _COLUMNS_AT_ONCE if len(s.x) >= _LARGE else k + 1
        for first in range(0, max(k, 1), at_once):
            e, r = s.e.T[first : first + at_once], s.r.transpose(2, 0, 1)[first : first + at_once]
            outputs = self._compiled["_scan"](s.x, p, e, s.v.T, r, directions, s.forcing)
            x, e[:], v, r[:], objectives, sensitivity = map(np.asarray, outputs)
            del outputs
        s.x[:], s.v[:], s.objectives[:] = x, v.T, objectives
        if s.sensitivity.size:
            s.sensitivity += sensitivity


def _on_columns(function: Callable[..., Any], x: Any, p: Any, e: Any) -> Any:
    import jax

    return jax.vmap(lambda column: jax.jvp(lambda y: function(y, p), (x,), (column,))[1], 1, 1)(e)
