"""The transposed operators of a TS whose scheme is known, for the adjoint."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from sparsefr.adapters.callback_solver import STEP
from sparsefr.adapters.ts.parameters import gathered
from sparsefr.adapters.ts.stages import Change, Stages
from sparsefr.adapters.ts.stepping import as_usage_error
from sparsefr.adapters.ts.tangents import TangentTS
from sparsefr.arrays import Array
from sparsefr.errors import RunError, UsageError
from sparsefr.parallel.solver_objects import place_in, rank_in, sum_over
from sparsefr.stepping import probing

_FEW_UNKNOWNS = 5000  # up to which the objectives' gradient is taken by a difference in each


class AdjointTS(TangentTS):
    _latest: tuple[Stages, Array, tuple[Array, Change, Change]] | None = None

    def prepare_adjoint(self) -> None:
        if not self._given.gradient and place_in(self.comm, len(self.sample))[0] > _FEW_UNKNOWNS:
            raise UsageError(
                f"With over {_FEW_UNKNOWNS:,} unknowns, the adjoint needs the objectives' "
                "`gradient`. Give it to from_ts, as a function that returns a (K, m) matrix."
            )
        try:
            with as_usage_error("transpose the TS's Jacobian and preconditioner, for the adjoint"):
                self.stages_at(self.sample).pull_end(self.scale_at(self.sample)[:, None])
        except (RunError, NotImplementedError) as error:
            raise UsageError(
                f"The TS's Jacobian has no transpose for the adjoint. {error}"
            ) from None

    def apply_jacobian_transpose(self, w: Array) -> Array:
        return self.stages.pull_end(w).x

    def objective_gradient(self) -> Array:
        x, count = self.x, len(self.objectives)
        if self._given.gradient:
            return self._transposed("gradient", self._operator("gradient"), np.eye(count), len(x))
        h = STEP * self.scale_at(x)

        def change(row: Any) -> Array:
            above, below = x.copy(), x.copy()
            above[row] += h[row]
            below[row] -= h[row]
            return self.evaluate(above, p) - self.evaluate(below, p)

        with self.shared.at(p := self.parameters):
            return self._by_rows(change, len(x)) / (2 * h[:, None])

    def apply_hessian_transpose(self, w: Array, e: Array) -> Array:
        return self._second_order(w, e)[-1].x[:, 0]

    def perturbation_transpose(self, w: Array) -> Mapping[str, Array]:
        on_sources = self.stages.pull_end(w).k
        return self._by_parameter(lambda moved: np.tensordot(moved.residuals(), on_sources, 2))

    def apply_dX_transpose(self, w: Array, e: Array) -> Mapping[str, Array]:
        """A parameter changes the Jacobians directly, and by moving the stages."""
        on_terms, change, (_, on_sources) = self._second_order(w, e)
        return self._by_parameter(
            lambda moved: (
                np.vdot(on_terms, moved.terms(change))
                + np.tensordot(moved.residuals(), on_sources, 2)
            )
        )

    def objective_perturbation_transpose(self) -> Mapping[str, Array]:
        x, time = self.x, self.clock.step

        def objectives(p: dict[str, Any]) -> Array:
            with self.clock.ahead(time - self.clock.step):
                return self.observe_at(x, p)

        return self._differences(objectives)

    def _second_order(self, w: Array, e: Array) -> tuple[Array, Change, Change]:
        """The weights that w puts on the terms, the change that e makes, and the weights that
        trace(w^T Df e) puts on dx and on the sources. Two operators ask for them in a row."""
        stages, given = self.stages, np.hstack([w, e])
        last = self._latest
        if last and last[0] is stages and all(gathered(self.comm, np.array_equal(given, last[1]))):
            return last[2]
        on_terms, change = stages.pull_end(w).k, stages.push(e)

        def pulled(moved: Stages) -> Array:
            on_x, on_k = moved.pull_terms(on_terms[..., [j]])
            return np.array([on_x, *on_k])

        # Second derivatives are symmetric, so the transpose is a difference along each column.
        weights = np.zeros((1 + len(stages.points), len(e), 1))
        for j in range(e.shape[1]):
            weights += self.derivative(pulled, stages, change.columns([j]))
        found = on_terms, change, stages.pull(Change(weights[0], weights[1:]))
        self._latest = stages, given, found
        return found

    def _by_parameter(self, share: Callable[[Stages], Array]) -> Mapping[str, Array]:
        stages = self.stages
        return self._differences(lambda p: share(stages.moved(p)))

    def _differences(self, share: Callable[[dict[str, Any]], Array]) -> Mapping[str, Array]:
        """The derivatives of a sum over the ranks, by each entry of a parameter."""
        p = dict(self.parameters)

        def derivatives(name: str) -> Array:
            values, scales = np.array(p[name], float), self._calibration.scales(name)
            h = STEP * probing.difference_scale(self.largest(values), *scales)

            def change(entry: Any) -> Array:
                above, below = values.copy(), values.copy()
                above.reshape(-1)[entry] += h
                below.reshape(-1)[entry] -= h
                return share({**p, name: above[()]}) - share({**p, name: below[()]})

            if name in self.shared.by_row:
                return self._by_rows(change, values.size) / (2 * h)
            return np.array([*map(change, range(values.size))]) / (2 * h)

        return _OnDemand(derivatives, list(p))

    def _by_rows(self, change: Callable[[Any], Array], rows: int) -> Array:
        """The change in a sum over the ranks, for each of this rank's rows. Each rank's share may
        depend on the others' rows, so they take turns, and move an empty slice meanwhile."""
        changes = []
        for owner, count in enumerate(gathered(self.comm, rows)):
            is_mine = owner == rank_in(self.comm)
            own = [change(row if is_mine else slice(0)) for row in range(count)]
            changes.append(sum_over(self.comm, np.array(own)))
        width = max(block.shape[-1] for block in changes if len(block))
        return changes[rank_in(self.comm)].reshape(rows, width)


class _OnDemand(Mapping[str, Array]):
    """So that only the parameters that are asked for cost anything."""

    def __init__(self, compute: Callable[[str], Array], names: list[str]) -> None:
        self._compute, self._names = compute, names

    def __getitem__(self, name: str) -> Array:
        return self._compute(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
