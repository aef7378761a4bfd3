"""Taking steps with a user's PETSc TS, from states that are this rank's rows in NumPy."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np
from petsc4py import PETSc

from sparsefr.arrays import Array
from sparsefr.components import Field, interleaved
from sparsefr.errors import RunError, UsageError
from sparsefr.parallel.solver_objects import reason_of

_NEVER, _NEVER_STEPS = 1e300, 2**31 - 2
_ONCE_MORE = -2  # PETSc's lag for a matrix that is built at the next chance, and never again
_NO_ATOL = 1e-40
_TOLERANCES = ("snes_rtol", "snes_atol", "snes_stol", "ksp_rtol", "ksp_atol")


def require_ready(ts: Any) -> None:
    if not isinstance(ts, PETSc.TS) or not ts:
        raise UsageError(f"ts must be a petsc4py TS that is ready to solve, not {ts!r}.")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise UsageError("from_ts needs a PETSc that was built for real numbers, in doubles.")
    if not ts.getSolution():
        raise UsageError("The TS has no state to start from. Call ts.setSolution(u) first.")
    if ts.getSolution2()[1]:
        raise UsageError(
            "The TS is of second order in time, so its solution vector is not its whole state. "
            "Couple it with sparsefr.adapters.from_model."
        )
    if not ts.getTimeStep() > 0:
        raise UsageError("The TS must step forwards in time. Call ts.setTimeStep(dt) first.")


class Stepping:
    """Every method is collective. It takes the TS over: its end, its monitors and its history."""

    def __init__(self, ts: Any) -> None:
        self.ts, self.dt, self.start_time = ts, ts.getTimeStep(), ts.getTime()
        self.comm = ts.comm.tompi4py() if ts.comm.size > 1 else None
        self._u = ts.getSolution().copy()
        self.first_state = self._u.array_r.copy()
        ts.setSolution(self._u)
        ts.monitorCancel()
        ts.removeTrajectory()
        ts.setErrorIfStepFails(False)
        with as_usage_error("set the TS up"):
            ts.setUp()
        self.snes = ts.getSNES()
        self._can_freeze = self.snes.atol > _NO_ATOL and self.snes.stol > 0
        self.has_events = bool(ts.getAttr("__indicator__"))  # getNumEvents crashes without any
        self.has_hooks = self.has_events or bool(ts.getPreStep() or ts.getPostStep())
        self.is_adaptive, self._first_error = False, ""

    def row_numbers(self) -> Any:
        """Each row's place in the whole state. For a DMDA that is its natural numbering."""
        own, grid = np.arange(*self._u.getOwnershipRange(), dtype=PETSc.IntType), self.ts.getDM()
        return grid.getAO().petsc2app(own) if grid.getType() == "da" else own

    def fields(self) -> list[Field]:
        """Those of a DMDA, whose natural numbering has x as the last axis."""
        if (grid := self.ts.getDM()).getType() != "da":
            return []
        names = [grid.getFieldName(i) or f"u{i}" for i in range(grid.getDof())]
        return interleaved(names, grid.getSizes()[::-1])

    def find_out_if_adaptive(self) -> None:
        """Take needlessly short steps, which any controller lengthens. petsc4py cannot ask."""
        self._restart(self.first_state, self.start_time, short := self.dt / 64)
        self._solve(steps=3)
        taken = self.ts.getTimeStep()
        self.is_adaptive = taken > short or (taken < short and not self.ts.getSNESFailures())

    def states(self, x: Array, time: float) -> Iterator[Array]:
        """The state after each dt of one unbroken run. Each is valid until the next is taken."""
        ts = self.ts
        self._restart(x, time, self.dt)
        for n in count(1):
            end = time + n * self.dt
            if self.has_events and not self.is_adaptive:
                ts.setTimeStep(end - ts.getTime())
            if self.is_adaptive or self.has_events:
                self._solve(end=end)
            else:
                self._solve(steps=n)
            # A TS with fixed steps may be allowed to retry, and then keeps the shorter step.
            has_retried = ts.getStepRejections() and not self.is_adaptive
            if has_retried or ts.getConvergedReason() < 0 or ts.getTime() < end - self.dt / 64:
                raise self._failure()
            yield self._u.array_r

    def step(self, x: Array, time: float) -> Array:
        return next(self.states(x, time)).copy()

    def _restart(self, x: Array, time: float, dt: float) -> None:
        """Nothing of an earlier run may be left. At step 0, TSSolve clears the TS's own part."""
        self._u.array_w[:] = x
        self.ts.setStepNumber(0)
        self.ts.setTime(time)
        self.ts.setTimeStep(dt)
        _end_any_lag(self.snes)

    def _solve(self, steps: int = _NEVER_STEPS, end: float = _NEVER) -> None:
        ts, ending = self.ts, PETSc.TS.ExactFinalTime
        ts.setMaxSteps(steps)
        ts.setMaxTime(end)
        ts.setExactFinalTime(ending.STEPOVER if end == _NEVER else ending.MATCHSTEP)
        # A state that changes by less than atol would stop short of being steady. But a forced
        # line search fails where all is zero.
        if self._can_freeze:
            self.snes.setForceIteration(self._u.norm() > 0)
        try:
            ts.solve(self._u)
        except PETSc.Error as error:  # which may leave vectors locked, so later ones say nothing
            self._first_error = self._first_error or _cause_of(error)
            raise RunError(f"The TS's step raised an error: {self._first_error}.") from error

    def _failure(self) -> RunError:
        ts, snes = self.ts, self.snes
        if ts.getSNESFailures():
            reason = f", with {reason_of(snes)}" * (snes.getConvergedReason() < 0)
            return RunError(
                f"The TS's nonlinear solve (SNES) failed at time {ts.getTime():g}{reason}. Take "
                "shorter steps, or allow the solver more iterations."
            )
        return RunError(
            f"The TS could not finish its step at time {ts.getTime():g}: it stopped with "
            f"{reason_of(ts)}, after {ts.getStepRejections()} rejected steps."
        )

    def tolerances(self) -> dict[str, float]:
        """By the names of their options."""
        return {option: getattr(*self._home_of(option)) for option in _TOLERANCES}

    @contextmanager
    def with_tolerances(self, tolerances: dict[str, float]) -> Iterator[None]:
        before = self.tolerances()
        self._set_tolerances(tolerances)
        try:
            yield
        finally:
            self._set_tolerances(before)

    def _set_tolerances(self, tolerances: dict[str, float]) -> None:
        for option, value in tolerances.items():
            setattr(*self._home_of(option), value)

    def _home_of(self, option: str) -> tuple[Any, str]:
        kind, name = option.split("_")
        return self.snes if kind == "snes" else self.snes.ksp, name


@contextmanager
def as_usage_error(task: str) -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        raise UsageError(f"PETSc could not {task}: {_cause_of(error)}.") from None


def _cause_of(error: Exception) -> str:
    """A callback's own exception, or else the last line of PETSc's trace."""
    last = str(error).splitlines()[-1]
    return repr(error.__cause__) if error.__cause__ else last.split("] ")[-1].removesuffix(".")


_LIBRARY = ctypes.CDLL(PETSc.__file__)
_INTEGER = np.ctypeslib.as_ctypes_type(PETSc.IntType)


def _end_any_lag(snes: Any) -> None:
    """A matrix that is kept from solve to solve would be that of another state or parameter.

    petsc4py has no methods for the lags, so these are PETSc's own functions.
    """
    handle, lag = ctypes.c_void_p(snes.handle), _INTEGER()
    for matrix in ("Jacobian", "Preconditioner"):
        getattr(_LIBRARY, f"SNESGetLag{matrix}")(handle, ctypes.byref(lag))
        if lag.value < 0:
            getattr(_LIBRARY, f"SNESSetLag{matrix}")(handle, _INTEGER(_ONCE_MORE))
        elif lag.value > 1:
            getattr(_LIBRARY, f"SNESSetLag{matrix}Persists")(handle, 0)
