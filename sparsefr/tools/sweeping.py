"""`sweep`: long-time averages over a range of a parameter, to check a derivative against."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsefr.arrays import Array
from sparsefr.engine.budget import affordable_steps
from sparsefr.engine.spinup import settled_run
from sparsefr.errors import UsageError, whole_number, whole_or_none
from sparsefr.estimate import Estimate
from sparsefr.job.response import linear_response
from sparsefr.parallel.opening import open_team
from sparsefr.presentation import text_table
from sparsefr.result import Result
from sparsefr.statistics.averages import average, regular_average
from sparsefr.stepping import contract
from sparsefr.stepping.stepper import Stepper
from sparsefr.system import System

_SAMPLES = 240


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    parameter: str
    values: Array
    mean: dict[str, list[Estimate]]  # by objective, one for each value
    slope: dict[str, Estimate]  # of the least-squares line through them
    tangents: dict[float, Result]  # by value

    def to_dict(self) -> dict[str, Any]:
        return {
            "parameter": self.parameter,
            "values": self.values.tolist(),
            "mean": {name: [mean.to_dict() for mean in means] for name, means in self.mean.items()},
            "slope": {name: slope.to_dict() for name, slope in self.slope.items()},
            "tangents": [result.to_dict() for result in self.tangents.values()],
        }

    def __repr__(self) -> str:
        rows = [[self.parameter, *(f"mean {name}" for name in self.mean)]]
        for i, value in enumerate(self.values):
            rows.append([f"{value:.6g}", *(str(means[i]) for means in self.mean.values())])
        slopes = [["slope", *self.slope, ""], ["regression", *map(str, self.slope.values()), ""]]
        for value, result in self.tangents.items():
            derivatives = (str(result.derivative[name, self.parameter]) for name in self.slope)
            slopes.append([f"at {value:.6g}", *derivatives, result.verdict])
        return f"{text_table(rows)}\n\n{text_table(slopes)}"


def sweep(
    system: System,
    parameter: str,
    values: ArrayLike,
    *,
    steps: int | None = None,
    tangents: int = 3,
    spinup: int | None = None,
    seed: int = 0,
    groups: int = 1,
    progress: bool = False,
    **options: Any,
) -> Sweep:
    """Average the objectives over `steps` steps at each of `values`, and fit a line. Collective.

    At `tangents` of the values, `linear_response` also runs, with `options`. With `groups`, the
    values are shared out among systems built on `ensemble_comm(groups)`, or serial ones.
    """
    contract.require_system(system)
    points = np.array(values, dtype=float)
    if points.ndim != 1 or not np.isfinite(points).all() or len(set(points)) < 2:
        raise UsageError("A sweep needs a list of finite values, at least two of them different.")
    steps, spinup = whole_or_none("steps", steps, 2), whole_or_none("spinup", spinup, 0)
    count = min(whole_number("tangents", tangents, 0), len(points))
    touching = [int((i + 0.5) * len(points) / count) for i in range(count)]
    # The tangents come first, so that a mistake in their options shows at once.
    tasks = [(i, True) for i in touching] + [(i, False) for i in range(len(points))]

    done: dict[tuple[int, bool], Any] = {}
    with open_team(system.comm, groups) as team:
        world, group, member = team.world, team.group, team.place
        contract.validate_attributes(system)
        contract.chosen_parameters(system, parameter)
        for i, is_tangent in tasks[member::groups]:
            with contract.parameter_at(system, parameter, float(points[i])):
                if is_tangent:
                    done[i, True] = linear_response(
                        system, parameter, spinup=spinup, seed=seed, **options
                    )
                else:
                    stepper = Stepper(system, group, whole_number("seed", seed, 0), member=i + 1)
                    done[i, False] = _averages(stepper, steps, spinup)
            if progress and group.rank == 0:
                kind = "derivative" if is_tangent else "mean"
                print(f"{kind} at {parameter} = {points[i]:.6g}", file=sys.stderr, flush=True)
        for share in world.gather_everywhere(done if group.rank == 0 else {}):
            done.update(share)

    means, errors = np.transpose([done[i, False] for i in range(len(points))], (1, 2, 0))
    weights = (points - points.mean()) / np.sum((points - points.mean()) ** 2)
    by_objective = list(zip(system.objectives, means, errors, strict=True))
    return Sweep(
        parameter,
        points,
        {name: list(map(Estimate, m.tolist(), e.tolist())) for name, m, e in by_objective},
        {
            n: Estimate(float(weights @ m), float(np.linalg.norm(weights * e)))
            for n, m, e in by_objective
        },
        {float(points[i]): done[i, True] for i in touching},
    )


def _averages(stepper: Stepper, steps: int | None, spinup: int | None) -> tuple[Array, Array]:
    run = settled_run(stepper, spinup)
    steps = steps or affordable_steps(stepper, 0) // 4
    segment = stepper.segment(run.state.rows["x"], max(steps // _SAMPLES, 1))
    samples = np.empty((steps // segment.steps, len(stepper.system.objectives)))
    for index, sample in enumerate(samples):
        stepper.advance(segment, run.plan.spinup + index * segment.steps)
        sample[:] = segment.objectives.mean(axis=0)
    plain, smooth = average(samples), regular_average(samples)
    # On a periodic orbit the smooth mean is better by orders of magnitude; in chaos it never is.
    is_regular = smooth[1] < 0.02 * plain[1]
    return np.where(is_regular, smooth[0], plain[0]), np.where(is_regular, smooth[1], plain[1])
