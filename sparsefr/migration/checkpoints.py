"""Checkpoints and stored orbits of any format, read as today's."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.errors import UsageError
from sparsefr.estimators.base import Estimator
from sparsefr.estimators.differences.estimator import Differences
from sparsefr.estimators.differences.fleet import DifferencesState
from sparsefr.estimators.differences.means import Means, MeansState
from sparsefr.estimators.tangent.estimator import Tangent
from sparsefr.migration import format1, format1_state, format2
from sparsefr.migration.documents import upgraded_bundle, with_elapsed_time
from sparsefr.parallel.group import Team
from sparsefr.parallel.timing import IO
from sparsefr.records import StoredRecord
from sparsefr.storage import checkpoint_files
from sparsefr.storage.checkpoint_files import Manifest
from sparsefr.storage.checkpoints import Checkpoints, Restored
from sparsefr.storage.stored_orbit import StoredOrbit

_SAMPLES_OF_A_MEAN = 240  # in a sweep of format 2


class AnyCheckpoints(Checkpoints):
    """An estimator's checkpoints. It writes today's format, and reads them all."""

    def __init__(self, folder: Path, team: Team, estimator: Estimator) -> None:
        super().__init__(folder, team, estimator.stepper.layout, estimator.entry_layout)
        self._estimator = estimator

    def holding(self, rows: Array) -> Block:
        return self._estimator.stepper.holding(rows)

    def restore(self, checkpoint: Path, manifest: Manifest, kind: type) -> Restored:
        manifest, estimator = with_elapsed_time(manifest), self._estimator
        if format1.is_format_1(manifest):
            return self._restore_format_1(checkpoint, manifest)
        if "format_version" in manifest and (bundles := manifest["state"].get("bundles")):
            state = {**manifest["state"], "bundles": [*map(upgraded_bundle, bundles)]}
            manifest = {**manifest, "state": state}
        if "format_version" in manifest or not isinstance(estimator, Differences | Means):
            return super().restore(checkpoint, manifest, kind)

        # Of these states, format 2 shares only the start. The rest is rebuilt from the record.
        start_only = {**manifest, "state": {"start": manifest["state"]["start"]}}
        restored, record = super().restore(checkpoint, start_only, kind), None
        with self.checking():
            if self.team.world.rank == 0:
                record = checkpoint_files.read_record(checkpoint, manifest)
        record = self.team.world.broadcast(record)
        assert record is not None
        if isinstance(estimator, Means):
            _restore_means(restored.state, record, estimator.steps)
        else:
            _restore_differences(restored.state, record)
        return restored

    def _restore_format_1(self, checkpoint: Path, manifest: Manifest) -> Restored:
        estimator, world = self._estimator, self.team.world
        if (ranks := len(manifest["row_checksums"])) != world.size:
            raise UsageError(
                f"{checkpoint} is of format 1, which only its own {ranks} rank(s) can read. Resume "
                "it on those once. From its next checkpoint on, any number will do."
            )
        with self.checking():
            old = format1.read_checkpoint(checkpoint, manifest, world.rank)
        if not isinstance(estimator, Tangent):
            raise UsageError("This folder holds another kind of run. Give another --out.")
        format1_state.convert(old, estimator.stepper, estimator.request, estimator.state)
        implied = {
            "fork": checkpoint.name,
            "is_finished": False,
            "oldest_replayed": 0,
            "tables": {},
        }
        return Restored(estimator.state, manifest | implied, on_other_ranks=False)


def _restore_differences(state: DifferencesState, record: StoredRecord) -> None:
    state.bundles, state.orbits = format2.contents(record)
    state.states = [None] * len(state.orbits)
    state.other_steps = max(record.settings["steps"] - state.spent(), 0)


def _restore_means(state: MeansState, record: StoredRecord, steps: int) -> None:
    stretch = max(steps // _SAMPLES_OF_A_MEAN, 1)
    for mean in record.tables["samples"][:]:
        state.orbit.record(np.tile(mean, (stretch, 1)))


class AnyStoredOrbit(StoredOrbit):
    """Format 1 kept a rank's whole orbit in one file, with four more bytes after each state."""

    def read(self, k: int) -> Array:
        x = super().read(k)
        if x.any():
            return x
        with IO, suppress(OSError), open(self._home / f"{self._prefix}.bin", "rb") as file:
            file.seek(k * (x.nbytes + 4))
            return np.frombuffer(file.read(x.nbytes).ljust(x.nbytes, b"\0"), "<f8").astype(float)
        return x
