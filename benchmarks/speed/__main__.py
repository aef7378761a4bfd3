"""Every speed and memory figure, beside its baseline from the same run. Name cases to run fewer.

All are for the whole method on one core, with one parameter, unless a row says otherwise.
REPEATS in the environment sets how many runs each median is over.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["PYTHONPATH"] = os.pathsep.join(
    [*filter(None, [os.environ.get("PYTHONPATH")]), str(Path(__file__).parents[2] / "tests")]
)
sys.path.append(str(Path(__file__).parents[2] / "tests"))

from adjoint import large_adjoint, many_parameters
from batches import jax_spots, on_a_gpu, small_flow, small_grids, vectorized
from incompressible import beside_dedalus, convection_on_ranks, tangent_columns
from large import memory, plate, qr, scaling, two_ranks
from overheads import objectives, overhead, startup
from small import flows, small_problem, solenoid, time_to_an_error
from time_stepper import time_stepper
from users import differences, jax_plate, long_runs, methods, small_on_two_ranks, spots
from waiting import beside_a_plain_loop, checks, compiling, two_cores

CASES = [spots, jax_plate, differences, small_on_two_ranks, plate, memory, two_ranks, qr, scaling]
CASES += [beside_a_plain_loop, two_cores, compiling, checks, time_stepper]
CASES += [vectorized, small_grids, small_flow, jax_spots, on_a_gpu]
CASES += [methods, long_runs, many_parameters, large_adjoint]
CASES += [tangent_columns, convection_on_ranks, beside_dedalus]
CASES += [solenoid, time_to_an_error, small_problem, flows, overhead, objectives, startup]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", help=", ".join(case.__name__ for case in CASES))
names = parser.parse_args().cases
print("| case | target | measured | |\n| --- | --- | --- | --- |")
for case in CASES:
    if not names or case.__name__ in names:
        case()
