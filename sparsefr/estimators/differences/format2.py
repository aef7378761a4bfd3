"""Reading the differences that format 2 stored, whose orbits came in rungs of one length."""

import numpy as np

from sparsefr.estimators.differences.state import Bundle, Orbit, record_of
from sparsefr.records import Record, Table


def upgraded(record: Record) -> Record:
    if "rungs" not in record.settings:
        return record
    settings = {name: value for name, value in record.settings.items() if name != "rungs"}
    return record_of({**settings, "failures": []}, *contents(record))


def contents(record: Record) -> tuple[list[Bundle], list[Orbit]]:
    """With every average. The orbits are no longer running."""
    arrays, bundles, orbits = record.arrays(), list[Bundle](), list[Orbit]()
    for number in range(sum(name.startswith("directions") for name in arrays)):
        directions = arrays[f"directions-{number}"]
        unit = float(np.abs(directions).max())
        bundles.append(bundle := Bundle(Table(directions / unit), [0.0, 0.0], unit))
        for i, rung in enumerate(record.settings["rungs"]):
            if rung["bundle"] != number or rung["blow_up"]:
                continue
            blocks, shifts = arrays[f"blocks-{i}"], unit * rung["reach"] * np.array(rung["offsets"])
            bundle.spans.append(span := [float(shifts.min()), float(shifts.max())])
            bundle.reach = span[1]
            bundle.room = [min(bundle.room[0], span[0]), max(bundle.room[1], span[1])]
            ended = {"length": len(blocks) * rung["block"], "is_running": False}
            orbits += [
                Orbit(number, line, shift, block=rung["block"], blocks=Table(blocks[:, j]), **ended)
                for j, (line, shift) in enumerate(zip(rung["lines"], shifts.tolist(), strict=True))
                if len(blocks)
            ]
    return bundles, orbits
