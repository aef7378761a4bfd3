"""What the caller asked for."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from hashlib import sha256
from numbers import Real
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError, unknown, whole_number, whole_or_none

# These say how long to run. A run folder accepts other values, and extends its run.
LENGTHS = ("segments", "tolerance", "steps")
METHODS = ("auto", "differences", "guided", "covariance", "fast-response", "shadowing")
MODES = ("tangent", "adjoint")
_NARROWEST = 1e-12  # a range, over its parameter
_LEAST = {
    "unstable_dim": 0,
    "segments": 1,
    "segment_steps": 1,
    "window": 0,
    "spinup": 0,
    "steps": 1,
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """The settings of `linear_response`, checked. None leaves a choice to the data."""

    parameters: tuple[str, ...] = ()
    method: str = "covariance"
    mode: str | None = None
    unstable_dim: int | None = None
    segments: int | None = None
    segment_steps: int | None = None
    window: int | None = None
    spinup: int | None = None
    seed: int = 0
    store_orbit: bool = False
    ensemble: int = 1
    tolerance: float | None = None
    damping: bool = True
    steps: int | None = None
    ranges: Mapping[str, Any] | None = None
    directions: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {n: whole_or_none(n, getattr(self, n), _LEAST[n]) for n in _LEAST}
        checked["seed"] = whole_number("seed", self.seed, 0)
        checked["ensemble"] = whole_number("ensemble", self.ensemble, 1)
        checked["store_orbit"] = bool(self.store_orbit)
        checked["damping"] = bool(self.damping)
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        if self.mode not in (None, *MODES):
            raise unknown("mode", self.mode, MODES)
        if self.tolerance is not None:
            if not (isinstance(self.tolerance, Real) and 1e-15 <= self.tolerance < math.inf):
                raise UsageError(
                    "tolerance is a share of the derivative, such as 0.05 for 5%. It must be a "
                    f"number of at least 1e-15, not {self.tolerance!r}."
                )
            checked["tolerance"] = float(self.tolerance)
        if self.ranges is not None:
            if not isinstance(self.ranges, Mapping):
                raise UsageError("ranges must be a dict from parameters' names to half widths.")
            checked["ranges"] = {n: _half_width(n, h) for n, h in self.ranges.items()} or None
        if self.directions is not None:
            if not isinstance(self.directions, Mapping):
                raise UsageError("directions must be a dict from arrays' names to their rows.")
            checked["directions"] = {n: _rows(n, r) for n, r in self.directions.items()} or None
        vars(self).update(checked)

    @property
    def takes_differences(self) -> bool:
        return self.method in ("auto", "differences", "guided")

    @property
    def has_unstable_part(self) -> bool:
        return self.method != "shadowing"

    @property
    def needs_second_order(self) -> bool:
        return self.has_unstable_part and self.unstable_dim != 0

    def check_ranges(self, values: Mapping[str, Any]) -> None:
        for name, width in (self.ranges or {}).items():
            if name not in self.parameters:
                raise unknown("parameter in ranges,", name, self.parameters)
            if np.shape(width) not in ((), np.shape(values[name])):
                raise UsageError(
                    f"The range of {name} has shape {np.shape(width)}. It must be one number, or "
                    f"have the parameter's shape, {np.shape(values[name])}."
                )
            if (width < _NARROWEST * np.abs(values[name]) + 1e-100).any():
                raise UsageError(
                    f"The range of {name} is lost in round-off. It must be at least "
                    f"{_NARROWEST:g} of the parameter's value."
                )

    def check_directions(self, values: Mapping[str, Any]) -> None:
        for name, rows in (self.directions or {}).items():
            if name not in self.parameters:
                raise unknown("parameter in directions,", name, self.parameters)
            if rows.shape[1:] != np.shape(values[name]):
                raise UsageError(
                    f"The directions in {name} have shape {rows.shape}. They need a row for each "
                    f"direction, and then the shape of that array, {np.shape(values[name])}."
                )

    def lengths(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in LENGTHS}

    def fixed_settings(self) -> dict[str, Any]:
        """Those that a resumed run must repeat."""
        settings = {name: value for name, value in asdict(self).items() if name not in LENGTHS}
        settings["wrt"] = list(settings.pop("parameters"))
        settings["directions"] = self.directions and {
            name: sha256(rows.tobytes()).hexdigest()[:16] for name, rows in self.directions.items()
        }
        return settings


def _rows(name: str, given: Any) -> Array:
    rows = np.empty(0)
    with suppress(ValueError, TypeError):
        rows = np.array(given, float, order="C")
    if rows.ndim < 2 or not (rows.size and np.isfinite(rows).all() and all(map(np.any, rows))):
        raise UsageError(
            f"The directions in {name} must be a list of arrays that have its shape, hold finite "
            "numbers, and are not all zero. For a single one, give [direction]."
        )
    return rows


def _half_width(name: str, value: Any) -> Any:
    width = np.asarray(value)
    if width.dtype.kind not in "fiu" or not (np.isfinite(width) & (width > 0)).all():
        raise UsageError(
            f"The range of {name} is the furthest that it may move to either side. It must be a "
            f"positive number, not {value!r}."
        )
    return width.astype(float).tolist()
