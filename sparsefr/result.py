"""What a run returns."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsefr.system import Array

if TYPE_CHECKING:
    from sparsefr.statistics.series import Series

FORMAT_VERSION = 1
_TABLES = ("derivative", "shadowing", "unstable")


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


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """Derivatives are keyed by (objective, parameter). Read `verdict` before any of them."""

    verdict: str
    warnings: list[str]
    derivative: dict[tuple[str, str], Estimate]
    shadowing: dict[tuple[str, str], Estimate]
    unstable: dict[tuple[str, str], Estimate]
    mean: dict[str, Estimate]
    lyapunov: Array
    lyapunov_error: Array
    settings: dict[str, Any]
    timing: dict[str, float] = field(default_factory=dict)
    series: tuple["Series", ...] = ()  # one for each orbit

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        document: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "verdict": self.verdict,
            "warnings": self.warnings,
            "settings": self.settings,
            "lyapunov": [json_number(rate) for rate in self.lyapunov],
            "lyapunov_error": [json_number(error) for error in self.lyapunov_error],
            "mean": {name: estimate.to_dict() for name, estimate in self.mean.items()},
        }
        for table in _TABLES:
            document[table] = {}
            for (objective, parameter), estimate in getattr(self, table).items():
                document[table].setdefault(objective, {})[parameter] = estimate.to_dict()
        return {**document, "timing": self.timing}

    def __repr__(self) -> str:
        from sparsefr.presentation import result_text

        return result_text(self)

    def _repr_html_(self) -> str:
        from sparsefr.presentation import result_html

        return result_html(self)


def result_from_dict(document: dict[str, Any], series: tuple["Series", ...]) -> Result:
    def estimate(entry: dict[str, float | None]) -> Estimate:
        return Estimate(*np.array([entry["value"], entry["error"]], dtype=float).tolist())

    tables: dict[str, Any] = {
        table: {
            (objective, parameter): estimate(entry)
            for objective, row in document[table].items()
            for parameter, entry in row.items()
        }
        for table in _TABLES
    }
    return Result(
        verdict=document["verdict"],
        warnings=document["warnings"],
        mean={name: estimate(entry) for name, entry in document["mean"].items()},
        lyapunov=np.array(document["lyapunov"], dtype=float),
        lyapunov_error=np.array(document["lyapunov_error"], dtype=float),
        settings=document["settings"],
        timing=document["timing"],
        series=series,
        **tables,
    )
