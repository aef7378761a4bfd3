"""dCd/dnu of the OpenFOAM wake, from two unbroken runs of pimpleFoam that sparsefr has no part in.

It takes about a quarter of an hour of one core.
"""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

ALLMESH = Path(__file__).parents[1] / "mpi_examples/openfoam/Allmesh"
VISCOSITIES, SETTLED, END = (0.005, 0.00834), 200, 3200
os.environ.setdefault("WM_PROJECT_DIR", "/usr/share/openfoam")


def mean_drag(nu: float) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([ALLMESH, "wake", case := Path(scratch, "case")], check=True)
        for file, entry, value in (
            ("constant/transportProperties", "nu", nu),
            ("system/controlDict", "endTime", END),
            ("system/controlDict", "writeInterval", END),
        ):
            command = ["foamDictionary", case / file, "-entry", entry, "-set", str(value)]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        subprocess.run(["pimpleFoam", "-case", case], check=True, stdout=subprocess.DEVNULL)
        time, drag = np.loadtxt(next(case.glob("postProcessing/forces/0/*")), usecols=(0, 1)).T
    batches = [part.mean() for part in np.array_split(drag[time > SETTLED], 24)]
    return np.mean(batches), np.std(batches, ddof=1) / np.sqrt(len(batches))


if __name__ == "__main__":
    (low, one), (high, other) = map(mean_drag, VISCOSITIES)
    width = np.ptp(VISCOSITIES)
    print(f"dCd/dnu = {(high - low) / width:.1f} +- {np.hypot(one, other) / width:.1f}")
