"""Many seeds of four hyperbolic systems, with automatic settings and known answers."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from models import Circle
from support import CIRCLE, LORENZ, PLATE, SOLENOID

import sparsefr
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.plate import Plate
from sparsefr.systems.solenoid import Solenoid

FIRST_SEED = 1000  # the error rules were tuned on lower ones
CASES = {
    "solenoid": (Solenoid, [(("phi", "gamma"), SOLENOID)]),
    "circle map": (Circle, [(("cos", "g"), CIRCLE)]),
    "plate": (Plate, list(PLATE.items())),
    "lorenz63": (Lorenz63, [(("z", name), truth) for name, truth in LORENZ.items()]),
}


def one_run(name: str, seed: int) -> sparsefr.Result:
    result = sparsefr.linear_response(CASES[name][0](), seed=seed)
    result.series, result.averages = (), ()
    return result


def rows(name: str, results: list[sparsefr.Result]) -> None:
    reliable = np.mean([r.verdict == "reliable" and "ranges" not in r.settings for r in results])
    for pair, (truth, doubt) in CASES[name][1]:
        values, errors = np.transpose([[*vars(r.derivative[pair]).values()] for r in results])
        covered = np.mean(np.abs(values - truth) < 2 * errors)
        spread = values.std(ddof=1)
        mean = sparsefr.Estimate(values.mean(), spread / np.sqrt(len(values)))
        true = sparsefr.Estimate(truth, doubt) if doubt else f"{truth} (exact)"
        cells = [name, " / ".join(pair), true, mean, f"{spread:.2g}", f"{errors.mean():.2g}"]
        print("", *cells, f"{covered:.1%}", f"{reliable:.1%}", "", sep=" | ", flush=True)


def table(count: int, workers: int | None) -> None:
    print(
        "| system | derivative | true | mean of runs | spread | mean error | covered | reliable, "
        "by the tangent |"
    )
    print("| --- " * 8 + "|")
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    with ProcessPoolExecutor(workers) as pool:
        for name in CASES:
            rows(name, list(pool.map(one_run, [name] * len(seeds), seeds)))
