"""From a run's tables to the series that the statistics read."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.statistics.series import Series

if TYPE_CHECKING:
    from sparsefr.engine.state import Run


def series_settings(run: "Run") -> dict[str, Any]:
    request, system = run.request, run.stepper.system
    return {
        **asdict(run.plan),
        "system": type(system).__name__,
        "parameters": {name: float(value) for name, value in system.parameters.items()},
        "objectives": list(system.objectives),
        "wrt": list(request.parameters),
        "method": run.method,
        "dt": None if system.dt is None else float(system.dt),
        "unknowns": run.stepper.total_rows,
        "ranks": run.stepper.group.size,
        "seed": request.seed,
        "precision": run.stepper.hints.precision,
        "requested_unstable_dim": request.unstable_dim,
    }


def series_so_far(run: "Run") -> Series:
    return series_from_tables(series_settings(run), run.state.counts, run.state.tables)


def series_from_tables(
    settings: dict[str, Any], counts: dict[str, int], tables: dict[str, Array]
) -> Series:
    count, parameters = len(settings["objectives"]), len(settings["wrt"])
    first, second = counts.get("first", 0), counts.get("second", 0)

    def head(name: str, length: int, *shape: int) -> Array:
        return tables[name][:length] if length else np.empty((0, *shape))

    lengths = head("first.lengths", first, parameters + 1)
    along = head("second.a", second + 1 if second else 0, 0, parameters)[1:, :, -parameters:]
    return Series(
        settings=settings,
        objectives=head("objectives", first, 1, count).reshape(-1, count),
        growth=head("first.growth", first, settings["columns"]),
        next_growth=np.log(lengths[:, -1] + 1e-300),
        shadowing_length=np.hypot(
            lengths[:second, -parameters - 1 : -1], np.linalg.norm(along, axis=1)
        ),
        sensitivity=head("second.sensitivity", second, count, parameters),
        slip=head("second.slip", second, parameters),
        trace=head("second.trace", second, 0),
    )
