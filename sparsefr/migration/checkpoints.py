"""Checkpoints and stored orbits of any format, read as today's."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.estimators.base import Estimator
from sparsefr.estimators.differences.estimator import Differences
from sparsefr.estimators.differences.means import Means
from sparsefr.estimators.tangent.estimator import Tangent
from sparsefr.migration import format1, format1_state, format2
from sparsefr.migration.documents import upgraded_record
from sparsefr.parallel.group import Team
from sparsefr.parallel.timing import IO
from sparsefr.records import StoredRecord
from sparsefr.storage import checkpoint_files, files
from sparsefr.storage.checkpoint_files import Manifest
from sparsefr.storage.checkpoints import Checkpoints, Restored
from sparsefr.storage.stored_orbit import StoredOrbit


def newest_record(folder: Path) -> tuple[StoredRecord, Manifest] | None:
    """What the newest whole checkpoint has recorded. This needs neither MPI nor the system."""
    for checkpoint in checkpoint_files.committed(folder):
        with suppress(*files.DAMAGE):  # or removed just now, by the job that is still running
            manifest = _with_elapsed_time(checkpoint_files.read_manifest(checkpoint))
            if format1.is_format_1(manifest):
                old = format1.read_checkpoint(checkpoint, manifest, None)
                # It does not say. Such a run was never extended, so result.json decides.
                return format1.record_of(old), {**manifest, "is_finished": True}
            return upgraded_record(checkpoint_files.read_record(checkpoint, manifest)), manifest
    return None


def _with_elapsed_time(manifest: Manifest) -> Manifest:
    """Formats 1 and 2 did not time the set-up."""
    seconds = manifest["seconds"]
    return {**manifest, "seconds": {"in elapsed": seconds.get("in total", 0.0), **seconds}}


class AnyCheckpoints(Checkpoints):
    """An estimator's checkpoints. It writes today's format, and reads them all."""

    def __init__(self, folder: Path, team: Team, estimator: Estimator) -> None:
        super().__init__(folder, team, estimator.stepper.layout, estimator.entry_layout)
        self._estimator = estimator

    def restore(self, checkpoint: Path, manifest: Manifest, kind: type) -> Restored:
        manifest, estimator = _with_elapsed_time(manifest), self._estimator
        if format1.is_format_1(manifest):
            return self._restore_format_1(checkpoint, manifest)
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
            format2.restore_means(restored.state, record, estimator.steps)
        else:
            format2.restore_differences(restored.state, record)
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
