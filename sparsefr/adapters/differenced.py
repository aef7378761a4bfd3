"""A whole segment's tangents from runs of a solver that has no derivatives.

e and v are differences between the orbit and its close neighbours. r is the change in e between the
orbit and its shadowing neighbour x + h v, which starts with the block e + h r. With P parameters
that is about (P + 1)(u + 2) runs in pass 2.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsefr import components
from sparsefr.adapters.base import SNAPSHOT_WEIGHTS, Adapter, Parameters, Velocity
from sparsefr.adapters.calibration import Calibration, calibrated
from sparsefr.arrays import Array
from sparsefr.errors import NotSmooth, UsageError
from sparsefr.stepping.segment import Segment

# Beyond this growth a difference is no longer linear enough, so the segment is taken in pieces.
_MOST_GROWTH = 200.0
_PIECE_GROWTH = 20.0
_WORST_PRECISION = 1e-7


class Trip(NamedTuple):
    """One run of the solver from x, with `shifts[n]` added to one parameter in step n."""

    x: Array
    parameter: str | None = None
    shifts: Array | None = None
    values: Parameters | None = None  # in place of the system's own


class Arrival(NamedTuple):
    x: Array
    objectives: Array  # (steps, K), or empty if they were not wanted


class Differenced(Adapter):
    takes_tangents_from_steps = True

    def __init__(
        self,
        *description: Any,
        precision: float,
        scale: ArrayLike | None,
        velocity: Velocity | None,
    ) -> None:
        super().__init__(*description)
        if not (isinstance(precision, Real) and 0 < precision < 1):
            raise UsageError(
                "precision is the solver's relative error in a step. It must lie between 0 and 1, "
                f"and is {precision!r}."
            )
        self._given_precision: float = precision
        self._velocity: Velocity | None = velocity
        self._calibration: Calibration = Calibration()
        self._scale: Array | None = None if scale is None else self.per_row("scale", scale)
        if self._scale is not None and not self._scale.all():
            raise UsageError("scale must be positive in every coordinate.")
        self._set_precision(precision)

    def _set_precision(self, precision: float) -> None:
        # Errors go as precision / h1 + h1 for e, and as precision / (h1 h2) + h2 for r.
        self._h1, self._h2 = precision**0.45, precision**0.27
        of_tangents = precision / self._h1
        self.segment_hints = replace(self.segment_hints, scratch=4.0, precision=of_tangents)

    def prepare_tangents(self) -> None:
        def advance(x: Array, p: Parameters, steps: int) -> Array:
            return self.travel([Trip(x, values=p)], steps, False)[0].x

        self._calibration = calibrated(self, advance, self._calibration)
        # A few units in the last place are what the default precision already allows for.
        measured = self._calibration.noise * (self._calibration.noise > 1e-14)
        if (precision := max(self._given_precision, 2 * measured)) > _WORST_PRECISION:
            raise self._calibration.too_noisy(max(self._given_precision, measured))
        self._set_precision(precision)

    def travel(self, trips: Sequence[Trip], steps: int, observed: bool) -> list[Arrival]:
        """Run the solver. The trips are independent."""
        raise NotImplementedError

    def values_on(self, trip: Trip) -> Parameters:
        """A trip's parameters, for a program, which cannot change them during a run."""
        values = {**self.parameters, **(trip.values or {})}
        if trip.parameter is not None and trip.shifts is not None:
            if np.ptp(trip.shifts):
                raise UsageError(
                    "The fast-response estimator changes a parameter at every step, which an "
                    'executable cannot do. Use method="covariance".'
                )
            values = components.shifted(values, trip.parameter, float(trip.shifts[0]))
        return {name: value if np.ndim(value) else float(value) for name, value in values.items()}

    def step(self, x: Array) -> Array:
        return self.travel([Trip(x)], 1, False)[0].x

    def velocity(self, x: Array) -> Array:
        return self._velocities([x])[0]

    def apply_velocity_jacobian(self, e: Array) -> Array:
        h = self._h1 / _sizes(e, self._scale_along(self.x))
        here, *there = self._velocities([self.x, *(self.x + (h * e).T)])
        return (np.transpose(there) - here[:, None]) / h

    def _velocities(self, states: Sequence[Array]) -> list[Array]:
        if (given := self._velocity) is not None:
            return [self.call_on_state("velocity", given, x, self.parameters) for x in states]
        snapshots = [list(states)]
        for _ in SNAPSHOT_WEIGHTS:
            snapshots.append([end.x for end in self.travel([*map(Trip, snapshots[-1])], 1, False)])
        return [self.velocity_from(orbit) for orbit in zip(*snapshots, strict=True)]

    def _scale_along(self, *states: Array) -> Array:
        return self.scale_at(*states) if self._scale is None else self._scale

    def advance_segment(self, segment: Segment) -> None:
        x, e, steps = segment.x, segment.e, segment.steps
        (base,) = self.travel([Trip(x)], steps, True)
        if e.size + segment.v.size and np.isfinite(base.x).all():
            scale = self._scale_along(x, base.x)
            h = self._h1 / _sizes(e, scale)
            new_e = self._tangents([Trip(x)], [base], [e], h, steps)[0]
            growth = np.max(_sizes(new_e, scale) * h / self._h1 * new_e.any(axis=0), initial=0.0)
            if growth > _MOST_GROWTH and steps > 1:
                return self._advance_in_pieces(segment, growth)
            self._require_smooth(growth * self._h1)
            new_v = self._advance_v(segment, base, scale)
            if len(segment.r):
                self._advance_r(segment, new_e, new_v, h, scale)
            e[:], segment.v[:] = new_e, new_v
        x[:], segment.objectives[:] = base

    def _advance_in_pieces(self, segment: Segment, growth: float) -> None:
        pieces = min(int(np.log(min(growth, 1e30)) / np.log(_PIECE_GROWTH)) + 1, segment.steps)
        for start, stop in pairwise(segment.steps * np.arange(pieces + 1) // pieces):
            part = slice(start, stop)
            rest = {"forcing": segment.forcing[part], "objectives": segment.objectives[part]}
            with self.clock.ahead(int(start)):
                self.advance_segment(replace(segment, **rest))  # type: ignore[arg-type]

    def _tangents(
        self,
        trips: Sequence[Trip],
        ends: Sequence[Arrival],
        blocks: Sequence[Array],
        h: Array,
        steps: int,
    ) -> list[Array]:
        """Each block, carried along its trip."""
        beside = [
            trip._replace(x=trip.x + column)
            for trip, block in zip(trips, blocks, strict=True)
            for column in (h * block).T
        ]
        arrivals = iter(self.travel(beside, steps, False))
        carried = [np.empty_like(block) for block in blocks]
        for end, block in zip(ends, carried, strict=True):
            for j in range(len(h)):
                block[:, j] = self.difference(next(arrivals).x, end.x) / h[j]
        return carried

    def _neighbours(self, segment: Segment, h: Array) -> list[Trip]:
        return [
            Trip(
                segment.x + h[j] * segment.v[:, j],
                segment.parameters[j],
                h[j] * segment.forcing[:, j],
            )
            for j in range(len(h))
        ]

    def _v_sizes(self, segment: Segment, scale: Array) -> Array:
        """How far a unit of each column of v moves the state or the parameter, relatively."""
        values = [
            1.0 if name is None else self._calibration.scale_of(self.parameters, name)
            for name in segment.parameters
        ]
        return _sizes(segment.v, scale, np.abs(segment.forcing).max(axis=0) / values)

    def _advance_v(self, segment: Segment, base: Arrival, scale: Array) -> Array:
        h, is_sensitive = self._h1 / self._v_sizes(segment, scale), segment.sensitivity.size > 0
        new_v = np.empty_like(segment.v)
        ends = self.travel(self._neighbours(segment, h), segment.steps, is_sensitive)
        for j, end in enumerate(ends):
            new_v[:, j] = self.difference(end.x, base.x) / h[j]
            self._require_smooth(np.max(np.abs(new_v[:, j]) * h[j] / scale))
            if is_sensitive:
                segment.sensitivity[:, j] += (end.objectives - base.objectives).sum(axis=0) / h[j]
        return new_v

    def _advance_r(
        self, segment: Segment, new_e: Array, new_v: Array, h_e: Array, scale: Array
    ) -> None:
        blocks, _, u = segment.r.shape
        e, new_e, h_e = segment.e[:, :u], new_e[:, :u], h_e[:u]
        sizes = _sizes(new_v, scale, self._v_sizes(segment, scale))[:blocks]
        turning = [np.max(_sizes(r, scale, 1e-300) / _sizes(e, scale)) for r in segment.r]
        h = self._h2 / np.maximum(sizes, 0.01 * np.array(turning))
        trips = self._neighbours(segment, h)
        starts = [e + h[j] * r for j, r in enumerate(segment.r)]
        ends = self.travel(trips, segment.steps, False)
        for j, moved in enumerate(self._tangents(trips, ends, starts, h_e, segment.steps)):
            self._require_smooth(np.max(_sizes(moved, scale, 1e-300) * h_e))
            segment.r[j] = (moved - new_e) / h[j]

    def _require_smooth(self, relative_change: float) -> None:
        if relative_change > max(0.1, 2 * _MOST_GROWTH * self._h1):
            raise NotSmooth(
                "Two runs that started close together ended far apart, so step jumps. If "
                "coordinates wrap around, as angles do, give their `periods`. Otherwise the solver "
                "is not smooth, or is noisier than its `precision`."
            )


def _sizes(block: Array, scale: Array, least: Any = 0.0) -> Array:
    """The largest relative entry of each column, at least `least`, and 1 in place of 0."""
    sizes = np.maximum(np.max(np.abs(block) / scale[:, None], axis=0), least)
    return np.where(sizes > 0, sizes, 1.0)
