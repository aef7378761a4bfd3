"""Does the true cost of a tolerance lie in the interval that `sparsefr.plan` gives?"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
from race import Coupled, developed
from turbulent import SOLVERS
from unseen import system_of
from zoo import cases

import sparsefr

OF_THE_ZOO = (
    *("two harmonics", "turned doubling", "kicked cat"),
    *("Ginzburg-Landau", "damped flame front", "noisy double well"),
)
_PATIENCE = 15  # seconds


def made(name: str, seed: int) -> sparsefr.System:
    if name in SOLVERS:
        return Coupled(SOLVERS[name], developed(SOLVERS[name], seed))
    return system_of(cases()[name], seed)


def one_system(tolerance: float, seed: int, name: str) -> tuple[str, bool | None]:
    """Its row, and whether the interval held; or None if there is nothing to compare."""
    try:
        plan = sparsefr.plan(made(name, seed), tolerance=tolerance, seed=seed, walltime=_PATIENCE)
    except sparsefr.RunError:
        return f"| {name} | | out of time | | | | |", None
    with TemporaryDirectory() as folder:
        job = {"out": folder, "walltime": max(2 * plan.seconds[1], _PATIENCE)}
        try:
            result = sparsefr.linear_response(
                made(name, seed), tolerance=tolerance, seed=seed, **job
            )
        except sparsefr.Stopped:
            return f"| {name} | {plan.method} | | | stopped, far beyond its plan | | |", False
    (low, high), steps = plan.steps, result.timing["solver_steps"]
    times = f"{plan.seconds[0]:.1f} to {plan.seconds[1]:.1f} | {result.timing['total']:.1f}"
    row = f"| {name} | {plan.method} | {plan.pilot[0] / steps:.0%} | {low:.2g} to {high:.2g} |"
    is_right = low <= steps <= high and plan.method == result.settings["method"]
    return f"{row} {steps:.2g} | {times} |", None if low == high else is_right


def table(tolerance: float, seed: int, workers: int | None) -> None:
    print("| system | method | pilot | steps | true | seconds | true |\n" + "| --- " * 7 + "|")
    held = []
    with ProcessPoolExecutor(workers) as pool:
        for row, is_right in pool.map(
            partial(one_system, tolerance, seed), [*SOLVERS, *OF_THE_ZOO]
        ):
            print(row, flush=True)
            held += [] if is_right is None else [is_right]
    print(
        f"\n{np.sum(held)} of {len(held)} forecasts held. The others were whole runs, or too long."
    )
