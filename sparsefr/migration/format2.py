"""Reading the differences that format 2 stored, whose orbits came in rungs of one length."""

import numpy as np

from sparsefr.estimators.differences.state import Bundle, Orbit, described, tables_of
from sparsefr.records import StoredRecord, Table


def upgraded(record: StoredRecord) -> StoredRecord:
    bundles, orbits = contents(record)
    listed = {"bundles": [*map(described, bundles)], "orbits": [*map(described, orbits)]}
    return StoredRecord({**record.settings, "failures": [], **listed}, tables_of(bundles, orbits))


def contents(record: StoredRecord) -> tuple[list[Bundle], list[Orbit]]:
    """With every average. The orbits are no longer running."""
    arrays = {name: table[:] for name, table in record.tables.items()}
    bundles, orbits = list[Bundle](), list[Orbit]()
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
