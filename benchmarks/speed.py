"""Every speed and memory figure, beside its baseline from the same run. Name cases to run fewer.

All are for the whole method on one core, with one parameter, unless a row says otherwise.
REPEATS in the environment sets how many runs each median is over.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

ROOT = Path(__file__).parents[1]
os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.append(str(ROOT / "tests"))

import numpy as np
import oracle
from matplotlib.figure import Figure
from ranks import conditioned_block

import sparsefr
from sparsefr.engine.small_problem import shadowing_coefficients
from sparsefr.parallel.group import Group
from sparsefr.parallel.tsqr import tsqr
from sparsefr.stepping.stepper import Stepper
from sparsefr.systems.kolmogorov import Kolmogorov
from sparsefr.systems.kuramoto import Kuramoto
from sparsefr.systems.plate import Plate
from sparsefr.systems.solenoid import Solenoid

REPEATS = int(os.environ.get("REPEATS", "3"))
SPARSEFR = [sys.executable, "-m", "sparsefr"]
BIG = ["run", "plate", "--json", "--set", "n=1024", "rotors=32", "--segment-steps=10"]
BLOCK_BYTES = 8 * 2**20 * 32


def row(case: str, target: str, measured: str, holds: bool | None) -> None:
    status = "" if holds is None else "met" if holds else "MISSED"
    print(f"| {case} | {target} | {measured} | {status} |", flush=True)


def seconds(function: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = perf_counter()
        function()
        times.append(perf_counter() - start)
    return median(times)


def timing(
    system: sparsefr.System, u: int, steps: int, segments: int, **more: Any
) -> dict[str, float]:
    options = {
        "unstable_dim": u,
        "segment_steps": steps,
        "segments": segments,
        "spinup": 10,
        **more,
    }
    return sparsefr.linear_response(system, next(iter(system.parameters)), **options).timing


def step_cost(*arguments: Any, **options: Any) -> float:
    return timing(*arguments, **options)["seconds_per_step"]


def interleaved(*cases: Callable[[], float], repeats: int = REPEATS) -> list[float]:
    """Medians of cases taken in turn, so that a busy spell falls on them all."""
    return [*np.median([[case() for case in cases] for _ in range(repeats)], axis=0).tolist()]


def orbit_cost(system: sparsefr.System, steps: int) -> float:
    stepper = Stepper(system, Group())
    segment = stepper.segment(stepper.origin, steps)
    return seconds(lambda: system.advance_segment(segment), 5) / steps


def copy_cost() -> float:
    source, target = np.ones(BLOCK_BYTES // 8), np.ones(BLOCK_BYTES // 8)
    return seconds(lambda: np.copyto(target, source), 15)


def plate() -> None:
    step, copy = interleaved(lambda: step_cost(Plate(1024, 32), 32, 10, 5), copy_cost)
    measured = f"{step / copy:.1f} copies ({step * 1e3:.0f} ms against {copy * 1e3:.1f} ms)"
    row("`plate`, n = 1024, 32 rotors, N = 10", "12 copies of a block", measured, step <= 12 * copy)


def memory() -> None:
    peaks = []
    for segments in (3, 30):  # as a user would run it: both parameters, and u measured
        job = subprocess.Popen(
            [*SPARSEFR, *BIG, f"--segments={segments}"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(job.pid, 0)
        assert status == 0
        peaks.append(usage.ru_maxrss * 1024)
    limit = 6 * BLOCK_BYTES + 400e6
    measured = f"{peaks[0] / 1e6:.0f} MB; {peaks[1] / 1e6:.0f} MB at 10 times the segments"
    row(
        "the same, peak memory, both parameters",
        f"{limit / 1e6:.0f} MB",
        measured,
        max(peaks) <= limit,
    )


def two_ranks() -> None:
    def jobs(launcher: list[str], copies: int) -> float:
        command = [
            *launcher,
            *SPARSEFR,
            *BIG,
            "--wrt=gamma",
            "--unstable-dim=32",
            "--spinup=10",
            "--segments=6",
        ]
        started = [
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
            for _ in range(copies)
        ]
        return max(
            json.loads(job.communicate()[0])["timing"]["seconds_per_step"] for job in started
        )

    one, split, pair = interleaved(
        lambda: jobs([], 1), lambda: jobs(["mpiexec", "-n", "2"], 1), lambda: jobs([], 2)
    )
    gain, possible = one / split, 2 * one / pair
    measured = f"{gain:.2f} times; two copies gain {possible:.2f}"
    row(
        "the same, 2 ranks",
        "1.6 times, or 90% of two copies",
        measured,
        gain >= min(1.6, 0.9 * possible),
    )


def qr() -> None:
    for log_condition in (0.5, 6, 12):
        block = conditioned_block(np.random.default_rng(0), 2**20, 32, log_condition, 6)
        Q = np.empty_like(block)

        def ours(block: np.ndarray = block, Q: np.ndarray = Q) -> float:
            Q[:] = block
            return seconds(lambda: tsqr(Group(), Q))

        own, lapack = median(ours() for _ in range(5)), seconds(lambda b=block: np.linalg.qr(b))
        loss = np.abs(Q.T @ Q - np.eye(32)).max()
        measured = f"{lapack / own:.0f} times, orthogonal to {loss:.0e}"
        row(
            f"TSQR of that block, condition {10**log_condition:.0e}",
            "10 times `np.linalg.qr`",
            measured,
            lapack >= 10 * own and loss < 1e-12,
        )


def scaling() -> None:
    sides, widths = [512, 724, 1024, 1448, 2048], [8, 16, 32, 64]
    by_size = interleaved(*(lambda n=n: step_cost(Plate(n, 8), 8, 10, 4) for n in sides))
    exponent = np.polyfit(np.log(np.square(sides)), np.log(by_size), 1)[0]
    row(
        "M from 2^18 to 2^22, u = 8",
        "exponent 1.0 +- 0.1",
        f"{exponent:.2f}",
        bool(abs(exponent - 1) <= 0.1),
    )
    by_width = interleaved(*(lambda u=u: step_cost(Plate(1024, u), u, 20, 3) for u in widths))
    ratios = np.divide(by_width[1:], by_width[:-1])
    row(
        "u from 8 to 64, N = 20, M = 2^20",
        "2.3 times per doubling",
        ", ".join(f"{r:.2f}" for r in ratios),
        bool(ratios.max() <= 2.3),
    )

    figure = Figure((9, 3.3), dpi=110, layout="constrained")
    panels = (
        ("M, at u = 8", np.square(sides), by_size),
        ("u, at M = 2^20", np.array(widths), by_width),
    )
    for ax, (label, x, y) in zip(figure.subplots(1, 2), panels, strict=True):
        ax.loglog(x, np.multiply(y, 1e3), "o-", base=2, label="measured")
        ax.loglog(x, 1e3 * y[2] * x / x[2], "--", base=2, color="grey", label="proportional")
        ax.set(xlabel=label, ylabel="ms a step")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.legend(frameon=False)
    figure.savefig(ROOT / "docs/figures/cost.png")


def solenoid() -> None:
    system = Solenoid()
    runs = []

    def covariance() -> float:
        runs.append(timing(system, 20, 20, 5000, window=10))
        return runs[-1]["seconds_per_step"]

    def dense() -> float:
        x = system.initial_state(np.random.default_rng(0))
        return seconds(lambda: oracle.fast_response(system, x, 20, 100, 20, 10)) / 2000

    own, paper, orbit, literal = interleaved(
        covariance,
        lambda: step_cost(system, 20, 20, 5000, window=10, method="fast-response"),
        lambda: orbit_cost(system, 20_000),
        dense,
        repeats=7,
    )
    measured = f"{own / orbit:.1f} steps ({own * 1e6:.1f} against {orbit * 1e6:.2f} microseconds)"
    row("`solenoid`, N = 20, covariance", "10 steps of the orbit", measured, own <= 10 * orbit)
    row(
        "the same against the dense oracle",
        "",
        f"covariance {literal / own:.0f} times faster, fast-response {literal / paper:.0f}",
        None,
    )
    share = median(run["small_problem"] / run["total"] for run in runs)
    row("small problem, share of that run", "under 10%", f"{share:.1%}", share < 0.1)


def small_problem() -> None:
    rng, counts = np.random.default_rng(0), [1000, 10_000, 100_000]
    R = 1e3 * (np.eye(20) + 0.1 * np.triu(rng.normal(size=(counts[-1], 20, 20)), 1))
    b = rng.normal(size=(counts[-1], 20, 1))
    times = interleaved(
        *(lambda A=A: seconds(lambda: shadowing_coefficients(R[:A], b[:A])) for A in counts),
        repeats=5,
    )
    exponent = np.polyfit(np.log(counts), np.log(times), 1)[0]
    row(
        "small problem, A from 10^3 to 10^5",
        "linear",
        f"exponent {exponent:.2f}",
        bool(exponent < 1.1),
    )


def flows() -> None:
    # Settings with 16 unstable directions or just under, so that the trace takes all the columns.
    for name, system, steps, segments, spinup in (
        ("kuramoto", Kuramoto(n=139, length=140), 100, 200, 3000),
        ("kolmogorov", Kolmogorov(viscosity=0.015, wavenumber=6, forcing=3), 50, 20, 3000),
    ):
        found = []

        def whole(
            system: Any = system, sizes: Any = (steps, segments, spinup), found: Any = found
        ) -> float:
            options = dict(zip(("segment_steps", "segments", "spinup"), sizes, strict=True))
            result = sparsefr.linear_response(
                system, next(iter(system.parameters)), unstable_dim=16, **options
            )
            found.append(result.settings["unstable_dim"])
            return result.timing["seconds_per_step"]

        own, orbit = interleaved(whole, lambda s=system: orbit_cost(s, 1000))
        row(
            f"`{name}`, 16 columns, {found[0]} in the trace",
            "48 steps of its solver",
            f"{own / orbit:.0f} steps",
            own <= 48 * orbit,
        )


class Plain(Plate):
    """The NumPy operators, with moments of T as objectives, and the time spent in each."""

    advance_segment = sparsefr.System.advance_segment

    def __init__(self, n: int, rotors: int, moments: int) -> None:
        super().__init__(n, rotors)
        self.objectives = [f"T^{power + 1}" for power in range(moments)]
        self.spent: dict[str, float] = {}
        for name in (
            "step",
            "observe",
            "linearize",
            "perturbation",
            *(n for n in dir(self) if n.startswith("apply_")),
        ):
            setattr(self, name, self._timed(name, getattr(self, name)))

    def _timed(self, name: str, operator: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            start = perf_counter()
            value = operator(*arguments)
            self.spent[name] = self.spent.get(name, 0.0) + perf_counter() - start
            return value

        return timed

    def _powers(self, x: np.ndarray) -> np.ndarray:
        return np.vander(x[: self.n**2], len(self.objectives), increasing=True).T / self.n**2

    def observe(self, x: np.ndarray) -> np.ndarray:
        return self._powers(x) @ x[: self.n**2]

    def apply_gradient(self, e: np.ndarray) -> np.ndarray:
        return np.arange(1, len(self.objectives) + 1)[:, None] * (
            self._powers(self.T.ravel()) @ e[: self.n**2]
        )


def overhead() -> None:
    timing(Plain(64, 8, 1), 8, 2, 2)
    system = Plain(1024, 8, 1)
    added = timing(system, 8, 20, 2, spinup=0)["total"] / sum(system.spent.values()) - 1
    row(
        "plain NumPy operators, M = 2^20, u = 8, N = 20",
        "the engine adds 25%",
        f"{added:.0%}",
        added <= 0.25,
    )


def objectives() -> None:
    def without_their_own_cost(count: int) -> float:
        system = Plain(64, 4, count)
        total = seconds(lambda: timing(system, 4, 10, 100))
        return total - system.spent["observe"] - system.spent["apply_gradient"]

    one, ten = interleaved(
        lambda: without_their_own_cost(1), lambda: without_their_own_cost(10), repeats=5
    )
    row(
        "10 objectives against 1",
        "1.2 times, plus their own cost",
        f"{ten / one:.2f} times",
        ten <= 1.2 * one,
    )


def startup() -> None:
    command = [shutil.which("sparsefr") or "sparsefr", "--help"]
    help_time = seconds(lambda: subprocess.run(command, stdout=subprocess.DEVNULL, check=True), 7)
    row("`sparsefr --help`", "0.3 s", f"{help_time:.2f} s", help_time < 0.3)
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "NUMBA_DEBUG_CACHE": "1"}
        job = ["mpiexec", "-n", "2", *SPARSEFR, "run", "plate", "--segments=40"]
        logs = [
            subprocess.run(job, env=environment, capture_output=True, text=True, check=True).stdout
            for _ in range(2)
        ]
    first, second = (log.count("data saved") for log in logs)
    row(
        "kernels compiled under mpiexec",
        "none in a second run",
        f"{first}, then {second}",
        first > 0 == second,
    )


CASES = [
    plate,
    memory,
    two_ranks,
    qr,
    scaling,
    solenoid,
    small_problem,
    flows,
    overhead,
    objectives,
    startup,
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(case.__name__ for case in CASES))
    names = parser.parse_args().cases
    print("| case | target | measured | |\n| --- | --- | --- | --- |")
    for case in CASES:
        if not names or case.__name__ in names:
            case()
