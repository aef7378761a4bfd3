"""Taking the numbers by which a run folder knows its system, from every operator."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.components import labels_of, thinned
from sparsefr.errors import UsageError
from sparsefr.identity.signatures import Reading, Signature
from sparsefr.orbit.budget import affordable_steps
from sparsefr.runners.base import Failure, Values
from sparsefr.runners.systems import runner_of
from sparsefr.stepping import contract
from sparsefr.stepping.entries import Entries
from sparsefr.stepping.extended import extended
from sparsefr.stepping.reversal import Reversal, zero_gradient
from sparsefr.stepping.stepper import Stepper

_NUDGE = 1e-13  # what moves a number this much, other hardware may move a hundredth as much
_MARGIN = 100.0
_BESIDE = 1e-3  # of a parameter: where an edit shows that has no effect at its own value
_MOST_PARAMETERS, _MOST_OBJECTIVES = 12, 4
_STRETCHES, _READ_AFTER = 4, (0, 1, 4)


class Signer:
    """Collective. The stepper must have seed 0, so that every run reads in the same directions."""

    def __init__(self, stepper: Stepper, operators: Sequence[str], parameters: Sequence[str]):
        self.stepper, self._operators = stepper, operators
        self._names: tuple[str, ...] = ()
        self._entries: Entries | None = None
        if "apply_jacobian_transpose" in operators:
            self._entries = Entries(stepper.system, stepper.group, parameters)
        elif operators:
            labels = labels_of(stepper.system.parameters, parameters)
            self._names = thinned(labels, _MOST_PARAMETERS)
        self.has_trail = extended(stepper.system).identity is None
        self._values = dict(stepper.system.parameters)
        self._beside = {
            name: value + _BESIDE * np.where(value == 0, 1.0, value)[()]
            for name in parameters
            for value in [self._values[name]]
        }
        self._runner = runner_of(stepper.system, stepper)
        self._mix = np.empty(stepper.rows)
        stepper.randomize(self._mix, 3)
        self._column = np.empty((stepper.rows, 1))
        stepper.randomize(self._column, 4)

    def mark(self, vector: Array) -> list[float]:
        """A random component of a vector, and its length."""
        along, square = self.stepper.group.sum(np.array([self._mix @ vector, vector @ vector]))
        return [float(along), float(np.sqrt(square))]

    def reading(self, x: Array, moved: Sequence[Values] = ()) -> Reading:
        """What every operator gives at x, and what the step gives at the `moved` parameters."""
        with contract.parameters_at(self.stepper.system, self._values):
            states = (x, x * (1 + _NUDGE * self._mix), x * (1 - _NUDGE * self._mix))
            exact, *nudged = (self._outputs(y) | self._moved_outputs(y, moved) for y in states)
        precision, reading = self.stepper.hints.precision, {}
        for name in [name for name in exact if all(name in other for other in nudged)]:
            values, sizes = np.transpose(exact[name])
            noise = np.max([np.abs(np.array(other[name])[:, 0] - values) for other in nudged], 0)
            floor = 1e-9 if name.startswith(("step", "observe")) else max(1e-9, 1e3 * precision)
            doubts = _MARGIN * noise + floor * sizes
            if np.isfinite([values, doubts]).all():
                reading[name] = np.column_stack([values, doubts, sizes]).tolist()
        return reading

    def _outputs(self, x: Array) -> dict[str, Any]:
        stepper, system = self.stepper, self.stepper.system
        stepper.advance(plain := stepper.segment(x.copy(), 1), 0)
        outputs = {"step": [self.mark(plain.x)], "observe": _sized(plain.objectives[0])}
        if stepper.root_weights is not None:
            outputs["weights"] = [self.mark(stepper.root_weights)]
        e = self._column.copy()
        if "apply_jacobian" in self._operators:
            self._attempt(lambda: outputs.update(self._tangents(x, e)))
        if entries := self._entries:
            self._attempt(lambda: outputs.update(self._transposes(x, e, entries)))

        def call(name: str, shape: tuple[int, ...], *arguments: Array) -> None:
            system.linearize(x.copy())
            outputs[name] = [self.mark(stepper.call(shape, name, *arguments).ravel())]

        if "velocity" in self._operators:
            self._attempt(lambda: call("velocity", x.shape, x.copy()))
        if "apply_velocity_jacobian" in self._operators:
            self._attempt(lambda: call("apply_velocity_jacobian", e.shape, e))
        if self._operators and self.stepper.abilities.has("project_tangents"):
            self._attempt(lambda: call("project_tangents", e.shape, x.copy(), e))
        return outputs

    def _moved_outputs(self, x: Array, moved: Sequence[Values]) -> dict[str, Any]:
        outputs: dict[str, Any] = {}
        for number, values in enumerate([self._beside, *moved]):
            (seen,) = self._runner.advance([end := x.copy()], [values], 1)
            if not isinstance(seen, Failure):
                where = "at moved parameters" + f" ({number})" * bool(number)
                outputs |= {f"step {where}": [self.mark(end)], f"observe {where}": _sized(seen[0])}
        return outputs

    def _tangents(self, x: Array, e: Array) -> dict[str, Any]:
        """One step. Its first column of v is random and not forced, and the rest start at zero."""
        names = self._names[:1] + self._names
        v = np.zeros((len(x), len(names)))
        v[:, :1] = self._mix[:, None]
        r = np.zeros((len(names) * ("apply_hessian" in self._operators), len(x), 1))
        segment = self.stepper.segment(x.copy(), 1, e.copy(), v, r, names, bool(names))
        segment.forcing[:, :1] = 0.0
        self.stepper.advance(segment, 0)
        outputs: dict[str, Any] = {"apply_jacobian": [self.mark(segment.e[:, 0])]}
        for j, name in enumerate(names):
            first, second = (
                (f"perturbation for {name}", f"apply_dX for {name}")
                if j
                else ("apply_jacobian on v", "apply_hessian")
            )
            outputs[first] = [self.mark(v[:, j])]
            if len(r):
                outputs[second] = [self.mark(r[j, :, 0])]
            gradient = f"objective_perturbation for {name}" if j else "apply_gradient"
            outputs[gradient] = _sized(segment.sensitivity[:, j])
        return outputs

    def _transposes(self, x: Array, e: Array, entries: Entries) -> dict[str, Any]:
        """One step backwards, of random columns that the objectives and the trace also force."""
        count, u = len(self.stepper.system.objectives), "apply_hessian_transpose" in self._operators
        nu = np.tile(self._mix[:, None], count + 1)
        gradient = zero_gradient(self.stepper.system, entries.shapes, count + 1)
        dual = e[:, : int(u)].copy()
        self.stepper.reverse(Reversal(x.copy(), dual, e.copy(), nu, 1, True, count, gradient))
        by_parameter = entries.sampled(entries.collect(gradient)).sum(axis=1)[:_MOST_PARAMETERS]
        size = np.full(len(by_parameter), np.abs(by_parameter).max())
        return {
            "transposed operators": [self.mark(nu.sum(axis=1))],
            "transposed operators by the parameters": np.column_stack([by_parameter, size]),
        }

    def _attempt(self, part: Callable[[], None]) -> None:
        """Take one part of a reading. If it fails, the run will meet that and name it later."""
        try:
            with np.errstate(all="ignore"):
                part()
        except UsageError:
            raise
        except Exception as error:
            self.stepper.group.require_shared(error)

    def signature(self) -> Signature:
        """Readings along the orbit from the system's own start, which no seed changes."""
        stepper = self.stepper
        signature: Signature = {"ranks": stepper.group.size, "stops": [], "objectives": []}
        if self.has_trail and not stepper.group.any(stepper.initial_state() != stepper.origin):
            self._attempt(lambda: self._follow(signature))
        return signature

    def _follow(self, signature: Signature) -> None:
        stepper = self.stepper
        steps = min(max(affordable_steps(stepper, 0) // 2000, 2), 24)
        segment, twin = (stepper.segment(stepper.origin.copy(), steps) for _ in range(2))
        for stretch in range(_STRETCHES + 1):
            if stretch in _READ_AFTER and np.isfinite(state := self.mark(segment.x)).all():
                signature["stops"].append({"state": state, "reading": self.reading(segment.x)})
            if stretch == _STRETCHES:
                return
            mark = stepper.advance(segment, stretch * steps)
            if stretch == 0 and stepper.advance(twin, 0) != mark:
                return  # a solver that does not repeat leaves no trail
            signature["objectives"] += segment.objectives[:, :_MOST_OBJECTIVES].tolist()


def _sized(values: Array) -> Array:
    return np.column_stack([values, np.abs(values)])
