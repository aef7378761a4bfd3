"""Setting up OpenFOAM cases, and running them by hand, with no part for sparsefr."""

import gzip
import os
import re
import shutil
from pathlib import Path

import numpy as np
from support import EXAMPLES, finish, start

TUTORIALS = Path("/usr/share/doc/openfoam-examples/examples")
ENV = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
FIELDS = 'libs ("libfieldFunctionObjects.so"); log false;'
ENERGY = f"square {{ type magSqr; {FIELDS} field U; result U2; writeControl writeTime; }}"
DRAG = (
    'F { type forces; libs ("libforces.so"); patches (%s); rho rhoInf; rhoInf 1; CofR (0 0 0); '
    "log false; }"
)


def average(field, more=""):
    return (
        f"mean {{ type volFieldValue; {FIELDS} fields ({field}); operation volAverage; "
        f"writeFields false; {more} }}"
    )


def on_patch(patch, operation, field):
    return (
        f"mean {{ type surfaceFieldValue; {FIELDS} regionType patch; name {patch}; "
        f"operation {operation}; fields ({field}); writeFields false; }}"
    )


def utility(case, *command):
    return finish(start(*command, cwd=case, env=ENV))


def example(name, case):
    finish(start(EXAMPLES / "openfoam/Allmesh", name, case))
    return case


def tutorial(path, case):
    shutil.copytree(TUTORIALS / path, case, symlinks=True)
    for packed in list(case.rglob("*.gz")):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
        packed.unlink()
    return case


def heater(case):
    """The tutorial with five regions, on a coarse mesh. Its objective is mean/1."""
    tutorial("heatTransfer/chtMultiRegionFoam/multiRegionHeater", case)
    edit(case / "system/blockMeshDict", "(30 10 10)", "(10 8 5)")
    utility(case, "blockMesh")
    shutil.copytree(case / "0.orig", case / "0")
    utility(case, "topoSet")
    utility(case, "splitMeshRegions", "-cellZones", "-overwrite")
    for region in ("heater", "leftSolid", "rightSolid", "topAir", "bottomWater"):
        utility(case, "changeDictionary", "-region", region)
    # The solids share this file through links. With so little capacity, they soon settle.
    edit(case / "constant/heater/thermophysicalProperties", "rho 8000;", "rho 80;")
    append(case / "constant/g", "value (0 0 0);")
    append(control := case / "system/controlDict", "adjustTimeStep no; deltaT 4;")
    edit(control, '#include "vtkWrite"', average("T", "region rightSolid;"))
    return case


def edit(path, old, new):
    """`old` is text, in which a blank stands for any number of them."""
    pattern = r"\s+".join(map(re.escape, old.split()))
    text, count = re.subn(pattern, lambda _: new, path.read_text())
    assert count
    path.write_text(text)


def append(path, text):
    path.write_text(f"{path.read_text()}\n{text}\n")


def add_functions(case, *functions):
    append(case / "system/controlDict", f"functions {{ {' '.join(functions)} }}")


def plain_history(case, end, table="mean/0/*", column=1, change=None):
    """The time and the value at each step of one run of a copy, perhaps with one edit."""
    shutil.copytree(case, copy := case.with_name("plain"), symlinks=True)
    if change:
        edit(copy / change[0], *change[1:])
    digits = "writePrecision 12; timePrecision 12;"
    settings = f"endTime {end}; {digits} writeControl timeStep; writeInterval 99999;"
    append(control := copy / "system/controlDict", settings)
    utility(copy, re.findall(r"application\s+(\w+)", control.read_text())[-1])
    (path,) = (copy / "postProcessing").glob(table)
    lines = re.sub("[()]", "", path.read_text()).splitlines()
    shutil.rmtree(copy)
    return np.loadtxt(lines, usecols=(0, column))


def plain_mean(case, file, old, new, window, **where):
    """Over a window of time."""
    times, values = plain_history(case, window[1], change=(file, old, new), **where).T
    return np.average(values[1:], weights=np.diff(np.clip(times, *window)))


def plain_slope(case, file, text, value, shift, window, **where):
    """`text` holds the parameter, with {} in place of its value."""
    low, high = (
        plain_mean(case, file, text.format(value), text.format(float(value) + h), window, **where)
        for h in (-shift, shift)
    )
    return (high - low) / (2 * shift)
