"""Reading what format 1 stored."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.records import StoredRecord, Table
from sparsefr.storage import files


def is_format_1(manifest: dict[str, Any]) -> bool:
    return "plan" in manifest


def upgraded_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """A series' settings, with the keys that format 1 lacked or left to the method's name."""
    return {
        "name": settings["system"],
        "objective_shapes": None,
        "notes": [],
        "mode": "tangent",
        "has_unstable_part": settings["method"] != "shadowing",
        "has_psi": settings["method"] == "fast-response",
        "planned_segments": settings["segments"],
        "settled_from": 0,
        "overturned": "",
        "doubts": [],
        "gave_up": False,
        "velocity_error": 0.0,
        **settings,
    }


@dataclass
class OldCheckpoint:
    """Its arrays are named after their stage, as in "first.R"."""

    plan: dict[str, Any]
    counts: dict[str, int]
    settings: dict[str, Any]
    tables: dict[str, Array]
    rows: dict[str, Array] = field(default_factory=dict)


def read_checkpoint(folder: Path, manifest: dict[str, Any], rank: int | None) -> OldCheckpoint:
    """With the rows of `rank`, if one is given."""
    tables = files.read_checked(folder / "tables.npz", manifest["tables_checksum"])
    settings = upgraded_settings(manifest["series_settings"])
    old = OldCheckpoint(manifest["plan"], manifest["counts"], settings, tables)
    if rank is not None:
        path = folder / f"rank-{rank:05d}.npz"
        old.rows = files.read_checked(path, manifest["row_checksums"][rank])
    return old


def series_arrays(old: OldCheckpoint) -> dict[str, Array]:
    count, parameters = len(old.settings["objectives"]), len(old.settings["wrt"])
    first, second = old.counts.get("first", 0), old.counts.get("second", 0)

    def head(name: str, length: int, *shape: int) -> Array:
        return old.tables[name][:length] if length else np.empty((0, *shape))

    lengths = head("first.lengths", first, parameters + 1)
    along = head("second.a", second + 1 if second else 0, 0, parameters)[1:, :, -parameters:]
    return {
        "objectives": head("objectives", first, 1, count).reshape(-1, count),
        "growth": head("first.growth", first, old.settings["columns"]),
        "next_growth": np.log(lengths[:, -1] + 1e-300),
        "shadowing_length": np.hypot(
            lengths[:second, -parameters - 1 : -1], np.linalg.norm(along, axis=1)
        ),
        "sensitivity": head("second.sensitivity", second, count, parameters),
        "slip": head("second.slip", second, parameters),
        "trace": head("second.trace", second, 0),
    }


def record_of(old: OldCheckpoint) -> StoredRecord:
    return StoredRecord(
        old.settings, {name: Table(rows) for name, rows in series_arrays(old).items()}
    )
