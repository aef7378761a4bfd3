"""The paths that a user's own system takes: equations, JAX, and differences."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from large import BLOCK_BYTES, copy_cost
from measuring import SPARSEFR, cores, interleaved, row, seconds

import sparsefr
from sparsefr.parallel.group import Group
from sparsefr.stepping.stepper import Stepper
from sparsefr.systems.kuramoto import Kuramoto
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.solenoid import Solenoid

HERE = Path(__file__)
# A child's peak memory starts from its parent's, so a small process stands between.
_WITH_PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"""
LARGE = ["--method=covariance", "--unstable-dim=32", "--segment-steps=10", "--spinup=10", "--json"]


def make_spots(n: int = 724, comm: Any = None) -> sparsefr.System:
    def rule(f: Any, p: Any) -> dict[str, Any]:
        theta, T, mask = f["theta"], f["T"], f["mask"]
        around = T[-1, 0] + T[1, 0] + T[0, -1] + T[0, 1]
        return {
            "theta": mask * ((2 * theta + p["gamma"] * (1 + T) * np.sin(theta)) % (2 * np.pi)),
            "T": 0.3 * T + 0.05 * around - 0.05 * T**3 + 0.1 + 0.3 * mask * np.cos(theta),
        }

    def mask(i: Any, j: Any) -> Any:
        return np.isin(i, np.arange(8) * n // 8) & np.isin(j, np.arange(4) * n // 4)

    start = {"theta": lambda rng, i, j: mask(i, j) * (2 + np.sin(i + j * j)), "T": 0.2}
    objectives = {"T": lambda f: f["T"]}
    return sparsefr.adapters.from_equations(
        rule, start, {"gamma": 0.2}, objectives, shape=(n, n), data={"mask": mask}, comm=comm
    )


def make_jax_plate(n: int = 1024, rotors: int = 32) -> sparsefr.System:
    import jax.numpy as jnp

    profile = 0.3 * (1 + 0.5 * np.sin(2 * np.pi * np.arange(n) / n))[:, None]

    def step(x: Any, p: Any) -> Any:
        T, theta = x["T"], x["theta"]
        m = T.reshape(n, rotors, -1).mean(axis=(0, 2))
        around = sum(jnp.roll(T, shift, axis) for shift in (1, -1) for axis in (0, 1))
        heating = profile * jnp.repeat(jnp.cos(theta), n // rotors)
        turned = 2 * theta + p["gamma"] * (1 + m) * jnp.sin(theta) + 0.1 * jnp.roll(m, -1)
        return {
            "T": 0.3 * T + 0.05 * around - 0.05 * T**3 + heating + 0.1,
            "theta": turned % (2 * np.pi),
        }

    start = {"T": np.full((n, n), 0.2), "theta": np.random.default_rng(0).uniform(0, 6, rotors)}
    return sparsefr.adapters.from_jax(step, start, {"gamma": 0.2}, {"T": lambda x: x["T"].mean()})


def job(
    *arguments: str, launcher: tuple[str, ...] = (), **options: Any
) -> tuple[dict[str, float], int]:
    """The timing of `sparsefr run`, and the peak memory of a serial one."""
    command = [sys.executable, "-c", _WITH_PEAK, *launcher, *SPARSEFR, "run", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True, **options)
    return json.loads(done.stdout)["timing"], 1024 * int(done.stderr)


def spots() -> None:
    command, peaks = (f"{HERE}:make_spots", *LARGE, "--segments=5"), []

    def serial() -> float:
        timing, peak = job(*command)
        peaks.append(peak)
        return timing["seconds_per_step"]

    with tempfile.TemporaryDirectory() as cache:
        small = (*command, "--set", "n=16")
        options = {"env": {**os.environ, "SPARSEFR_CACHE": cache}}
        first, second = (seconds(lambda: job(*small, **options)) for _ in range(2))
    row(
        "first run of a new 2-D rule",
        "compiles in 30 s",
        f"{first - second:.0f} s",
        first - second <= 30,
    )
    idle = job(*small)[1]
    one, two, copy = interleaved(
        serial,
        lambda: job(*command, launcher=("mpiexec", "-n", "2"))[0]["seconds_per_step"],
        copy_cost,
    )
    measured = f"{one / copy:.1f} copies ({one * 1e3:.0f} ms against {copy * 1e3:.1f} ms)"
    row(
        "`spots` from its equations, 2^20 unknowns, u = 32, N = 10",
        "8 copies",
        measured,
        one <= 8 * copy,
    )
    blocks = (max(peaks) - idle) / BLOCK_BYTES
    row("the same, memory in one leg", "5 blocks", f"{blocks:.1f} blocks", blocks <= 5)
    row("the same, 2 ranks", "1.7 times", f"{one / two:.2f} times", one >= 1.7 * two)


def jax_plate() -> None:
    command = (f"{HERE}:make_jax_plate", *LARGE, "--segments=2")
    with cores(1):
        (timing, peak), idle = job(*command), job(*command, "--set", "n=32")[1]
    copies, blocks = timing["seconds_per_step"] / copy_cost(), (peak - idle) / BLOCK_BYTES
    measured = f"{copies:.0f} copies, {blocks:.1f} blocks"
    row(
        "`plate` through `from_jax`, one core",
        "30 copies, 8 blocks",
        measured,
        copies <= 30 and blocks <= 8,
    )


def small_on_two_ranks() -> None:
    command = ("plate", "--method=covariance", "--segments=2000", "--json")
    one, two = interleaved(
        *(
            lambda mpi=mpi: job(*command, launcher=mpi)[0]["seconds_per_step"]
            for mpi in ((), ("mpiexec", "-n", "2"))
        )
    )
    measured = f"{two / one:.2f} times ({two * 1e6:.0f} against {one * 1e6:.0f} microseconds)"
    row("`plate`, n = 32, a step on 2 ranks", "1.3 times 1 rank's", measured, two <= 1.3 * one)


def differences() -> None:
    def cost(system: sparsefr.System, steps: int) -> float:
        result = sparsefr.linear_response(system, method="differences", steps=steps, spinup=1000)
        return result.timing["seconds_per_step"]

    def rate(x: np.ndarray, p: dict[str, float]) -> np.ndarray:
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + p["F"]

    def step(x: np.ndarray, p: dict[str, float]) -> np.ndarray:
        return x + 0.02 * rate(x + 0.01 * rate(x, p), p)

    def bare_loop(x: np.ndarray, steps: int = 30_000) -> None:
        for _ in range(steps):
            np.mean(x := step(x, {"F": 8.0}))

    start, built_in = np.sin(np.arange(40.0) ** 2), Kuramoto()
    stepper = Stepper(built_in, Group())
    numpy = sparsefr.adapters.from_step(step, start, {"F": 8.0}, {"x": np.mean})
    for name, ours, bare in (
        (
            "a NumPy step",
            lambda: cost(numpy, 60_000),
            lambda: seconds(lambda: bare_loop(start)) / 30_000,
        ),
        (
            "`kuramoto`",
            lambda: cost(built_in, 4_000_000),
            lambda: (
                seconds(lambda: built_in.advance_segment(stepper.segment(stepper.origin, 10**6)))
                / 1e6
            ),
        ),
    ):
        with cores(1):
            ratio = np.divide(*interleaved(ours, bare))
        row(
            f"differences on {name}",
            "1.15 steps of the solver",
            f"{ratio:.2f} steps",
            bool(ratio <= 1.15),
        )

    def total(ranks: int) -> float:
        command = ("kuramoto", "--method=differences", "--steps=2e7", "--json")
        with cores(ranks):  # or else one rank would use both cores, in threads
            return job(*command, launcher=("mpiexec", "-n", "2") * (ranks - 1))[0]["total"]

    one, two = interleaved(lambda: total(1), lambda: total(2))
    row("the same, 2 ranks", "1.8 times", f"{one / two:.2f} times", one >= 1.8 * two)


def methods() -> None:
    """Error^2 times seconds is the time to a unit error, and compares their default runs."""

    def cost(system: sparsefr.System, **settings: Any) -> float:
        with cores(1):
            result = sparsefr.linear_response(system, next(iter(system.parameters)), **settings)
        return next(iter(result.derivative.values())).error ** 2 * result.timing["total"]

    for system in (Solenoid(), Lorenz63()):
        ratio = cost(system, method="differences") / cost(system, method="covariance")
        name = type(system).__name__.lower()
        row(
            f"`{name}`, time to an error by differences",
            "",
            f"{ratio:.2g} times the tangent's",
            None,
        )


def long_runs() -> None:
    def peak_and_series(segments: int) -> np.ndarray:
        with tempfile.TemporaryDirectory() as out:
            flags = (f"--segments={segments}", "--segment-steps=5", "--out", out, "--json")
            peak = job("solenoid", *flags)[1]
            return np.array([peak, Path(out, "series.npz").stat().st_size]) / 1e6

    peak_and_series(2000)  # compiling takes memory too
    short, long = peak_and_series(20_000), peak_and_series(200_000)
    memory, series = long - short
    row(
        "`solenoid`, the growth of memory from 20,000 to 200,000 segments",
        "twice that of the series",
        f"{memory / series:.2f} times ({short[0]:.0f} to {long[0]:.0f} MB, "
        f"for a series of {short[1]:.0f} to {long[1]:.0f} MB)",
        bool(memory <= 2 * series),
    )
