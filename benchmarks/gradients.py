"""Guided differences against brute force, with no setting but the budget."""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import fields

import sparsefr
from sparsefr import Estimate

# Each with its system, its budget and its seeds.
CASES = {
    "weather": (fields.weather, 2_000_000, 10),
    "long weather": (lambda: fields.weather(2560), 4_000_000, 3),
    "flame": (fields.flame, 2_000_000, 10),
    "eddies": (fields.eddies, 4_000_000, 1),
    "waves": (fields.waves, 2_000_000, 10),
    "film": (fields.film, 2_000_000, 10),
    "resonator": (fields.resonator, 2_000_000, 10),
}


def compared(name: str, objective: str, found: Estimate) -> tuple[Estimate, Estimate]:
    """The gradient and its truth, on the same entries."""
    if name == "eddies":  # brute force moved blocks of 2 x 2 points
        sums = (part.reshape(16, 2, 16, 2).sum(axis=(1, 3)) for part in vars(found).values())
        return Estimate(*sums), fields.brute_force(f"eddies_{objective}_push")
    truth = fields.brute_force(name.removeprefix("long "))
    if name == "long weather":  # its response is local
        truth = Estimate(*(np.pad(part, (0, 2560 - 256)) for part in vars(truth).values()))
    return found, truth


def rows(name: str, first_seed: int) -> list[str]:
    make, steps, runs = CASES[name]
    seeds = range(first_seed, first_seed + runs)
    results = [sparsefr.linear_response(make(), steps=steps, seed=seed) for seed in seeds]
    reliable, found = sum(result.verdict == "reliable" for result in results), []
    seconds = np.median([result.timing["total"] for result in results])
    for objective, parameter in results[0].derivative:
        pairs = [compared(name, objective, r.derivative[objective, parameter]) for r in results]
        off = [fields.distance(own.value, truth) for own, truth in pairs]
        claimed = [result.settings["relative_error"][objective][parameter] for result in results]
        covered = np.mean([fields.covered(*pair) for pair in pairs])
        cells = [name + f", {objective}" * (name == "eddies"), f"{steps:.0e}", f"{seconds:.0f} s"]
        cells += [f"{reliable}/{runs}", f"{np.median(off):.0%}", f"{max(off):.0%}"]
        found.append(f"| {' | '.join([*cells, f'{np.median(claimed):.0%}', f'{covered:.0%}'])} |")
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--first-seed", type=int, default=200)
    options = parser.parse_args()
    print("| system | steps | time | reliable | off | worst | claimed | covered |")
    print("| --- " * 8 + "|")
    for name in options.systems:
        print(*rows(name, options.first_seed), sep="\n", flush=True)
