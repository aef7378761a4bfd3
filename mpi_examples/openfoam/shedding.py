"""Vortex shedding behind a square in a channel at Re = 100, against finite differences.

    python shedding.py

The wake is a limit cycle whose period depends on the viscosity, so the slip in time matters.
"""

import tempfile
from itertools import product
from pathlib import Path

from icofoam import Case, Patch

import sparsefr

X, Y, CELLS_PER_UNIT = (-2.5, -0.5, 0.5, 8.5), (-2.0, -0.5, 0.5, 2.5), 6
SPINUP, STEPS = 2000, 2400


def corner(i: int, j: int, k: int = 0) -> int:
    return 16 * k + 4 * j + i


def faces(*edges: tuple[int, int, int, int]) -> str:
    return " ".join(
        f"({corner(a, b)} {corner(c, d)} {corner(c, d, 1)} {corner(a, b, 1)})"
        for a, b, c, d in edges
    )


def block(i: int, j: int) -> str:
    ring = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)]
    corners = " ".join(str(corner(a, b, k)) for k in (0, 1) for a, b in ring)
    nx, ny = (round(CELLS_PER_UNIT * (at[n + 1] - at[n])) for at, n in ((X, i), (Y, j)))
    return f"hex ({corners}) ({nx} {ny} 1) simpleGrading (1 1 1)"


VERTICES = " ".join(f"({x} {y} {z})" for z, y, x in product((0, 1), Y, X))
BLOCKS = " ".join(block(i, j) for i, j in product(range(3), repeat=2) if (i, j) != (1, 1))
FREE, STREAM = "type zeroGradient;", "type fixedValue; value uniform (1 0 0);"
PATCHES = {
    "inlet": Patch(faces(*((0, j, 0, j + 1) for j in range(3))), STREAM, FREE),
    "outlet": Patch(
        faces(*((3, j, 3, j + 1) for j in range(3))), FREE, "type fixedValue; value uniform 0;"
    ),
    "banks": Patch(faces(*((i, j, i + 1, j) for i in range(3) for j in (0, 3))), STREAM, FREE),
    "square": Patch(
        faces((1, 1, 2, 1), (2, 1, 2, 2), (2, 2, 1, 2), (1, 2, 1, 1)), "type noSlip;", FREE
    ),
}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        mesh = f"vertices ({VERTICES});\nblocks ({BLOCKS});"
        case = Case(Path(scratch, "case"), mesh, PATCHES, "(1 0.1 0)", nu=0.01, dt=0.08)
        wake = case.system()
        print(
            sparsefr.linear_response(
                wake, unstable_dim=0, segments=60, segment_steps=35, spinup=SPINUP, progress=True
            )
        )
        sweep = sparsefr.sweep(wake, "nu", [0.0098, 0.0102], steps=STEPS, spinup=SPINUP, tangents=0)
        print(f"\nfinite differences: {sweep.slope['energy']}")
