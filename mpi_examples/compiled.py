"""The C and Fortran solvers, loaded through the C interface.

make
mpiexec -n 2 sparsefr check compiled.py:c_plate
mpiexec -n 2 sparsefr run compiled.py:fortran_rod --segments 2000 --segment-steps 5
"""

from pathlib import Path
from typing import Any

import sparsefr

HERE = str(Path(__file__).parent)


def c_plate(n: int = 32, rotors: int = 4, build: str = HERE, comm: Any = None) -> sparsefr.System:
    library = Path(build, "libplate.so")
    return sparsefr.adapters.from_library(library, options=f"{n} {rotors}", comm=comm)


def fortran_rod(n: int = 64, build: str = HERE, comm: Any = None) -> sparsefr.System:
    return sparsefr.adapters.from_library(Path(build, "librod.so"), options=str(n), comm=comm)
