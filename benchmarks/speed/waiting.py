"""Where users wait: differences on their own rule, compiling, and the checks of a short run."""

import os
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from time import perf_counter, process_time
from typing import Any
from unittest.mock import patch

import lorenz96
import numpy as np
from measuring import SPARSEFR, cores, interleaved, row, seconds
from models import Circle

import sparsefr
from sparsefr.estimators.fast.estimator import FastResponse
from sparsefr.identity import claims
from sparsefr.identity.witnesses import Witnesses
from sparsefr.systems.kuramoto import Kuramoto
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.solenoid import Solenoid


def _differences(system: sparsefr.System, steps: int) -> sparsefr.Result:
    return sparsefr.linear_response(system, method="differences", steps=steps)


def beside_a_plain_loop() -> None:
    system, x, steps = lorenz96.from_rule(), np.sin(np.arange(40.0) ** 2), 100_000_000
    _differences(system, 20_000)
    lorenz96.plain_loop(x, 8.0, 1)
    with cores(1):
        ours, plain = interleaved(
            lambda: seconds(lambda: _differences(system, steps)),
            lambda: seconds(lambda: lorenz96.plain_loop(x, 8.0, steps)),
        )
    measured = f"{ours / plain:.2f} times ({ours:.1f} s against {plain:.1f} s)"
    case = "differences on Lorenz 96 from its rule, one core"
    row(case, "0.9 times a plain Numba loop", measured, ours <= 0.9 * plain)


def two_cores() -> None:
    for name, system, steps in (
        ("`kuramoto`", Kuramoto(), 30_000_000),
        ("Lorenz 96 in JAX", lorenz96.from_jax(), 5_000_000),
    ):
        _differences(system, 20_000)
        answers, busy = set(), {}

        def timed(count: int, case: Any = (system, steps, answers, busy)) -> float:
            system, steps, answers, busy = case
            with cores(count):
                start, result = process_time(), _differences(system, steps)
            answers.add(repr(result.derivative))
            busy[count] = (process_time() - start) / result.timing["total"]
            return result.timing["total"]

        one, two = interleaved(lambda: timed(1), lambda: timed(2))
        numbers = "the same numbers" if len(answers) == 1 else "OTHER NUMBERS"
        row(
            f"differences on {name}, two cores and no `mpiexec`",
            "1.7 times",
            f"{one / two:.2f} times, with {busy[2]:.2f} cores busy, and {numbers}",
            one >= 1.7 * two and len(answers) == 1,
        )


def compiling() -> None:
    def cold_and_warm() -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            empty = {**os.environ, "SPARSEFR_CACHE": cache, "NUMBA_CACHE_DIR": cache}
            command = [*SPARSEFR, "run", "kuramoto", "--steps=1000000"]
            return [
                seconds(lambda: subprocess.run(command, env=empty, capture_output=True, check=True))
                for _ in range(2)
            ]

    cold, warm = interleaved(cold_and_warm)[0]
    measured = f"{cold - warm:.1f} s ({cold:.1f} s with empty caches, and then {warm:.1f} s)"
    row("compiling for `kuramoto --steps 1000000`", "", measured, None)


def checks() -> None:
    spent = [0.0]

    def counted(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            start, value = perf_counter(), function(*arguments, **options)
            spent[0] += perf_counter() - start
            return value

        return call

    def share(system: sparsefr.System) -> float:
        with tempfile.TemporaryDirectory() as out:
            spent[0] = 0.0
            whole = seconds(lambda: sparsefr.linear_response(system, segments=200, out=out))
        return spent[0] / whole

    parts = [(FastResponse, "_check_system"), (FastResponse, "_look_for_jumps")]
    parts += [(claims, "sign"), (Witnesses, "save"), (Witnesses, "notice")]
    with ExitStack() as stack:
        for home, name in parts:
            stack.enter_context(patch.object(home, name, counted(getattr(home, name))))
        for system in (Lorenz63(), Solenoid(), Circle()):
            share(system)
            (found,) = interleaved(lambda system=system: share(system), repeats=7)
            case = f"checks and signing in 200 segments of `{type(system).__name__.lower()}`"
            row(case, "under 20%", f"{found:.0%}", found < 0.2)
