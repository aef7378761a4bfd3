"""What the engine adds to a user's own operators, and to starting a job."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from measuring import SPARSEFR, interleaved, row, seconds, timing

import sparsefr
from sparsefr.systems.plate import Plate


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
        lambda: without_their_own_cost(1), lambda: without_their_own_cost(10), repeats=21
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
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        job = ["mpiexec", "-n", "2", *SPARSEFR, "run", "plate", "--segments=40"]
        written = []
        for _ in range(2):
            subprocess.run(job, env=environment, capture_output=True, check=True)
            written.append({(p, p.stat().st_mtime_ns) for p in Path(cache).rglob("*.nbc")})
    first, second = len(written[0]), len(written[1] - written[0])
    row(
        "kernels compiled under mpiexec",
        "none in a second run",
        f"{first}, then {second}",
        first > 0 == second,
    )
