"""Makes the sample folders of today's format. For a new one: python tests/samples.py FOLDER."""

import contextlib
import json
import signal
import sys
from functools import partial
from pathlib import Path

import numpy as np
from models import Doubling

import sparsefr
from sparsefr import linear_response as run


class Reversible(Doubling):
    """With one unknown, each operator is its own transpose."""

    def __init__(self):
        self.parameters = {"g": np.array([0.3])}

    def apply_jacobian_transpose(self, w):
        return self.apply_jacobian(w)

    def objective_gradient(self):
        return (1 - 2 * self.x)[:, None]

    def apply_hessian_transpose(self, w, e):
        return self.apply_hessian(w, e).sum(axis=1)


def sweep(system, **job):
    return sparsefr.sweep(system, "g", [0.1, 0.5], steps=24_000, spinup=100, tangents=0, **job)


# Each with its system, its command, and the share of its steps after which one copy is stopped.
RUNS = {
    "finished": (Doubling, partial(run, **Doubling.settings), 0.95),
    "adjoint": (Reversible, partial(run, mode="adjoint", **Doubling.settings), 0.95),
    "differences": (
        Doubling,
        partial(run, method="differences", steps=30_000, ranges={"g": 0.25}),
        0.6,
    ),
    "sweep": (Doubling, sweep, 0.6),
}


def stopping_at(last, system):
    """The system, which now counts its steps, and sends the queue's signal at the `last`."""
    step, system.steps = system.step, 0

    def counted(x):
        system.steps += 1
        if system.steps == last:
            signal.raise_signal(signal.SIGUSR1)
        return step(x)

    system.step = counted
    return system


def unfinished(name):
    return "unfinished" if name == "finished" else f"unfinished-{name}"


def make(folder):
    for name, (kind, call, share) in RUNS.items():
        result = call(whole := stopping_at(None, kind()), out=folder / name)
        (folder / f"{name}.json").write_text(json.dumps(result.to_dict()) + "\n")
        with contextlib.suppress(sparsefr.Stopped):
            call(stopping_at(int(share * whole.steps), kind()), out=folder / unfinished(name))


if __name__ == "__main__":
    make(Path(sys.argv[1]))
