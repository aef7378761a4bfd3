"""The tangents of one step, as a run takes them, against differences of that step."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.checks.differencing import STEPS, scales_of, surest_slope, trial_step
from sparsefr.checks.scouting import Sample
from sparsefr.errors import NotSmooth, SparsefrError
from sparsefr.stepping import probing
from sparsefr.stepping.stepper import Stepper

_TOLERANCE = 1e-3  # an error in a tangent that is below any error bar in chaos
_UNTESTABLE = 0.05  # the differences' own relative error, beyond which they confirm nothing


class Fault(NamedTuple):
    part: str  # "step", "second order", or an objective's name
    parameter: str | None
    error: float  # relative; NaN if the differences are too noisy to tell
    is_ignored: bool  # the step does not change with the parameter, though its tangent says so


class SegmentTest:
    """Collective. Outputs are in units of each unknown's scale, and stacked over the states."""

    def __init__(self, stepper: Stepper, sample: Sample, states: int, second_order: bool) -> None:
        self.stepper, self.scale, self.second_order = stepper, sample.scale, second_order
        self._largest = stepper.group.largest
        self.states = sample.states[:: len(sample.states) // states]
        self.v, self.e = np.empty((2, stepper.rows, 1))
        for stream, block in enumerate((self.v, self.e), 6):
            stepper.randomize(block, stream)
            block *= self.scale[:, None]
        self.base = [self._step(x, None, 0.0, False) for x in self.states]
        rows, (end, objectives, _) = stepper.rows, self.base[0]
        self._noise = noise = probing.noise_along(self._moved_along_itself, stepper.group.max)
        sizes = np.maximum(np.abs(end), 0.1 * self.scale)
        self.step_noise = stepper.group.max(probing.relative_noise(noise[:rows], sizes))
        largest = np.max([np.abs(base[1]) for base in self.base], axis=0)
        # One that is zero by symmetry has the round-off of its terms, which a move shows.
        terms = np.nan_to_num(np.abs(self._moved_along_itself(1e-3)[rows:])) / 1e-3
        self._terms = terms * (largest < 1e-9 * terms)
        self.sizes = np.max([largest, sample.spread, self._terms], axis=0)
        against = np.maximum(np.abs(objectives), 0.1 * self.sizes + 1e-300)
        self.objective_noise = noise[rows:] / against

    def was_kicked(self) -> bool:
        """Whether the noise was a rare random event. Lost digits would show a second time."""
        again = probing.noise_along(self._moved_along_itself, self.stepper.group.max)
        return self._largest(again) < self._largest(self._noise) / 100

    def _moved_along_itself(self, h: float) -> Array:
        """The change in a step when each unknown moves by h times its own size."""
        x, (end, objectives, _) = self.states[0], self.base[0]
        shift = h * self.v[:, 0] * np.maximum(np.minimum(np.abs(x) / self.scale, 30), 1)
        moved = self._step(x + shift, None, 0.0, False)
        return np.concatenate([self.stepper.difference(moved[0], end), moved[1] - objectives])

    def _step(
        self, x: Array, label: str | None, shift: float, with_e: bool
    ) -> tuple[Array, Array, Array]:
        values = components.shifted(self.stepper.system.parameters, label, shift) if label else {}
        segment = trial_step(self.stepper, x, values, self.e if with_e else None)
        return segment.x, segment.objectives[0], segment.e.ravel()

    def faults(self, labels: Sequence[str]) -> Iterator[Fault]:
        yield from self._compare(None, labels[0], STEPS)
        for label in labels:
            yield from self._compare(label, label, self._shifts(label))

    def _shifts(self, label: str) -> Array:
        """Steps in a parameter that span both its value and its effect."""
        value = components.value_of(self.stepper.system.parameters, label)
        reach, bend = scales_of(self.stepper, label, self.states[:2], self.scale, self.step_noise)
        scale = probing.difference_scale(value, reach, bend)
        ends = np.log10([scale, reach if reach < np.inf else scale])
        return 10.0 ** np.arange(ends.max() - 2, ends.min() - 7, -1.5)

    def _claimed(self, label: str | None, name: str) -> list[Array]:
        outputs = []
        for x in self.states:
            v, r = self.v * (label is None), np.zeros((int(self.second_order), len(x), 1))
            segment = self.stepper.segment(x.copy(), 1, self.e.copy(), v, r, [name], sensitive=True)
            segment.forcing[:] = label is not None
            try:
                self.stepper.advance(segment, 0)
            except SparsefrError:
                raise
            except Exception as error:
                if label is None or not self.stepper.hints.precision > probing.ROUND_OFF:
                    raise
                raise NotSmooth(
                    f"The solver fails with {type(error).__name__} when {label} is moved by a "
                    'tiny amount, so it may be on a bound. method="differences" moves it one way.'
                ) from error
            outputs.append((v[:, 0], segment.sensitivity[:, 0], r.ravel()))
        return self._parts(outputs)

    def _slopes(self, label: str | None, h: float) -> list[Array]:
        outputs, v = [], self.v[:, 0] * (label is None)
        for x in self.states:
            above, below = (self._step(x + s * v, label, s, self.second_order) for s in (h, -h))
            moved = self.stepper.difference(above[0], below[0])
            outputs.append((moved, above[1] - below[1], above[2] - below[2]))
        return [part / (2 * h) for part in self._parts(outputs)]

    def _parts(self, outputs: Sequence[tuple[Array, Array, Array]]) -> list[Array]:
        states, objectives, turns = (np.array(part) for part in zip(*outputs, strict=True))
        second = [turns / self.scale] if self.second_order else []
        return [states / self.scale, *objectives.T, *second]

    def _compare(self, label: str | None, name: str, steps: Array) -> Iterator[Fault]:
        precision, by_step = self.stepper.hints.precision, [self._slopes(label, h) for h in steps]
        end = max(self._largest(base[0] / self.scale) for base in self.base)
        noises = [max(self.step_noise, probing.ROUND_OFF) * end]
        noises += list(np.maximum(self.objective_noise, probing.ROUND_OFF) * self.sizes)
        noises += [10 * max(precision, noises[0])] * self.second_order
        parts = ["step", *self.stepper.system.objectives, *["second order"] * self.second_order]
        is_ignored = bool(label) and not any(self._largest(np.nan_to_num(p)) for p in by_step[0])
        everything = self._claimed(label, name)
        least = [0.0, *(self._terms * self._largest(everything[0])), 0.0]
        for j, (part, claimed) in enumerate(zip(parts, everything, strict=True)):
            slopes = [at_step[j] for at_step in by_step]
            slope, doubt = surest_slope(slopes, steps, 3 * noises[j], self._largest)
            size = max(self._largest(slope), self._largest(claimed), least[j])
            error = self._largest(claimed - slope)
            is_second = j == len(parts) - 1 and self.second_order
            tolerance = max(_TOLERANCE, 10 * np.sqrt(precision) if is_second else 10 * precision)
            # A tangent from differences has the noise of its own, much shorter, step.
            floor = 30 * noises[j] / steps[-2] * (precision > probing.ROUND_OFF) * is_second
            if error > 3 * doubt + tolerance * size + floor and doubt < np.inf:
                yield Fault(part, label, error / size, is_ignored)
            elif not is_second and self._is_hidden(j, doubt, size, slopes[0]):
                yield Fault(part, label, np.nan, False)

    def _is_hidden(self, j: int, doubt: float, size: float, coarsest: Array) -> bool:
        """Whether this output moves, but is so coarse that no difference can follow it."""
        noise = self.objective_noise[j - 1] if j else self.step_noise
        return noise > 1e-9 and self._largest(coarsest) > 0 and not doubt < _UNTESTABLE * size
