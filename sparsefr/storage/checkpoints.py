"""Checkpoints: each rank writes its own rows, and one rename commits them all."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.blocks.host import HostBlock
from sparsefr.errors import RunError
from sparsefr.parallel.group import Team
from sparsefr.parallel.layout import Layout
from sparsefr.records import DEALT, ENTRIES, ROOT, ROWS, Record, Table
from sparsefr.storage import checkpoint_files, files, row_files
from sparsefr.storage.checkpoint_files import PIECES, Manifest, committed
from sparsefr.storage.state_tree import BLOCK, Parts, paths_of, put_together, take_apart
from sparsefr.version import FORMAT_VERSION

_DAMAGED = ".damaged"


class Damaged(RunError):
    """A checkpoint was read, and is not what was written."""


class Restored(NamedTuple):
    state: Any
    manifest: Manifest
    on_other_ranks: bool


class Checkpoints:
    """Collective over the team. Keeps the newest checkpoint, the one before, and the fork.

    The fork is the last one that a longer run would share. Only checkpoints that this job has
    read or written, or that are older than one of those, are ever removed.
    """

    def __init__(
        self, folder: Path, team: Team, layout: Layout, entry_layout: Layout | None = None
    ) -> None:
        self._entry_layout = entry_layout
        self.folder, self.team, self.layout = folder, team, layout
        self._home, self._is_root = folder / "checkpoints", team.world.rank == 0
        self._fork: str | None = None
        self._last: str | None = None
        # Rank 0 alone keeps these.
        self.kept: dict[str, Manifest] = {}
        self._superseded: set[str] = set()

    def save(
        self, state: Any, record: Record[Any] | None, is_fork: bool = False, **more: Any
    ) -> None:
        world, parts = self.team.world, Parts()
        tree = take_apart(state, type(state), parts)
        with world.agreed(), files.writing_to(self._home):
            partial = self._begin() if self._is_root else self._home
        partial = world.broadcast(partial)
        name = partial.name.partition("-")[0]
        fork = name if is_fork else self._fork
        try:
            with world.agreed(), files.writing_to(partial):
                ranks = row_files.write_rows(partial / "rank", parts.rows, self.team, self.layout)
                written = {"ranks": ranks}
                if parts.entries and self._entry_layout:
                    entries = (parts.entries, self.team, self._entry_layout)
                    written[ENTRIES] = row_files.write_rows(partial / ENTRIES, *entries)
            manifest = {"format_version": FORMAT_VERSION, "state": tree, "fork": fork, **more}
            manifest |= {key: world.gather(entry) for key, entry in written.items()}
            with world.agreed(), files.writing_to(partial):
                if self._is_root:
                    self._commit(partial, name, {**manifest, **_located(record, parts)}, parts)
        except RunError:
            if self._is_root:
                shutil.rmtree(partial, ignore_errors=True)
            raise
        if self._is_root:
            self._remove_all_but({name, self._last, fork})
        self._last, self._fork = name, fork

    def _begin(self) -> Path:
        names = files.names_in(self._home)
        for name in names:
            if name.endswith(files.PARTIAL):
                shutil.rmtree(self._home / name, ignore_errors=True)
        whole = [name.partition(".")[0] for name in names]
        number = 1 + max((int(name) for name in whole if name.isdigit()), default=0)
        # A name of its own, in case ranks of a killed job are still writing.
        partial = self._home / f"{number:06d}-{os.urandom(4).hex()}{files.PARTIAL}"
        partial.mkdir(parents=True)
        return partial

    def _commit(self, partial: Path, name: str, manifest: Manifest, parts: Parts) -> None:
        last = self.kept.get(self._last or "", {})
        held = (parts.tables, parts.small)
        manifest |= checkpoint_files.write_tables(partial, int(name), *held, last)
        checkpoint_files.write_manifest(partial, manifest)
        files.sync_folder(partial)
        partial.rename(self._home / name)
        files.sync_folder(self._home)
        self.kept[name] = manifest
        for table in parts.tables.values():
            table.saved = table.stop

    def _remove_all_but(self, names: set[str | None]) -> None:
        with suppress(OSError, RunError):  # what is left over costs only room
            for name in (self._superseded | set(self.kept)) - names:
                self.kept.pop(name, None)
                # Renamed first, so that a half-removed checkpoint never looks committed.
                doomed = self._home / f"{name}-{os.urandom(4).hex()}{files.PARTIAL}"
                with suppress(FileNotFoundError):
                    shutil.rmtree((self._home / name).rename(doomed))
            self._superseded.clear()
            needed = set().union(*map(checkpoint_files.pieces_of, self.kept.values()))
            unread = [n.partition(".")[0] for n in files.names_in(self._home) if n not in self.kept]
            protected = max((int(name) for name in unread if name.isdigit()), default=0)
            for piece in set(files.names_in(self._home / PIECES)) - needed:
                if int(piece.partition("-")[0]) > protected:
                    (self._home / PIECES / piece).unlink()

    def load(self, kind: type, warn: Callable[[str], None]) -> Restored | None:
        """The newest checkpoint that is whole on every rank."""
        with self.team.world.agreed():
            names = [path.name for path in committed(self.folder)] if self._is_root else []
        names = self.team.world.broadcast(names)
        for place, name in enumerate(names):
            fallback = "the one before" if place + 1 < len(names) else "the start"
            if restored := self._try(name, kind, warn, fallback):
                self._superseded = set(names[place + 1 :])
                self._fork = restored.manifest["fork"]
                with self.team.world.agreed(), suppress(*files.DAMAGE):
                    if self._is_root and self._fork not in (None, name):
                        fork = self._home / str(self._fork)
                        self.kept[fork.name] = checkpoint_files.read_manifest(fork)
                return restored
        return None

    def load_fork(self, kind: type, warn: Callable[[str], None]) -> Restored | None:
        return self._try(self._fork, kind, warn, "the start of the orbit") if self._fork else None

    def _try(
        self, name: str, kind: type, warn: Callable[[str], None], fallback: str
    ) -> Restored | None:
        checkpoint = self._home / name
        try:
            restored = self._read(checkpoint, kind)
        except Damaged as damage:
            warn(
                f"Checkpoint {checkpoint} is damaged ({damage}), and is kept as {name}{_DAMAGED}. "
                f"Falling back to {fallback}."
            )
            self.kept.pop(name, None)
            with suppress(OSError):
                if self._is_root:
                    checkpoint.rename(self._home / f"{name}{_DAMAGED}")
            return None
        self._last, self.kept[name] = name, restored.manifest
        return restored

    @contextmanager
    def checking(self) -> Iterator[None]:
        with self.team.world.agreed():
            try:
                yield
            except files.DAMAGE as error:
                raise Damaged(str(error)) from None

    def _read(self, checkpoint: Path, kind: type) -> Restored:
        with self.checking():
            manifest = checkpoint_files.read_manifest(checkpoint) if self._is_root else {}
        return self.restore(checkpoint, self.team.world.broadcast(manifest), kind)

    def restore(self, checkpoint: Path, manifest: Manifest, kind: type) -> Restored:
        """Read the state that a manifest describes. Raises `Damaged` on every rank, or on none."""
        world, tree, arrays = self.team.world, manifest["state"], dict[str, Any]()
        sources = self._sources(manifest, tree, kind)
        with self.checking():
            read = partial(row_files.read_rows, team=self.team)
            rows, has_moved = read(
                checkpoint / "rank", manifest["ranks"], sources, layout=self.layout
            )
            if ENTRIES in manifest and (layout := self._entry_layout):
                paths = dict.fromkeys(paths_of(ENTRIES, tree, kind), 0)
                rows |= read(checkpoint / ENTRIES, manifest[ENTRIES], paths, layout=layout)[0]
            if self._is_root:
                listed = manifest["tables"]
                tables, small = checkpoint_files.read_tables(checkpoint, manifest, listed)
                arrays = {**tables, **small}
        on_root = paths_of(ROOT, tree, kind)
        shared = world.broadcast({p: Table() if p in on_root else a for p, a in arrays.items()})
        arrays = {**(arrays if self._is_root else shared), **rows}

        def fetch(leaf: str, path: str) -> Any:
            return self.holding(arrays.pop(path)) if leaf == BLOCK else arrays.get(path)

        return Restored(put_together(tree, kind, fetch), manifest, bool(world.max(has_moved)))

    def holding(self, rows: Array) -> Block:
        return HostBlock(self.team.group, rows)

    def _sources(self, manifest: Manifest, tree: Any, kind: type) -> dict[str, int]:
        """The distributed arrays that this group needs, and the group that wrote each."""
        sources, team = {}, self.team
        groups = 1 + max(entry["group"] for entry in manifest["ranks"])

        def note(leaf: str, path: str) -> None:
            if leaf in (ROWS, BLOCK):
                sources[path] = 0
            elif leaf == DEALT and (i := int(path.rpartition(".")[2])) % team.groups == team.place:
                sources[path] = i % groups

        put_together(tree, kind, note)
        return sources


def _located(record: Record[Any] | None, parts: Parts) -> Manifest:
    """Where a reader finds the record, without knowing the state's type."""
    if record is None:
        return {}
    paths = {id(table): path for path, table in parts.tables.items()}
    tables = {n: paths[id(t)] for n, t in record.tables.items()}
    return {"settings": record.settings, "record": tables}
