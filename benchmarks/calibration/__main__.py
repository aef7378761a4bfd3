"""Are differences as precise as two plain runs, and do the error bars mean what they say?"""

import argparse
import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parents[2] / "tests"))

import fourier
import plans
import race
import seeds
import unseen

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--systems", nargs="+", help="fewer of the unseen systems")
parser.add_argument("--runs", type=int, default=6, help="of each unseen system")
parser.add_argument("--solvers", nargs="+", help="fewer of the solvers in the race")
parser.add_argument("--races", type=int, default=12, help="runs of each, at each budget")
parser.add_argument("--first-seed", type=int, default=2000, help="of those runs")
parser.add_argument("--seeds", type=int, default=200, help="of each of the four")
parser.add_argument("--adjoints", type=int, default=16, help="seeds of the adjoint")
parser.add_argument("--plans", type=float, nargs="*", default=[0.05], help="their tolerances")
parser.add_argument("--workers", type=int)
options = parser.parse_args()
if options.races:
    race.table(options.solvers, options.races, options.first_seed, options.workers)
if options.runs:
    unseen.table(options.systems, options.runs, options.workers)
for tolerance in options.plans:
    plans.table(tolerance, options.first_seed, options.workers)
if options.seeds:
    seeds.table(options.seeds, options.workers)
if options.adjoints:
    fourier.table(options.adjoints)
