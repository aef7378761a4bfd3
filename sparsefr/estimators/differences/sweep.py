"""Long-time averages over a range of one parameter, and the line through them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences.averages import averages_of
from sparsefr.estimators.differences.state import DifferencesRecord, orbits_in
from sparsefr.estimators.result import Result
from sparsefr.statistics.estimate import Estimate, estimate_from_dict
from sparsefr.statistics.text import text_table
from sparsefr.version import FORMAT_VERSION


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    parameter: str
    values: Array
    mean: dict[str, list[Estimate]]  # by objective, one for each value
    slope: dict[str, Estimate]  # of the least-squares line through them
    tangents: dict[float, Result]  # by value
    format_version: int = FORMAT_VERSION

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": self.format_version,
            "parameter": self.parameter,
            "values": self.values.tolist(),
            "mean": {name: [mean.to_dict() for mean in means] for name, means in self.mean.items()},
            "slope": {name: slope.to_dict() for name, slope in self.slope.items()},
            "tangents": [result.to_dict() for result in self.tangents.values()],
        }

    @classmethod
    def from_dict(cls, document: dict[str, Any], tangents: Sequence[Result]) -> Self:
        parameter = document["parameter"]
        return cls(
            parameter,
            np.array(document["values"]),
            {name: [*map(estimate_from_dict, means)] for name, means in document["mean"].items()},
            {name: estimate_from_dict(slope) for name, slope in document["slope"].items()},
            {result.about.parameters[parameter]: result for result in tangents},
            document["format_version"],
        )

    def __repr__(self) -> str:
        rows = [[self.parameter, *(f"mean {name}" for name in self.mean)]]
        for i, value in enumerate(self.values):
            rows.append([f"{value:.6g}", *(str(means[i]) for means in self.mean.values())])
        slopes = [["slope", *self.slope, ""], ["regression", *map(str, self.slope.values()), ""]]
        for value, result in self.tangents.items():
            derivatives = (str(result.derivative[name, self.parameter]) for name in self.slope)
            slopes.append([f"at {value:.6g}", *derivatives, result.verdict])
        return f"{text_table(rows)}\n\n{text_table(slopes)}"


def sweep_of(
    parameter: str,
    values: Array,
    records: Sequence[DifferencesRecord],
    tangents: dict[float, Result],
) -> Sweep:
    seen = averages_of([orbit for record in records for orbit in orbits_in(record)], 0)
    averages = np.stack([seen.mean, np.sqrt(seen.variance)], axis=1)
    weights = (values - values.mean()) / np.sum((values - values.mean()) ** 2)
    mean, slope = {}, {}
    names, by_objective = records[0].about.objectives, np.transpose(averages, (2, 1, 0))
    for name, (means, errors) in zip(names, by_objective, strict=True):
        mean[name] = list(map(Estimate, means.tolist(), errors.tolist()))
        slope[name] = Estimate(float(weights @ means), float(np.linalg.norm(weights * errors)))
    return Sweep(parameter, values, mean, slope, tangents)
