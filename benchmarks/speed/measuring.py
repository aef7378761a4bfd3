"""Timing on a machine that others share."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np

import sparsefr

REPEATS = int(os.environ.get("REPEATS", "3"))
SPARSEFR = [sys.executable, "-m", "sparsefr"]


def row(case: str, target: str, measured: str, holds: bool | None) -> None:
    status = "" if holds is None else "met" if holds else "MISSED"
    print(f"| {case} | {target} | {measured} | {status} |", flush=True)


@contextmanager
def cores(count: int) -> Iterator[None]:
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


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
        "method": "covariance",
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
