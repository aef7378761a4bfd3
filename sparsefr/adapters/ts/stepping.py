"""Taking steps with a user's PETSc TS, from states that are this rank's rows in NumPy."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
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
    if len(_times_to_keep(ts)):
        raise UsageError(
            "The TS has times at which to keep its solution (-ts_time_span), so it cannot run for "
            "as long as the averages need. Leave those out."
        )
    if not ts.getTimeStep() > 0:
        raise UsageError("The TS must step forwards in time. Call ts.setTimeStep(dt) first.")


def _times_to_keep(ts: Any) -> Any:
    getter = getattr(ts, "getEvaluationTimes", None) or ts.getTimeSpan  # its name before 3.23
    return getter()


class Stepping:
    """Every method is collective. It takes the TS over: its end, its monitors and its history."""

    def __init__(self, ts: Any) -> None:
        self.ts, self.dt, self.start_time = ts, ts.getTimeStep(), ts.getTime()
        self.comm = ts.comm.tompi4py() if ts.comm.size > 1 else None
        self._u = ts.getSolution().copy()
        self.first_state = self._u.array_r.copy()
        ts.setSolution(self._u)
        self._first_number, self.monitors = ts.getStepNumber(), ts.getMonitor() or []
        ts.monitorCancel()
        ts.removeTrajectory()
        ts.setErrorIfStepFails(False)
        with as_usage_error("set the TS up"):
            ts.setUp()
        self.snes = ts.getSNES()
        self._can_freeze = self.snes.atol > _NO_ATOL and self.snes.stol > 0
        # getNumEvents crashes without any. Before PETSc 3.21, their function has the second name.
        self.has_events = any(map(ts.getAttr, ("__indicator__", "__eventhandler__")))
        self.has_hooks = self.has_events or bool(ts.getPreStep() or ts.getPostStep())
        self.is_adaptive, self.reads_number, self._first_error = False, self.has_hooks, ""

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
        self._restart(self.first_state, 0, short := self.dt / 64)
        self._solve(steps=3)
        taken = self.ts.getTimeStep()
        self.is_adaptive = taken > short or (taken < short and not self.ts.getSNESFailures())

    def states(self, x: Array, first: int) -> Iterator[Array]:
        """The state after each dt of one unbroken run, which begins so many dt after the start.

        Each is valid until the next is taken.
        """
        ts, time = self.ts, self.start_time + first * self.dt
        self._restart(x, first, self.dt)
        for n in count(1):
            end = time + n * self.dt
            if self.has_events and not self.is_adaptive:
                ts.setTimeStep(end - ts.getTime())
            if self.is_adaptive or self.has_events:
                self._solve(end=end)
            else:
                self._solve(steps=1)
            self._require_success(ts.getTime() > end - self.dt / 64)
            yield self._u.array_r

    @property
    def may_set_its_steps(self) -> bool:
        return self.has_hooks and not self.has_events

    def own_steps(self, x: Array, first: int, span: int) -> Iterator[tuple[float, Array]]:
        """The time and the state after each step that its own functions set, for `span` dt."""
        ts, end = self.ts, self.start_time + (first + span) * self.dt
        self._restart(x, first, self.dt)
        while (left := end - (before := ts.getTime())) > 1e-6 * self.dt + 1e-12 * abs(end):
            if ts.getTimeStep() > left + 1e-3 * self.dt:
                ts.setTimeStep(left)
            self._solve(steps=1)
            self._require_success(ts.getTime() > before)
            yield ts.getTime(), self._u.array_r

    def plain_run(self, steps: int, monitors: Sequence[Any] = ()) -> Array:
        """Where one call of `ts.solve` leads."""
        self._restart(self.first_state, 0, self.dt)
        for monitor, arguments, options in monitors:
            self.ts.setMonitor(monitor, arguments, options)
        try:
            self._solve(steps=steps)
        finally:
            self.ts.monitorCancel()
        return self._u.array_r.copy()

    def call_monitors(self, number: int) -> None:
        """As `ts.solve` would after so many steps, but on a copy of the latest state."""
        self.ts.setStepNumber(number)
        self.ts.setTime(time := self.start_time + number * self.dt)
        for monitor, arguments, options in self.monitors:
            with suppress(Exception):  # it may count on the steps between
                monitor(self.ts, number, time, self._u.copy(), *arguments, **options)

    def _require_success(self, has_arrived: bool) -> None:
        # A TS with fixed steps may be allowed to retry, and then keeps the shorter step.
        has_retried = self.ts.getStepRejections() and not self.is_adaptive
        if has_retried or self.ts.getConvergedReason() < 0 or not has_arrived:
            raise self._failure()

    def _restart(self, x: Array, first: int, dt: float) -> None:
        """Nothing of an earlier run may be left. At step 0, TSSolve clears the TS's own part."""
        self._u.array_w[:] = x
        self.ts.setStepNumber(0)
        self.ts.setTime(self.start_time + first * self.dt)
        self.ts.setTimeStep(dt)
        if self.reads_number and (number := self._first_number + first):
            self._solve(steps=0)
            self.ts.setStepNumber(number % _NEVER_STEPS)
        _end_any_lag(self.snes)

    def _solve(self, steps: int | None = None, end: float = _NEVER) -> None:
        """So many more steps, or up to that time."""
        ts, ending = self.ts, PETSc.TS.ExactFinalTime
        ts.setMaxSteps(_NEVER_STEPS if steps is None else ts.getStepNumber() + steps)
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
        self.set_tolerances(tolerances)
        try:
            yield
        finally:
            self.set_tolerances(before)

    def set_tolerances(self, tolerances: dict[str, float]) -> None:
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


def copy_ssp_scheme(source: Any, target: Any) -> None:
    """petsc4py has no methods for it."""
    for setting, value in (("Type", ctypes.c_char_p()), ("NumStages", _INTEGER())):
        getattr(_LIBRARY, f"TSSSPGet{setting}")(ctypes.c_void_p(source.handle), ctypes.byref(value))
        getattr(_LIBRARY, f"TSSSPSet{setting}")(ctypes.c_void_p(target.handle), value)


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
