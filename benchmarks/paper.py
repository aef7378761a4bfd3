"""The 21-dimensional example of Ni's paper: its four figures, and the cost of each method."""

import os
from pathlib import Path
from time import perf_counter
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from matplotlib.figure import Figure

import sparsefr
from sparsefr.systems.solenoid import Solenoid

FIGURES = Path(__file__).parents[1] / "docs/figures"
DEFAULTS = {"unstable_dim": 20, "segments": 200, "segment_steps": 20, "window": 10, "spinup": 100}
TRUE, PAIR, RUNS, GOAL = 0.1735, ("phi", "gamma"), 30, 7e-3


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure((4.6 * count, 3.4), dpi=110, layout="constrained")
    return figure, figure.subplots(1, count)


def run(seed: int, method: str = "fast-response", **changes: Any) -> sparsefr.Result:
    return sparsefr.linear_response(Solenoid(), method=method, seed=seed, **{**DEFAULTS, **changes})


def paper_estimate(result: sparsefr.Result) -> float:
    """Whatever the verdict: the paper's shortest runs are too short for ours."""
    return result.shadowing[PAIR].value - result.unstable[PAIR].value


def empirical_measure() -> None:
    system = Solenoid()
    x = system.initial_state(np.random.default_rng(0))
    orbit = np.array([x := system.step(x) for _ in range(4100)])[100:]
    figure, axes = panels(2)
    for ax, (i, j) in zip(axes, ((1, 0), (1, 2)), strict=True):
        ax.plot(orbit[:, i], orbit[:, j], ".", ms=1.5)
        ax.set(xlabel=f"$x^{i + 1}$", ylabel=f"$x^{j + 1}$")
    figure.savefig(FIGURES / "paper-orbit.png")


def spread_against(
    setting: str, symbol: str, values: list[int], power: float, fitted: slice
) -> None:
    """Every run has a seed of its own, so that the points are independent."""
    estimates = np.array(
        [
            [paper_estimate(run(RUNS * i + seed, **{setting: value})) for seed in range(RUNS)]
            for i, value in enumerate(values)
        ]
    )
    x, means, spreads = np.array(values), estimates.mean(axis=1), estimates.std(axis=1, ddof=1)
    (slope, _), covariance = np.polyfit(np.log(x[fitted]), np.log(spreads[fitted]), 1, cov=True)
    print(f"\nSpread against {symbol}: slope {sparsefr.Estimate(slope, np.sqrt(covariance[0, 0]))}")
    for value, mean, spread in zip(values, means, spreads, strict=True):
        estimate = sparsefr.Estimate(mean, spread / RUNS**0.5)
        print(f"  {symbol} = {value}: mean {estimate}, spread {spread:.2g}")

    figure, (left, right) = panels(2)
    left.plot(np.repeat(x, RUNS), estimates.ravel(), ".", ms=3, alpha=0.6)
    left.plot(x, means, "k_", ms=14, label="mean of the runs")
    left.axhline(TRUE, color="grey", ls="--", label="finite differences")
    left.set_xscale("log" if x[0] else "symlog", **({} if x[0] else {"linthresh": 1}))
    left.set(xlabel=symbol, ylabel="derivative", xlim=(0.7 * x[0] or -0.3, 1.5 * x[-1]))
    level = np.exp(np.mean(np.log(spreads[fitted] / x[fitted] ** power)))
    right.loglog(x[x > 0], spreads[x > 0], "o", label="measured")
    right.loglog(
        x[x > 0],
        level * x[x > 0] ** power,
        "--",
        color="grey",
        label=f"${level:.2g}\\,{symbol}^{{{power}}}$",
    )
    right.set(xlabel=symbol, ylabel="standard deviation")
    for ax in (left, right):
        ax.legend(frameon=False)
    figure.savefig(FIGURES / f"paper-{setting}.png")


def against_gamma() -> None:
    options = {**DEFAULTS, "segments": 10_000, "method": "fast-response"}
    swept = sparsefr.sweep(
        Solenoid(), "gamma", np.linspace(0, 0.3, 21), steps=400_000, tangents=7, **options
    )
    figure, ax = panels(1)
    sparsefr.plots.sweep(swept, ax)
    figure.savefig(FIGURES / "paper-gamma.png")


def costs() -> None:
    """Seconds to reach one error, from each method's measured variance and time."""
    print(f"\n| method | value | error reached | seconds to an error of {GOAL} |")
    print("| --- " * 4 + "|")

    def row(name: str, estimate: sparsefr.Estimate, seconds: float) -> None:
        note = " (extrapolated)" if estimate.error > 2 * GOAL else ""
        needed = seconds * (estimate.error / GOAL) ** 2
        print(f"| {name} | {estimate.value:.3g} | {estimate.error:.2g} | {needed:.2g}{note} |")

    for name, method, changes in (
        ("fast response, N = 20, W = 10", "fast-response", {}),
        ("covariance, N = 20, W = 10", "covariance", {}),
        (
            "covariance, N = 5, W = 3",
            "covariance",
            {"segment_steps": 5, "window": 3, "segments": 80_000},
        ),
    ):
        result = run(0, method, **{"segments": 20_000, **changes})
        row(name, result.derivative[PAIR], 400_000 * result.timing["seconds_per_step"])
    for reach, steps in ((0.05, 100_000), (0.01, 1_000_000)):
        start = perf_counter()
        swept = sparsefr.sweep(
            Solenoid(),
            "gamma",
            0.1 + np.linspace(-reach, reach, 20),
            steps=steps,
            tangents=0,
            spinup=100,
        )
        row(f"regression, 20 values within {reach}", swept.slope["phi"], perf_counter() - start)
    for window in (3, 10):
        start = perf_counter()
        estimate = sparsefr.path_perturbation(
            Solenoid(), window=window, samples=200_000, spinup=100
        )
        row(f"path perturbation, W = {window}", estimate[PAIR], perf_counter() - start)


if __name__ == "__main__":
    empirical_measure()
    spread_against("segments", "A", [50, 100, 200, 400, 800, 1600, 3200], -0.5, slice(None))
    spread_against("window", "W", [0, 1, 2, 4, 8, 16, 32, 64, 128], 0.5, slice(3, None))
    against_gamma()
    costs()
