"""The lid-driven cavity at Re = 100: d(kinetic energy)/d(viscosity), against finite differences.

python cavity.py
"""

import tempfile
from pathlib import Path

from icofoam import Case, Patch

import sparsefr

MESH = """
vertices ((0 0 0) (1 0 0) (1 1 0) (0 1 0) (0 0 1) (1 0 1) (1 1 1) (0 1 1));
blocks (hex (0 1 2 3 4 5 6 7) (20 20 1) simpleGrading (1 1 1));
"""
PATCHES = {
    "lid": Patch("(3 7 6 2)", "type fixedValue; value uniform (1 0 0);", "type zeroGradient;"),
    "walls": Patch("(0 4 7 3) (2 6 5 1) (1 5 4 0)", "type noSlip;", "type zeroGradient;"),
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        cavity = Case(Path(scratch, "case"), MESH, PATCHES, "(0 0 0)", nu=0.01, dt=0.05).system()
        print(report := sparsefr.check(cavity), end="\n\n")
        result = sparsefr.linear_response(
            cavity, unstable_dim=0, segments=20, segment_steps=50, spinup=1200
        )
        sweep = sparsefr.sweep(cavity, "nu", [0.0099, 0.0101], steps=2, spinup=1200, tangents=0)
    derivative, difference = result.derivative["energy", "nu"].value, sweep.slope["energy"].value
    print(f"{result}\n\nfinite differences: {difference:.6g}")
    raise SystemExit(0 if report and abs(derivative / difference - 1) < 0.02 else 1)
