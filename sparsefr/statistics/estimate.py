"""A number, or an array of them, with its error bar."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

_LISTED = 6  # entries of an array, that are written out


@dataclass(frozen=True)
class Estimate:
    """A value and one standard error, which is NaN if the run is too short to give one.

    For an objective or a parameter that is an array, both are arrays. The objective's axes come
    first.
    """

    value: Any
    error: Any

    def __str__(self) -> str:
        if np.ndim(self.value) == 1 and np.size(self.value) <= _LISTED:
            return ", ".join(map(str, map(Estimate, self.value.tolist(), self.error.tolist())))
        if np.ndim(self.value):
            low, high, typical = np.min(self.value), np.max(self.value), np.median(self.error)
            size = " x ".join(map(str, np.shape(self.value)))
            return f"{size} values, {low:.3g} to {high:.3g}, +- {typical:.2g}"
        if not (math.isfinite(self.value) and 0 < self.error < math.inf):
            return f"{self.value:.6g} +- {self.error:.2g}"
        decimals = 1 - math.floor(math.log10(self.error))
        if 0 <= decimals <= 7:
            return f"{self.value:.{decimals}f} +- {self.error:.{decimals}f}"
        digits = decimals + math.floor(math.log10(abs(self.value) or 1.0)) + 1
        return f"{self.value:.{min(max(digits, 2), 10)}g} +- {self.error:.2g}"

    def to_dict(self) -> dict[str, Any]:
        return {"value": json_number(self.value), "error": json_number(self.error)}


def estimate_of(value: Any, error: Any, shape: tuple[int, ...] = ()) -> Estimate:
    """With plain floats if `shape` is (), and arrays of that shape otherwise."""
    value, error = (np.array(part, dtype=float).reshape(shape) for part in (value, error))
    return Estimate(value, error) if shape else Estimate(float(value), float(error))


def json_number(value: Any) -> Any:
    """A float, or nested lists of them. Strict JSON has no NaN or infinity, so those are null."""
    array = np.asarray(value, dtype=float)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def estimate_from_dict(entry: dict[str, Any]) -> Estimate:
    return estimate_of(entry["value"], entry["error"], np.shape(entry["value"]))
