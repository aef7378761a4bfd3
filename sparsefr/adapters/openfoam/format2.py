"""The states of format 2, which named a restart by the run of the solver that had made it."""

import json
from pathlib import Path

from sparsefr.errors import UsageError
from sparsefr.storage import files


def way_to(home: Path, name: float) -> tuple[dict[str, float], int]:
    """The parameters and the steps that led from the case to a restart."""
    values, steps = {}, 0
    while name != 1:
        try:
            arrays = files.read_arrays(home / "records" / f"{name.hex()[4:17]}.npz")
            record = json.loads(str(arrays["origin"]))
        except files.DAMAGE:
            raise incomplete(home) from None
        name, values, steps = record["parent"], record["values"], steps + record["steps"]
    return values, steps


def incomplete(home: Path) -> UsageError:
    return UsageError(
        f"{home} lacks a record that this run needs. An OpenFOAM run can start only from its case, "
        "and resume only with its whole folder."
    )
