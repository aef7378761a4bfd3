"""A plate that goes wrong on rank 1 alone."""

import numpy as np

import sparsefr
from sparsefr.systems.plate import Plate


def faulty_plate(fault="raise", comm=None):
    class Faulty(Plate):
        calls = 0

        def apply_jacobian(self, e):
            result = super().apply_jacobian(e)
            self.calls += 1
            if comm.rank != 1 or self.calls < 200:  # past the run's own check
                return result
            if fault == "raise":
                raise TypeError("the solver's own mistake")
            return result * np.nan if fault == "nan" else result[1:]

    system = Faulty(n=6, rotors=2, comm=comm)
    if fault == "weights":
        system.weights = np.full(system.segment_hints.rows, 1.0 - comm.rank)
    return system


class DealtRing(sparsefr.System):
    """Seven unknowns, dealt to the ranks like cards, so their order depends on the ranks."""

    objectives = ("last",)

    def __init__(self, numbered=True, comm=None):
        self.comm, self.parameters = comm, {"g": 0.3}
        self.mine = np.arange(7)[comm.rank :: comm.size]
        self.row_numbers = self.mine if numbered else None

    def whole(self, rows):
        filled = np.zeros((7, *rows.shape[1:]))
        filled[self.mine] = rows
        return self.comm.allreduce(filled)

    def initial_state(self, rng):
        return 1.0 + self.mine

    def step(self, x):
        x = self.whole(x)
        angle = (2 * x[0] + self.parameters["g"] * np.sin(x[0])) % (2 * np.pi)
        return np.r_[angle, 0.1 * x[1:] + np.arange(1, 7) * np.cos(x[0])][self.mine]

    def observe(self, x):
        return np.array([x[self.mine == 6].sum()])

    def linearize(self, x):
        self.angle = self.whole(x)[0]

    def perturbation(self):
        return np.sin(self.angle) * (self.mine == 0)

    def apply_gradient(self, e):
        return e[self.mine == 6].sum(axis=0, keepdims=True)

    def apply_jacobian(self, e):
        e, slope = self.whole(e), 2 + self.parameters["g"] * np.cos(self.angle)
        driven = 0.1 * e[1:] - np.sin(self.angle) * np.outer(np.arange(1, 7), e[0])
        return np.vstack([slope * e[0], driven])[self.mine]
