"""The two streaming passes, and the small problem between them.

Each pass is a generator that yields after every segment, and picks up where its state says it was.
"""

from collections.abc import Iterator
from time import perf_counter

import numpy as np

from sparsefr.arrays import Array
from sparsefr.engine import relaxation
from sparsefr.engine.interface import CameToRest, Interface
from sparsefr.engine.paper_estimator import Psi
from sparsefr.engine.replay import Replay
from sparsefr.engine.small_problem import shadowing_coefficients
from sparsefr.engine.state import Progress, Run
from sparsefr.errors import RunError
from sparsefr.parallel.timing import SMALL_PROBLEM
from sparsefr.statistics.averages import average
from sparsefr.statistics.tails import changes_sign, has_heavy_tails, wanders
from sparsefr.stepping.segment import Segment

# The probe may grow for a while in a stable direction, but not by e^40.
_PROBE_LIMIT = 40.0
_LARGEST_JUMP = 0.3  # relative to |v|, in the mean square


def _psi(run: Run) -> tuple[Psi | None, tuple[str, ...]]:
    """The paper's weights if they are in use, and the parameter of each forced column of v."""
    psi = Psi(run) if run.method == "fast-response" else None
    return psi, (psi.parameters if psi else ()) + run.request.parameters


def _segment(run: Run, stage: str, parameters: tuple[str | None, ...], blocks: int) -> Segment:
    stepper, plan, rows = run.stepper, run.plan, run.stepper.rows
    x = run.block(f"{stage}.x", rows)
    if run.count(stage) == 0:
        x[:] = run.state.rows["x"]
    e = run.block(f"{stage}.e", rows, plan.width)
    v = run.block(f"{stage}.v", rows, len(parameters))
    r = run.block(f"{stage}.r", blocks, rows, plan.unstable_dim + plan.flow) if blocks else None
    return stepper.segment(x, plan.segment_steps, e, v, r, parameters, stage == "second")


def first_pass(run: Run) -> Iterator[Progress]:
    """Carry e and v' along the orbit, keeping R and b from each interface."""
    plan, own = run.plan, int(run.plan.flow)
    psi, parameters = _psi(run)
    total, k = plan.segments, plan.columns
    segment = _segment(run, "first", (*parameters, None), 0)
    interface, replay = Interface(run.stepper, segment, plan.flow), Replay(run, total)
    is_root = run.stepper.group.rank == 0
    R = run.table("first.R", total * is_root, k, k)
    b = run.table("first.b", total * is_root, k, len(parameters))
    growth = run.table("first.growth", total, k)
    lengths = run.table("first.lengths", total, len(parameters) + 1)
    speed = run.table("first.speed", total)
    probe = run.table("first.probe", 1)

    if run.count("first") == 0:
        interface.start()
    for index in range(run.count("first"), total):
        if psi:
            psi.force(segment, index, centred=False)
        replay.advance(segment, index)
        interface.cross()
        growth[index], lengths[index] = interface.growth, interface.lengths
        if is_root:
            R[index], b[index] = interface.R[own:, own:], interface.b[own:, :-1]
        if own:
            speed[index] = interface.speed
        probe[0] = max(probe[0] + np.log(interface.lengths[-1] + 1e-300), 0.0)
        if probe[0] > _PROBE_LIMIT:
            raise _too_few_columns(run)
        run.state.counts["first"] = index + 1
        yield Progress("pass 1", index + 1, total)

    if own and is_coming_to_rest(speed):
        raise CameToRest
    rate, error = average(np.log(lengths[total // 5 :, -1] + 1e-300))
    if rate > 4 * error and rate * total > 10:
        raise _too_few_columns(run)


def is_coming_to_rest(speed: Array) -> bool:
    if len(speed) < 8:
        return False
    peaks = np.array([part.max() for part in np.array_split(speed, 4)])
    return bool((peaks[1:] < 0.7 * peaks[:-1]).all())


def _too_few_columns(run: Run) -> RunError:
    other = "" if run.request.unstable_dim is None else ", or leave it out to have it measured"
    return RunError(
        "Too few columns: a direction outside the block grows exponentially, so there are more "
        f"than {run.plan.columns} unstable directions. Raise --unstable-dim{other}."
    )


def solve_small_problem(run: Run) -> None:
    """Rank 0 finds the coefficients a, and sends them out."""
    tables, group = run.state.tables, run.stepper.group
    R, b = tables["first.R"], tables["first.b"]
    a, relaxed = np.empty(0), []
    if group.rank == 0:
        shadowing_coefficients(R[:1], b[:1])  # compiles, off the clock
        start = perf_counter()
        with SMALL_PROBLEM:
            a = shadowing_coefficients(R, b)
            relaxed = _relax_where_unbounded(run, a)
        run.state.seconds["solve"] = perf_counter() - start
    a, run.plan.relaxed = group.broadcast((a, relaxed))
    if psi := _psi(run)[0]:
        psi.recentre(a)
    tables["second.a"] = np.pad(a, ((0, 0), (int(run.plan.flow), 0), (0, 0)))


def _relax_where_unbounded(run: Run, a: Array) -> list[str]:
    """Solve again, with slack, for the parameters whose exact v is not bounded, and name them."""
    tables, names = run.state.tables, run.request.parameters
    if run.plan.unstable_dim == 0:
        return []
    plain = np.arange(-len(names), 0)
    lengths = np.hypot(
        tables["first.lengths"][:, plain - 1], np.linalg.norm(a[1:, :, plain], axis=1)
    )
    middle = slice(len(lengths) // 10, len(lengths) - len(lengths) // 10)
    inner = lengths[middle]
    varies = len(inner) >= 30 and any(map(changes_sign, tables["first.growth"][middle].T))
    wild = plain[[varies or wanders(column) or has_heavy_tails(column) for column in inner.T]]
    if len(wild):
        slack = relaxation.SLACK * tables["first.growth"].mean(axis=0).max()
        b = tables["first.b"][:, :, wild]
        a[:, :, wild] = relaxation.relaxed_coefficients(tables["first.R"], b, slack)
    return [names[j] for j in wild]


def r_blocks(run: Run, unstable_dim: int) -> int:
    if run.request.method == "shadowing" or unstable_dim == 0:
        return 0
    objectives = len(run.stepper.system.objectives) if run.method == "fast-response" else 1
    return objectives * len(run.request.parameters)


def second_pass(run: Run) -> Iterator[Progress]:
    """Replay the orbit from v = v' + Q a, carrying e, v and r."""
    plan, tables = run.plan, run.state.tables
    psi, parameters = _psi(run)
    total, plain = plan.segments, slice(-len(run.request.parameters), None)
    segment = _segment(run, "second", parameters, r_blocks(run, plan.unstable_dim))
    interface, replay = Interface(run.stepper, segment, plan.flow), Replay(run, total)
    a, growth = tables["second.a"], tables["first.growth"]
    sensitivity = run.table("second.sensitivity", total, *segment.sensitivity[:, plain].shape)
    slip = run.table("second.slip", total, len(run.request.parameters))
    trace = run.table("second.trace", total, len(segment.r))
    b = run.table("second.b", total, plan.width, len(parameters))

    if run.count("second") == 0:
        interface.start(a[0])
    for index in range(run.count("second"), total):
        if psi:
            psi.force(segment, index, centred=True)
        replay.advance(segment, index)
        interface.cross(a[index + 1])
        replay.compare_growth(interface.growth, growth[index], index)
        sensitivity[index], trace[index] = segment.sensitivity[:, plain], interface.trace
        b[index] = interface.b
        if plan.flow:
            slip[index] = interface.slip
        if (index + 1) & index == 0 or index + 1 == total:  # at 1, 2, 4, ..., and the end
            _require_continuous(run, index + 1)
        run.state.counts["second"] = index + 1
        yield Progress("pass 2", index + 1, total)


def _require_continuous(run: Run, count: int) -> None:
    """Each segment of pass 2 must end where the next starts, at Q^T v = a.

    Pass 1 grows round-off once in v', and pass 2 grows that again, so this fails long before the
    columns lose rank. Small jumps only add noise, which the error bar includes.
    """
    tables, names, own = run.state.tables, run.request.parameters, int(run.plan.flow)
    exact = [j - len(names) for j, name in enumerate(names) if name not in run.plan.relaxed]
    a, b = tables["second.a"][1 : count + 1, own:, exact], tables["second.b"][:count, own:, exact]
    squares = (a**2).sum(axis=1) + tables["first.lengths"][:count, :-1][:, exact] ** 2
    jumps = ((b - a) ** 2).sum(axis=(0, 1))
    if (jumps > _LARGEST_JUMP**2 * squares.mean(axis=0) * max(count, 100)).any():
        steps = run.plan.segment_steps
        raise RunError(
            f"Segments of {steps} steps are too long: round-off grows to the size of the shadowing "
            f"direction, and the columns lose rank. Try --segment-steps {max(steps // 2, 1)}."
        )
