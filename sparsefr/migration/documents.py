"""run.json, result.json and the records of any format, with the keys that today's have.

`load` reads through this, so it must need neither MPI, nor Numba, nor the system.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

from sparsefr.migration import format1, format2
from sparsefr.records import StoredRecord
from sparsefr.storage import checkpoint_files, files
from sparsefr.storage.checkpoint_files import Manifest
from sparsefr.storage.folder import Description, concealed

_NOW_EQUATIONS = ("EquationFlow", "EquationMap", "StagedFlow")
_FORMER_DEFAULT = "covariance"  # of a run in format 1, and of a sweep until format 3


def upgraded_description(stored: Description) -> Description:
    """Its `format_version` stays that of the folder."""
    version, request = stored["format_version"], stored["request"]
    if version >= 4:
        return stored
    whole_state = [["state", [stored["system"]["unknowns"]], 0]]
    upgraded = {"command": "run", "fields": whole_state, **stored}
    if "keywords" in stored:
        upgraded["keywords"] = concealed(stored["keywords"])
    upgraded["request"] = {name: value for name, value in request.items() if name != "undamped"}
    upgraded["request"]["damping"] = not request.get("undamped")
    is_from_format_1 = version == 1 or "from_format_1" in stored
    if request["method"] == _FORMER_DEFAULT and (
        is_from_format_1 or upgraded["command"] == "sweep"
    ):
        upgraded["default_method"] = _FORMER_DEFAULT
    return upgraded


def comparable(stored: Description, given: Description) -> Description:
    """`stored`, without what tells it from `given` only because an earlier release wrote it."""
    system = given["system"] | stored["system"]  # what was not noted then cannot differ
    if system["name"] in _NOW_EQUATIONS and given["system"]["name"] == "Equations":
        system["name"] = "Equations"
    return {**stored, "system": system}


def method_meant(method: str, stored: Description | None) -> str:
    """What a command that leaves out the method meant when it began this folder."""
    return stored.get("default_method", method) if stored and method == "auto" else method


def rewritten(stored: Description, given: Description) -> Description:
    """The run.json of today's format that takes the place of an earlier one."""
    if "default_method" in stored:
        return {**given, "default_method": stored["default_method"]}
    return given


def result_settings(document: dict[str, Any]) -> dict[str, Any]:
    settings = document["settings"]
    if document["format_version"] >= 4:
        return settings
    return {
        "name": settings["system"],
        "mode": "tangent",
        "device": "cpu",
        "orbits": settings["ensemble"],
        # The differences of format 2 lack these.
        "averaged": 0,
        "doubts": [],
        "failures": [],
        "expects_roughness": False,
        **settings,
    }


def upgraded_record(record: StoredRecord) -> StoredRecord:
    """A record has no version of its own, so it is known by its keys."""
    if "name" not in record.settings:
        return StoredRecord(format1.upgraded_settings(record.settings), record.tables)
    if "rungs" in record.settings:
        return format2.upgraded(record)
    if bundles := record.settings.get("bundles"):
        settings = {**record.settings, "bundles": [*map(upgraded_bundle, bundles)]}
        return StoredRecord(settings, record.tables)
    return record


def upgraded_bundle(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 3 also kept notes for its steering, which is now done from the orbits alone."""
    if "searches" not in stored:
        return stored
    kept = {n: v for n, v in stored.items() if n not in ("limit", "searches", "was_rough", "bends")}
    return {**kept, "has_scale": not stored["searches"]}


def newest_record(folder: Path) -> tuple[StoredRecord, Manifest] | None:
    """What the newest whole checkpoint has recorded."""
    for checkpoint in checkpoint_files.committed(folder):
        with suppress(*files.DAMAGE):  # or removed just now, by the job that is still running
            manifest = with_elapsed_time(checkpoint_files.read_manifest(checkpoint))
            if format1.is_format_1(manifest):
                old = format1.read_checkpoint(checkpoint, manifest, None)
                # It does not say. Such a run was never extended, so result.json decides.
                return format1.record_of(old), {**manifest, "is_finished": True}
            return upgraded_record(checkpoint_files.read_record(checkpoint, manifest)), manifest
    return None


def with_elapsed_time(manifest: Manifest) -> Manifest:
    """Formats 1 and 2 did not time the set-up."""
    seconds = manifest["seconds"]
    return {**manifest, "seconds": {"in elapsed": seconds.get("in total", 0.0), **seconds}}
