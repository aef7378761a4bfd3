"""Making sure that a run folder is never resumed as another run, or by another system."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.errors import UsageError
from sparsefr.identity import signatures
from sparsefr.identity.code import digest_of
from sparsefr.identity.signing import Signer
from sparsefr.identity.witnesses import Witnesses, watches_all
from sparsefr.stepping.contract import fields_of
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper
from sparsefr.storage import files
from sparsefr.storage.folder import (
    RESULT,
    SIGNATURE,
    Description,
    concealed,
    differences,
    other_keywords,
)

KEYWORDS = "_sparsefr_keywords"  # the attribute in which the command line leaves its --set


def describe(command: str, stepper: Stepper, settings: dict[str, Any]) -> Description:
    about = stepper.description()
    return {
        "command": command,
        "system": {
            "name": type(stepper.system).__name__,
            "parameters": about.parameters | stepper.summaries,
            "objectives": about.objectives,
            "unknowns": about.unknowns,
            "dt": about.dt,
            **(extended(stepper.system).identity or {}),
        },
        "request": settings,
        "fields": [*map(list, fields_of(stepper.system, about.unknowns))],
        "keywords": concealed(getattr(stepper.system, KEYWORDS, None)),
    }


def require_same_run(folder: Path, stored: Description, given: Description) -> None:
    if stored["command"] != given["command"]:
        raise UsageError(f"{folder} is from `sparsefr {stored['command']}`. Give another --out.")
    for other, changes in (
        ("another system", differences(stored["system"], given["system"])),
        ("another system", other_keywords(stored, given)),
        ("other settings", differences(stored["request"], given["request"])),
    ):
        if changes:
            raise UsageError(
                f"{folder} holds a run with {other}: {'; '.join(changes)}. "
                "Repeat its command to resume it, or give another --out."
            )


def sign(signer: Signer, seeded: Stepper, is_start_given: bool) -> signatures.Signature:
    """Collective. The system's signature, and a mark of the state that this run starts from."""
    signature = signer.signature()
    is_repeatable = is_start_given or bool(signature["stops"])
    origin = signer.mark(seeded.origin) if is_repeatable else None
    counts = None if is_start_given else seeded.layout.counts
    # Numbers vouch for a solver that repeats, in the objectives that the witnesses watch.
    is_vouched_for = signature["objectives"] and watches_all(seeded)
    code = {} if is_vouched_for else digest_of(seeded.system)
    return {**signature, "origin": origin, "counts": counts, "code": code}


def require_same_system(
    folder: Path,
    signature: signatures.Signature,
    witnesses: Witnesses,
    stepper: Stepper,
    warn: Callable[[str], None],
) -> None:
    """Collective."""
    name = None
    with stepper.group.agreed():
        if stepper.group.rank == 0:
            try:
                name = _changed_since(there := files.read_json(folder / SIGNATURE), signature)
            except files.DAMAGE as error:
                warn(f"{folder / SIGNATURE} is damaged ({error}), so fewer checks are made.")
            else:
                _require_same_code(folder, there.get("code", {}), signature["code"])
    name = stepper.group.broadcast(name) or witnesses.changed_operator(warn)
    if name and witnesses.on_other_ranks and stepper.system.row_numbers is None:
        raise UsageError(
            f"{folder} was written by another number of ranks, and its states give other numbers "
            f"here in {name}. If the system orders its unknowns by rank, set its `row_numbers` "
            "or resume on the number of ranks that it had. If it was edited, give another --out."
        )
    if name:
        raise another_system(folder, name)


def _require_same_code(folder: Path, there: dict[str, str], here: dict[str, str]) -> None:
    """Of a run that has finished. One that has not may have been mended so that it can."""
    if (folder / RESULT).exists() and any(there[key] != here[key] for key in there.keys() & here):
        raise UsageError(
            f"{folder} holds a run with another system: its code, or a number that the code reads, "
            "has changed. Undo the change, or give another --out. sparsefr.load opens the result."
        )


def _changed_since(there: signatures.Signature, here: signatures.Signature) -> str | None:
    if there["origin"] and here["origin"] and there["counts"] == here["counts"]:
        doubt = 1e-10 * there["origin"][1]
        if not np.allclose(there["origin"], here["origin"], rtol=0, atol=doubt):
            return "initial state"
    return signatures.changed_along_trail(there, here)


def another_system(folder: Path, name: str) -> UsageError:
    return UsageError(
        f"{folder} holds a run with another system: the names match, but its {name} gives other "
        "numbers. Undo the change, or give another --out."
    )
