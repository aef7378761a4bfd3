"""Systems that fit in the cache, against their own solvers, and the small problem."""

from statistics import median
from typing import Any

import numpy as np
import oracle
from measuring import interleaved, row, seconds, step_cost, timing

import sparsefr
from sparsefr.estimators.fast.small_problem import shadowing_coefficients
from sparsefr.parallel.group import Group
from sparsefr.stepping.stepper import Stepper
from sparsefr.systems.kolmogorov import Kolmogorov
from sparsefr.systems.kuramoto import Kuramoto
from sparsefr.systems.solenoid import Solenoid


def orbit_cost(system: sparsefr.System, steps: int) -> float:
    stepper = Stepper(system, Group())
    segment = stepper.segment(stepper.origin, steps)
    return seconds(lambda: system.advance_segment(segment), 5) / steps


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


def time_to_an_error() -> None:
    """Error^2 times seconds, which a longer run does not change, against segments of 5 steps."""

    def cost(seed: int, **settings: int) -> float:
        result = sparsefr.linear_response(Solenoid(), segments=8000, seed=seed, **settings)
        steps = result.settings["segments"] * result.settings["segment_steps"]
        return (
            result.derivative["phi", "gamma"].error ** 2 * steps * result.timing["seconds_per_step"]
        )

    chosen, short = np.mean(
        [(cost(seed), cost(seed, segment_steps=5)) for seed in range(8)], axis=0
    )
    row(
        "`solenoid`, automatic N, time to an error",
        "a third of that at N = 5",
        f"{chosen / short:.2f} of it",
        bool(chosen <= short / 3),
    )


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
                system,
                next(iter(system.parameters)),
                method="covariance",
                unstable_dim=16,
                **options,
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
