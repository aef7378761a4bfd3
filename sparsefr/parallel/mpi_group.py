"""A group of MPI ranks, whose blocks live in PETSc vectors."""

import faulthandler
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from sparsefr.arrays import Array
from sparsefr.errors import SparsefrError, UsageError
from sparsefr.parallel.group import Group, T
from sparsefr.parallel.timing import COMMUNICATION, SECTIONS, count_message

# How long a failing rank waits to learn whether all the others fail with it.
_PATIENCE_SECONDS = 3.0
_HUNG_SECONDS = 60.0  # for one idle step, which may wait for a message that will never come

# Events cost more than a small reduction does, so they are made only if PETSc is keeping a log.
for _section in SECTIONS * PETSc.Log.isActive():
    _section.event = PETSc.Log.Event(f"sfr_{_section.name}")


def as_mpi_comm(comm: Any) -> MPI.Intracomm:
    if isinstance(comm, PETSc.Comm):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm):
        raise UsageError(f"comm must be an mpi4py communicator or None, not {comm!r}.")
    return comm


def summed(comm: MPI.Comm, values: Array, kind: str) -> Array:
    """A new array with the sum over the ranks. It is counted as a message of this `kind`."""
    total = np.array(values, dtype=np.float64, order="C")
    with COMMUNICATION:
        comm.Allreduce(MPI.IN_PLACE, (total, MPI.DOUBLE))
    count_message(kind, total.nbytes)
    return total


def _completes(request: MPI.Request, seconds: float = _PATIENCE_SECONDS) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


class MpiGroup(Group):
    def __init__(self, comm: Any) -> None:
        if PETSc.ScalarType != np.float64:
            raise UsageError("This PETSc is not built for real doubles. Point PETSC_DIR at one.")
        super().__init__()
        self._given = as_mpi_comm(comm)
        self._pickling: Any = pkl5.Intracomm(self._given.Dup())  # has no limit at 2 GiB
        self.comm = self._given.Dup()  # keeps our messages apart from the solver's
        self._failures = self._given.Dup()
        self.rank, self.size = self.comm.rank, self.comm.size
        self.index_limit = int(np.iinfo(PETSc.IntType).max)
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        if self.size > 1 and not {"OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ):
            import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be limited)

            self._cleanup.enter_context(threadpool_limits(1, user_api="blas"))
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is not None:
            self.require_shared(error)
        self._cleanup.close()
        PETSc.garbage_cleanup(self._given)
        self.comm.Free()
        self._pickling.Free()
        self._failures.Free()

    def require_shared(self, error: BaseException) -> None:
        if not _completes(self._failures.Ibarrier()):
            self._abort(error)

    def regroup(self, error: Exception | None, owed: int, idle_steps: Iterator[None]) -> None:
        arrived = self.comm.Ibarrier()
        if error is None:
            arrived.Wait()
            return
        try:
            for left in range(owed, 0, -1):
                # The step that failed may have sent its messages already, so the last is in doubt.
                if left in (owed, 1) and _completes(arrived):
                    return
                faulthandler.dump_traceback_later(_HUNG_SECONDS, exit=True, file=2)
                next(idle_steps)
        except Exception:
            self._abort(error)
        finally:
            faulthandler.cancel_dump_traceback_later()
        if not _completes(arrived, _HUNG_SECONDS):
            self._abort(error)

    def _abort(self, error: BaseException) -> None:
        ours = isinstance(error, SparsefrError)
        text = f"{error}\n" if ours else "".join(traceback.format_exception(error))
        sys.stderr.write(f"sparsefr: rank {MPI.COMM_WORLD.rank} failed; ending the job.\n{text}")
        sys.stderr.flush()
        time.sleep(0.2)  # the launcher drops output that it has not yet passed on
        MPI.COMM_WORLD.Abort(1)

    def sum(self, values: Array) -> Array:
        return summed(self.comm, values, "reduction")

    def max(self, value: float) -> float:
        largest = np.array([np.inf if np.isnan(value) else value], dtype=np.float64)
        with COMMUNICATION:
            self.comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        count_message("reduction", largest.nbytes)
        return float(largest[0])

    def sum_among(self, kind: int, values: Array) -> Array:
        total = summed(peers := self.comm.Split(kind), values, "reduction")
        peers.Free()
        return total

    def sum_on_node(self, value: float) -> float:
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        total = node.allreduce(value)
        node.Free()
        return total

    def broadcast(self, value: T) -> T:
        with COMMUNICATION:
            return self._pickling.bcast(value)

    def gather(self, value: T) -> list[T]:
        with COMMUNICATION:
            return self._pickling.gather(value) or []

    def in_turn(self, value: T) -> Iterator[T]:
        if self.rank:
            self._pickling.ssend(value, 0)
            return
        yield value
        for rank in range(1, self.size):
            yield self._pickling.recv(source=rank)

    def first(self, value: T | None) -> T | None:
        owner = -int(self.max(-(self.size if value is None else self.rank)))
        return None if owner == self.size else self._pickling.bcast(value, root=owner)

    def send(self, matrix: Array, rank: int) -> None:
        with COMMUNICATION:
            self.comm.Send(np.ascontiguousarray(matrix), rank)
        count_message("tsqr", matrix.nbytes)

    def receive(self, rank: int, most_rows: int, columns: int) -> Array:
        matrix, status = np.empty((most_rows, columns)), MPI.Status()
        with COMMUNICATION:
            self.comm.Recv(matrix, rank, status=status)
        return matrix[: status.Get_count(MPI.DOUBLE) // columns]

    def block(self, *shape: int) -> Array:
        """A view of a PETSc vector, which it keeps alive.

        The vector holds this rank's rows alone, so that a PETSc with 32-bit indices sets no limit
        on the whole block. Rows that are beyond the indices even so stay with NumPy.
        """
        memory = super().block(*shape)
        if not 0 < memory.size <= self.index_limit:
            return memory
        vector = PETSc.Vec().createWithArray(memory.reshape(-1), comm=PETSc.COMM_SELF)
        return vector.getArray().reshape(shape)
