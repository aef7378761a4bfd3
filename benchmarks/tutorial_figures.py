"""The tutorial's pictures, from its case (after pimpleFoam has run there) and its run folder.

python benchmarks/tutorial_figures.py runs/first-look runs/drag
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import sparsefr
from sparsefr.adapters.openfoam.dictionaries import Dictionary

FIGURES = Path(__file__).parents[1] / "docs/figures"


def draw_flow(case: Path) -> None:
    for function in ("writeCellCentres", "vorticity"):
        command = ["postProcess", "-case", str(case), "-latestTime", "-func", function]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    centres, vorticity = (
        Dictionary.read(case / "200" / name).numbers(("internalField",))
        for name in ("C", "vorticity")
    )
    figure = Figure((9, 3.2), dpi=110, layout="constrained")
    flow, history = figure.subplots(1, 2)
    levels = np.linspace(-3, 3, 41)
    flow.tricontourf(*centres.T[:2], vorticity[:, 2], levels, cmap="RdBu_r", extend="both")
    for bottom in (-1.5, 0.5):
        flow.add_patch(Rectangle((-0.5, bottom), 1, 1, color="0.3"))
    flow.set(title="Vorticity at t = 200", xlim=(-3, 13), ylim=(-5, 5), aspect="equal")
    time, drag = np.loadtxt(next(case.glob("postProcessing/forces/0/*")), usecols=(0, 1)).T
    history.plot(time[time > 10], drag[time > 10], lw=0.8)
    history.set(title="Drag coefficient", xlabel="time")
    figure.savefig(FIGURES / "wake-flow.png")


def draw_averages(run: Path) -> None:
    figure = Figure((5.5, 3.4), dpi=110, layout="constrained")
    sparsefr.plots.averages(sparsefr.load(run), figure.add_subplot())
    figure.savefig(FIGURES / "wake-averages.png")


if __name__ == "__main__":
    draw_flow(Path(sys.argv[1]))
    draw_averages(Path(sys.argv[2]))
