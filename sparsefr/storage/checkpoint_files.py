"""The files of a checkpoint, and reading its tables. This needs neither MPI nor the system.

A table's rows go into a piece, a file that later checkpoints share, once there are enough of them.
Until then they are in the checkpoint's own tables.npz. A damaged piece would spoil every
checkpoint, so each is written twice.
"""

import json
import os
import shutil
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.records import StoredRecord, Table
from sparsefr.storage import files

Manifest = dict[str, Any]
PIECES, _COPY = "pieces", ".copy"
_PIECE_BYTES = 1 << 16


def committed(folder: Path) -> list[Path]:
    """The checkpoints in a folder, newest first."""
    names = [name for name in files.names_in(folder / "checkpoints") if name.isdigit()]
    return [folder / "checkpoints" / name for name in sorted(names, key=int, reverse=True)]


def _seal(manifest: Manifest) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def write_manifest(checkpoint: Path, manifest: Manifest) -> None:
    document = {"checksum": _seal(manifest), "content": manifest}
    files.write_json(checkpoint / "manifest.json", document, indent=None)


def read_manifest(checkpoint: Path) -> Manifest:
    document = files.read_json(checkpoint / "manifest.json")
    if document["checksum"] != _seal(document["content"]):
        raise ValueError("manifest.json fails its checksum")
    return document["content"]


def write_tables(
    checkpoint: Path, number: int, tables: dict[str, Table], small: dict[str, Array], last: Manifest
) -> Manifest:
    """Write the rows that the `last` manifest's pieces lack. Returns the manifest's entries."""
    entries, tails, home = {}, {}, checkpoint.parent / PIECES
    for path, table in tables.items():
        known = last.get("tables", {}).get(path, {}).get(PIECES, [])
        pieces = [piece for piece in known if table.start < piece["stop"] <= table.saved]
        start = pieces[-1]["stop"] if pieces else table.start
        tails[path] = rows = table[start:]
        if rows.nbytes >= _PIECE_BYTES:
            name = f"{number:06d}-{os.urandom(4).hex()}-{path}.npz"
            home.mkdir(exist_ok=True)
            checksum = files.write_checked(home / name, {"rows": rows})
            with open(home / name, "rb") as piece, files.replacing(home / (name + _COPY)) as copy:
                shutil.copyfileobj(piece, copy)
            pieces.append({"file": name, "start": start, "stop": table.stop, "checksum": checksum})
            tails[path] = rows[:0]
        entries[path] = {"start": table.start, PIECES: pieces}
    files.sync_folder(home)
    checksum = files.write_checked(checkpoint / "tables.npz", {**tails, **small})
    return {"tables": entries, "tables_checksum": checksum}


def pieces_of(manifest: Manifest) -> set[str]:
    names = {p["file"] for entry in manifest["tables"].values() for p in entry[PIECES]}
    return names | {name + _COPY for name in names}


def _read_piece(path: Path, checksum: int) -> Array:
    with suppress(*files.DAMAGE):
        return files.read_checked(path, checksum)["rows"]
    try:
        return files.read_checked(path.with_name(path.name + _COPY), checksum)["rows"]
    except files.DAMAGE:
        raise ValueError(f"{path.name} fails its checksum, and has no whole copy") from None


def read_tables(
    checkpoint: Path, manifest: Manifest, paths: Iterable[str]
) -> tuple[dict[str, Table], dict[str, Array]]:
    """The tables of these paths, and all the small arrays."""
    stored = files.read_checked(checkpoint / "tables.npz", manifest["tables_checksum"])
    tables = {}
    for path in paths:
        entry, parts = manifest["tables"][path], []
        for piece in entry[PIECES]:
            rows = _read_piece(checkpoint.parent / PIECES / piece["file"], piece["checksum"])
            parts.append(rows[max(entry["start"] - piece["start"], 0) :])
        tables[path] = table = Table(np.concatenate([*parts, stored[path]]), entry["start"])
        table.saved = table.stop
    return tables, {path: array for path, array in stored.items() if path not in manifest["tables"]}


def read_record(checkpoint: Path, manifest: Manifest) -> StoredRecord:
    paths = manifest["record"]
    tables, _ = read_tables(checkpoint, manifest, paths.values())
    return StoredRecord(manifest["settings"], {name: tables[path] for name, path in paths.items()})
