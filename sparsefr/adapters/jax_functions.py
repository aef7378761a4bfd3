"""What JAX traces: pure functions of the flat state x and the vector of parameters p.

For a solver that reads the time, p ends in the number of the step.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.adapters.base import SNAPSHOT_WEIGHTS, Adapter, Values, Velocity
from sparsefr.errors import UsageError
from sparsefr.stepping.contract import parameters_at

# From so many unknowns on, XLA gets a few columns at a time, since it keeps several copies of each.
LARGE = 2**15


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


class JaxFunctions(Adapter):
    _user_step: Callable[..., Any]
    _user_velocity: Velocity | None
    _shapes: dict[str, tuple[int, ...]]

    def _user(self, name: str, function: Callable[..., Any], x: Any, p: Any) -> Any:
        values = Values(components.unflattened(p, self._shapes))
        # A function may also read the parameters from the system.
        with _tracing(name), parameters_at(self, values), self.clock.ahead():
            self.clock.step = _whole(p[-1]) if self.clock.is_read else 0
            return function(self.packing.unpack(x), values)

    def _later(self, p: Any, steps: Any = 1) -> Any:
        return p.at[..., -1].add(steps) if self.clock.is_read else p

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
            velocity = self._user("velocity", self._user_velocity, x, p)
            return self.packing.pack("velocity", velocity, jax.numpy)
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
        on_each = jax.lax.map if len(x) >= LARGE else lambda f, each: jax.vmap(f)(each)
        # The barriers keep XLA from fusing the orbit with the tangents, which differ between the
        # passes: it would round the orbit differently in each.
        apart = jax.lax.optimization_barrier

        def one_step(carried: Any, weights: Any) -> Any:
            p, x, e, v, r = carried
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
            p = self._later(p)
            return (p, x, e, v, r), (self._phi(x, p), self._change(x, p, v.T, dp))

        carried, (objectives, sensitivity) = jax.lax.scan(one_step, (p, x, e, v, r), forcing)
        return *carried[1:], objectives, sensitivity.sum(axis=0)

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
            n, x, e = carried
            now = self._later(p, n)
            return (n + 1, self._f(x, now), self._Df(x, now, e) if u else e), carried

        def trace(x: Any, p: Any, e: Any, dual: Any) -> Any:
            return (dual * self._Df(x, p, e)).sum()

        def backwards(carried: Any, point: Any) -> Any:
            (eps, nu, gradient), (n, x, e) = carried, point
            now = self._later(p, n)
            pull = jax.vmap(jax.vjp(self._f, x, now)[1], 1, 1)
            nu, found = pull(nu)
            if u:
                omega, direct = jax.grad(trace, (0, 1))(x, now, e, eps[:, :u])
                nu, found = nu.at[:, mu].add(omega), found.at[:, mu].add(direct)
            if is_forced:
                by_x, by_p = self._phi_transposed(x, now)
                nu = nu.at[:, : by_x.shape[1]].add(by_x)
                found = found.at[:, : by_x.shape[1]].add(by_p)
            return (pull(eps)[0], nu, gradient + found), None

        last, tape = jax.lax.scan(forwards, (0, x, e), length=steps - 1)
        carried = backwards((eps, nu, jax.numpy.zeros((len(p), nu.shape[1]))), last)[0]
        return jax.lax.scan(backwards, carried, tape, reverse=True)[0]

    def _orbits(self, x: Any, p: Any, steps: Any, history: Any) -> Any:
        """A batch of orbits. The number of steps is data, so that one compilation serves all."""
        import jax

        def one_step(n: Any, carried: Any) -> Any:
            x = jax.vmap(self._f)(carried[0], self._later(p, n))
            return x, carried[1].at[n].set(jax.vmap(self._phi)(x, self._later(p, n + 1)))

        return jax.lax.fori_loop(0, steps, one_step, (x, history))


def _whole(number: Any) -> Any:
    """The cast also keeps any derivative from passing through it."""
    return number.astype(int)


def _on_columns(function: Callable[..., Any], x: Any, p: Any, e: Any) -> Any:
    import jax

    return jax.vmap(lambda column: jax.jvp(lambda y: function(y, p), (x,), (column,))[1], 1, 1)(e)
