"""The gradients of three systems in tests/fields.py by brute force, for tests/data/gradients."""

import argparse
import sys
from pathlib import Path

import numpy as np
from scipy.linalg import hadamard

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import fields

from sparsefr.parallel.group import Group
from sparsefr.stepping.stepper import Stepper

MOVES = {"waves": 0.05, "film": 0.2, "resonator": 0.1}  # of every entry
_SETTLING, _BATCHES = 5000, 10


def average(stepper: Stepper, x: np.ndarray, steps: int) -> tuple[float, float]:
    """Of a plain run, and its variance."""
    stepper.advance(stepper.segment(x, _SETTLING), 0)
    stepper.advance(segment := stepper.segment(x, steps), 0)
    batches = segment.objectives.reshape(_BATCHES, -1).mean(axis=1)
    return batches.mean(), batches.var(ddof=1) / _BATCHES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=MOVES)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=300_000, help="of each run")
    options = parser.parse_args()
    system, h = getattr(fields, options.name)(), MOVES[options.name]
    ((name, value),), stepper = system.parameters.items(), Stepper(system, Group())
    rng, x, count = np.random.default_rng(0), stepper.start().copy(), np.size(value)
    signs = hadamard(count)[:, rng.permutation(count)] * rng.choice([-1, 1], count)
    ends = np.empty((count, 2, 2))
    for line, side in np.ndindex(count, 2):
        system.parameters[name] = value + (2 * side - 1) * h * signs[line].reshape(value.shape)
        ends[line, side] = average(stepper, x, options.steps)
    truth = signs.T @ np.diff(ends[..., 0])[:, 0] / (2 * h * count)
    error = np.sqrt(ends[..., 1].sum()) / (2 * h * count)
    np.savez(options.output, truth=truth.reshape(value.shape), error=error)
    print(f"norm {np.linalg.norm(truth):.4g}, of which noise {error * count**0.5:.2g}")


if __name__ == "__main__":
    main()
