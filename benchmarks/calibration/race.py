"""Differences against two plain runs at +- 25%, for the same number of steps."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from numba import njit
from turbulent import SOLVERS, Solver

import sparsefr

NOISES = (0.04, 0.15)  # of the plain runs' slope, which set the budgets
_TRIAL_STEPS, _FEWEST_STEPS = 20_000, 5000
_SETTLING = 300  # steps that a plain run leaves out
_TRUE_STEPS, _BATCHES = 4_200_000, 60  # at each of four values
_PLAIN_RUNS = 60


@njit
def history(step: Any, x: Any, p: float, steps: int) -> Any:
    objectives = np.empty(steps)
    for n in range(steps):
        x, objectives[n] = step(x, p)
    return x, objectives


@njit
def seed_solvers(seed: int) -> None:
    np.random.seed(seed)


class Coupled(sparsefr.System):
    objectives, segment_hints = ("J",), sparsefr.Hints(compiled=True)

    def __init__(self, solver: Solver, start: Any) -> None:
        self.solver, self.start, self.parameters = solver, start, {"p": solver.p}

    def initial_state(self, rng: np.random.Generator) -> Any:
        return self.start

    def step(self, x: Any) -> Any:
        return self.solver.step(x, self.parameters["p"])[0]

    def advance_segment(self, s: sparsefr.Segment) -> None:
        s.x[:], s.objectives[:, 0] = history(self.solver.step, s.x, self.parameters["p"], s.steps)


def developed(solver: Solver, seed: int) -> Any:
    """Both sides of the race start from such a state."""
    seed_solvers(seed)
    x = np.random.default_rng(seed).uniform(0.1, 0.9, solver.unknowns)
    return history(solver.step, x, solver.p, 5000)[0]


def one_run(solver: Solver, seed: int, steps: int) -> float:
    return float(history(solver.step, developed(solver, seed), solver.p, steps)[1].mean())


def two_runs(solver: Solver, seed: int, steps: int, share: float = 0.25) -> float:
    x, h = developed(solver, seed), share * solver.p
    low, high = (
        history(solver.step, x, solver.p + shift, steps // 2)[1][_SETTLING:].mean()
        for shift in (-h, h)
    )
    return float((high - low) / (2 * h))


def truth(solver: Solver) -> sparsefr.Estimate:
    """Long differences over 20% and 10%, extrapolated to none."""
    wide, narrow = (
        np.array([two_runs(solver, s, 2 * _TRUE_STEPS // _BATCHES, share) for s in range(_BATCHES)])
        for share in (0.2, 0.1)
    )
    slopes = (4 * narrow - wide) / 3
    return sparsefr.Estimate(slopes.mean(), slopes.std(ddof=1) / np.sqrt(_BATCHES))


def one_system(runs: int, first_seed: int, name: str) -> list[dict[str, Any]]:
    solver, rows = SOLVERS[name], []
    true, plain_seeds = truth(solver), range(100, 100 + _PLAIN_RUNS)
    level = np.mean([one_run(solver, seed, _TRUE_STEPS // _BATCHES) for seed in range(_BATCHES)])
    noise = np.std([two_runs(solver, seed, _TRIAL_STEPS) for seed in plain_seeds]) / true.value
    # A race says nothing where the truth is not known far better than either side measures it.
    noises = np.clip(NOISES, 3 * abs(true.error / true.value), 0.2)
    budgets = {max(int(_TRIAL_STEPS * (noise / wanted) ** 2), _FEWEST_STEPS) for wanted in noises}
    for steps in sorted(budgets):
        plain = np.array([two_runs(solver, seed, steps) for seed in plain_seeds]) / true.value - 1
        results = [
            sparsefr.linear_response(
                Coupled(solver, developed(solver, seed)),
                method="differences",
                steps=steps,
                seed=seed,
            )
            for seed in range(first_seed, first_seed + runs)
        ]
        values, errors = np.transpose([[*vars(r.derivative["J", "p"]).values()] for r in results])
        is_reliable = np.array([result.verdict == "reliable" for result in results])
        off = np.abs(values - true.value) / np.hypot(errors, true.error)
        ours = values / true.value - 1  # every run counts, whatever its verdict
        means, mean_errors = np.transpose([[*vars(r.mean["J"]).values()] for r in results])
        mean_noise = np.std([one_run(solver, seed, steps) for seed in plain_seeds])
        level_error = mean_noise * np.sqrt(steps / _TRUE_STEPS)
        row = dict(name=name, true=true, steps=steps, plain=plain, ours=ours, off=off[is_reliable])
        row["reported"] = np.median(errors) / abs(true.value) / plain.std()
        row["mean off"] = (means - level) / np.hypot(mean_errors, level_error)
        rows.append(row | {"mean noise": (means - level) / mean_noise})
    return rows


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def table(names: list[str] | None, runs: int, first_seed: int, workers: int | None) -> None:
    columns = "system | true | steps | plain noise | plain bias | our bias | ratio | reported"
    print(f"| {columns} | reliable | covered |\n" + "| --- " * 10 + "|")
    rows = []
    with ProcessPoolExecutor(workers) as pool:
        for own in pool.map(partial(one_system, runs, first_seed), names or list(SOLVERS)):
            for row in own:
                plain, ours, off = row["plain"], row["ours"], row["off"]
                rows.append(row | {"ratio": _rms(ours) / _rms(plain)})
                biases = [f"{e.mean():.1%} +- {e.std() / len(e) ** 0.5:.1%}" for e in (plain, ours)]
                cells = [row["name"], row["true"], f"{row['steps']:,}", f"{plain.std():.1%}"]
                cells += [*biases, f"{rows[-1]['ratio']:.2f}", f"{row['reported']:.2f}"]
                cells += [f"{len(off)}/{runs}", np.sum(off < 2)]
                print("|", " | ".join(map(str, cells)), "|", flush=True)
    ratio, reported = (
        np.exp(np.log([row[n] for row in rows]).mean()) for n in ("ratio", "reported")
    )
    off, mean_off, mean_noise = (
        np.hstack([r[n] for r in rows]) for n in ("off", "mean off", "mean noise")
    )
    print(
        f"\nIn the geometric mean, our r.m.s. error is {ratio:.2f} times theirs, and our reported "
        f"error {reported:.2f} times their noise. {len(off) / len(rows) / runs:.1%} of the runs "
        f"are reliable. Of those, {np.mean(off < 2):.1%} are within two errors, and "
        f"{np.mean(off > 4):.1%} beyond four. Two of the mean's errors cover the truth in "
        f"{np.mean(abs(mean_off) < 2):.1%} of all runs. It is {_rms(mean_off):.2f} of them off "
        f"(r.m.s.), and {_rms(mean_noise):.2f} times as noisy as one plain run. Without the worst "
        f"run, those are {_rms(np.sort(abs(mean_off))[:-1]):.2f} and "
        f"{_rms(np.sort(abs(mean_noise))[:-1]):.2f}.\n"
    )
