"""Do the error bars mean what they say? Many seeds, automatic settings, known answers."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parents[1] / "tests"))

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
    result.series = ()
    return result


def rows(name: str, results: list[sparsefr.Result]) -> None:
    reliable = np.mean([result.verdict == "reliable" for result in results])
    for pair, (truth, doubt) in CASES[name][1]:
        values, errors = np.transpose([[*vars(r.derivative[pair]).values()] for r in results])
        covered = np.mean(np.abs(values - truth) < 2 * errors)
        spread = values.std(ddof=1)
        mean = sparsefr.Estimate(values.mean(), spread / np.sqrt(len(values)))
        true = sparsefr.Estimate(truth, doubt) if doubt else f"{truth} (exact)"
        cells = [name, " / ".join(pair), true, mean, f"{spread:.2g}", f"{errors.mean():.2g}"]
        print("", *cells, f"{covered:.1%}", f"{reliable:.1%}", "", sep=" | ", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--systems", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    print(
        "| system | derivative | true | mean of runs | spread | mean error | covered | reliable |"
    )
    print("| --- " * 8 + "|")
    seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
    with ProcessPoolExecutor() as pool:
        for name in options.systems:
            rows(name, list(pool.map(one_run, [name] * len(seeds), seeds)))


if __name__ == "__main__":
    main()
