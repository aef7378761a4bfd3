"""A number with its error bar."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """A value and one standard error, which is NaN if the run is too short to give one."""

    value: float
    error: float

    def __str__(self) -> str:
        if not (math.isfinite(self.value) and 0 < self.error < math.inf):
            return f"{self.value:.6g} +- {self.error:.2g}"
        decimals = 1 - math.floor(math.log10(self.error))
        if 0 <= decimals <= 7:
            return f"{self.value:.{decimals}f} +- {self.error:.{decimals}f}"
        digits = decimals + math.floor(math.log10(abs(self.value) or 1.0)) + 1
        return f"{self.value:.{min(max(digits, 2), 10)}g} +- {self.error:.2g}"

    def to_dict(self) -> dict[str, float | None]:
        return {"value": json_number(self.value), "error": json_number(self.error)}


def json_number(value: float) -> float | None:
    """Strict JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else None


def estimate_from_dict(entry: dict[str, Any]) -> Estimate:
    return Estimate(*np.array([entry["value"], entry["error"]], dtype=float).tolist())
