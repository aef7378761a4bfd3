"""Checkpoints: each rank writes its own rows, and one rename commits them all."""

import json
import os
import shutil
import zlib
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.engine.state import ROOT_TABLES, Plan, State
from sparsefr.errors import RunError
from sparsefr.parallel.group import Group
from sparsefr.storage import files


def committed(folder: Path) -> list[Path]:
    """The checkpoints of an orbit's folder, newest first."""
    paths = [path for path in folder.glob("checkpoints/*") if path.name.isdigit()]
    return sorted(paths, key=lambda path: -int(path.name))


def _seal(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def read_manifest(checkpoint: Path) -> dict[str, Any]:
    document = files.read_json(checkpoint / "manifest.json")
    if document["checksum"] != _seal(document["content"]):
        raise ValueError("manifest.json fails its checksum")
    return document["content"]


def verify(path: Path, expected: int) -> None:
    if files.checksum(path) != expected:
        raise ValueError(f"{path.name} fails its checksum")


class Checkpoints:
    """Collective. Keeps the newest checkpoint and the good one before it."""

    def __init__(self, folder: Path, group: Group) -> None:
        self.folder, self.group = folder, group
        self._rows_file = f"rank-{group.rank:05d}.npz"
        self._last_good: Path | None = None

    def save(self, state: State, series_settings: dict[str, Any]) -> None:
        group, home = self.group, self.folder / "checkpoints"
        target = partial = home
        with group.agreed(), files.writing_to(home):
            if group.rank == 0:
                self._remove_all_but(*committed(self.folder))
                newest = max((int(path.name) for path in committed(self.folder)), default=0)
                target = home / f"{newest + 1:06d}"
                # A name of its own, in case ranks of a killed job are still writing.
                partial = home / f"{target.name}-{os.urandom(4).hex()}{files.PARTIAL}"
                partial.mkdir(parents=True)
        target, partial = group.broadcast((target, partial))
        try:
            with group.agreed(), files.writing_to(partial):
                files.write_arrays(partial / self._rows_file, state.rows)
                own_checksum = files.checksum(partial / self._rows_file)
            row_checksums = group.gather(own_checksum)
            with group.agreed(), files.writing_to(partial):
                if group.rank == 0:
                    self._commit(state, series_settings, row_checksums, partial, target)
        except RunError:
            if group.rank == 0:
                shutil.rmtree(partial, ignore_errors=True)
            raise
        self._last_good = target

    def _commit(
        self, state: State, settings: dict[str, Any], rows: list[int], partial: Path, target: Path
    ) -> None:
        files.write_arrays(partial / "tables.npz", state.tables)
        content = {
            "plan": asdict(state.plan),
            "counts": state.counts,
            "seconds": state.seconds,
            "series_settings": settings,
            "row_checksums": rows,
            "tables_checksum": files.checksum(partial / "tables.npz"),
        }
        files.write_json(
            partial / "manifest.json", {"checksum": _seal(content), "content": content}
        )
        files.sync_folder(partial)
        partial.rename(target)
        files.sync_folder(target.parent)
        self._remove_all_but(target, self._last_good)

    def _remove_all_but(self, *kept: Path | None) -> None:
        for path in list(self.folder.glob("checkpoints/*")):
            if path in kept:
                continue
            if path.name.isdigit():  # so that a half-removed checkpoint never looks committed
                path = path.rename(
                    path.with_name(f"{path.name}-{os.urandom(4).hex()}{files.PARTIAL}")
                )
            if path.name.endswith(files.PARTIAL):
                shutil.rmtree(path, ignore_errors=True)

    def load(self, warn: Callable[[str], None]) -> State | None:
        """The newest checkpoint that is whole on every rank."""
        group = self.group
        candidates = group.broadcast(committed(self.folder) if group.rank == 0 else [])
        for place, checkpoint in enumerate(candidates):
            try:
                state = self._read(checkpoint)
            except RunError as damage:
                fallback = "the one before" if place + 1 < len(candidates) else "the start"
                warn(f"Checkpoint {checkpoint} is damaged ({damage}). Falling back to {fallback}.")
            else:
                self._last_good = checkpoint
                return state
        return None

    def _read(self, checkpoint: Path) -> State:
        group = self.group
        manifest, tables = {}, {}
        with group.agreed():
            try:
                manifest = read_manifest(checkpoint)
                verify(checkpoint / self._rows_file, manifest["row_checksums"][group.rank])
                if group.rank == 0:
                    verify(checkpoint / "tables.npz", manifest["tables_checksum"])
                    tables = files.read_arrays(checkpoint / "tables.npz")
            except files.DAMAGE as error:
                raise RunError(str(error)) from None
        shared = group.broadcast({n: t[:0] if n in ROOT_TABLES else t for n, t in tables.items()})
        state = State(Plan(**manifest["plan"]), manifest["counts"], seconds=manifest["seconds"])
        state.tables = tables if group.rank == 0 else shared
        with np.load(checkpoint / self._rows_file, allow_pickle=False) as archive:
            for name in sorted(archive):
                rows = archive[name]
                state.rows[name] = group.block(*rows.shape)
                state.rows[name][...] = rows
        return state
