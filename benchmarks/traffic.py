"""Count what each rank sends, per step and per interface: mpiexec -n P python traffic.py."""

from collections import Counter

from mpi4py import MPI

import sparsefr
from sparsefr.parallel.timing import take_traffic
from sparsefr.systems.plate import Plate

N, U, SEGMENTS = 256, 32, 4


class Counted(Plate):
    def advance_segment(self, segment):
        if not segment.e.shape[1]:
            take_traffic()  # drops the search for jumps, which grows with the run
        super().advance_segment(segment)


def sent(segments: int, steps: int) -> Counter[str]:
    system = Counted(N, U, comm=MPI.COMM_WORLD)
    options = {"unstable_dim": U, "segments": segments, "segment_steps": steps, "spinup": 10}
    sparsefr.linear_response(system, "gamma", method="covariance", **options)
    return take_traffic()


if __name__ == "__main__":
    # Differences between runs cancel the start and the end.
    short, long = (sent(2 * SEGMENTS, steps) - sent(SEGMENTS, steps) for steps in (5, 6))
    per_step = {key: (long[key] - short[key]) / SEGMENTS for key in long}
    per_interface = {key: short[key] / SEGMENTS - 5 * per_step[key] for key in long}
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"rank 0 of {MPI.COMM_WORLD.size}, plate with n = {N} and u = {U}, both passes together"
        )
        print(
            "| kind | messages a step | bytes a step | messages an interface | bytes an interface |"
        )
        print("| --- " * 5 + "|")
        for kind in ("halo", "system_reduction", "tsqr", "reduction"):
            cells = [
                f"{t.get(f'{kind}_{unit}', 0):,.0f}"
                for t in (per_step, per_interface)
                for unit in ("messages", "bytes")
            ]
            print("", kind, *cells, "", sep=" | ")
