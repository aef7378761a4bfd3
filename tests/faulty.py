"""A plate that goes wrong on rank 1 alone."""

import numpy as np

from sparsefr.systems.plate import Plate


def faulty_plate(fault="raise", comm=None):
    class Faulty(Plate):
        calls = 0

        def apply_jacobian(self, e):
            result = super().apply_jacobian(e)
            self.calls += 1
            if comm.rank != 1 or self.calls != 30:
                return result
            if fault == "raise":
                raise TypeError("the solver's own mistake")
            return result * np.nan if fault == "nan" else result[1:]

    system = Faulty(n=6, rotors=2, comm=comm)
    if fault == "weights":
        system.weights = np.full(system.segment_hints.rows, 1.0 - comm.rank)
    return system
