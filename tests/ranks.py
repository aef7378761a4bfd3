"""Checks that run on several ranks: mpiexec -n P python ranks.py NAME."""

import sys
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from models import VanDerPol
from support import assert_matches, resumed_until_done

import sparsefr
from sparsefr.parallel.opening import open_group
from sparsefr.parallel.timing import take_traffic
from sparsefr.parallel.tsqr import tsqr
from sparsefr.stepping.reversal import Reversal


def conditioned_block(rng, rows, k, log_condition, log_grading):
    left, right = (np.linalg.qr(rng.normal(size=(size, k)))[0] for size in (rows, k))
    block = left * np.logspace(0, -log_condition, k) @ right
    return np.ascontiguousarray(block * 10 ** (log_grading * rng.random(k)))


def tsqr_properties(group):
    rng = np.random.default_rng(0)
    for trial in range(60):
        k = int(rng.integers(1, 12))
        counts = rng.choice([0, 1, k // 2, k, 300, 7000], group.size)
        counts[rng.integers(group.size)] += k
        is_live = np.repeat(rng.random(group.size) < 0.7, counts)  # the other ranks own only zeros
        if is_live.sum() < k:
            is_live[:] = True
        whole = np.zeros((counts.sum(), k))
        whole[is_live] = conditioned_block(rng, is_live.sum(), k, trial % 13, 12 * rng.random())
        own = np.split(whole, np.cumsum(counts))[group.rank]
        Q = own.copy()
        R = tsqr(group, Q)
        assert np.abs(group.sum(Q.T @ Q) - np.eye(k)).max() < 1e-12
        assert (np.linalg.norm(Q @ R - own, axis=0) < 1e-13 * np.linalg.norm(whole, axis=0)).all()
        assert all(np.array_equal(R, other) for other in group.gather_everywhere(R))
        if trial % 13 < 4:
            serial = np.linalg.qr(whole, mode="r")
            np.testing.assert_allclose(np.diagonal(R), np.abs(np.diagonal(serial)), rtol=1e-9)


def tsqr_traffic(group):
    k, levels = 6, int(np.ceil(np.log2(group.size)))
    for rows in (10, 10_000):
        take_traffic()
        tsqr(group, np.random.default_rng(group.rank).normal(size=(rows, k)))
        traffic = take_traffic()
        assert set(traffic) <= {"tsqr_messages", "tsqr_bytes"}
        sent = group.gather_everywhere((traffic["tsqr_messages"], traffic["tsqr_bytes"]))
        assert max(messages for messages, _ in sent) == levels  # so 2 log2 P rounds, up and down
        assert np.sum(sent, axis=0).tolist() == [
            2 * (group.size - 1),
            24 * k * k * (group.size - 1),
        ]


def halo(group):
    for lines, width, periodic in [
        (9, 1, True),
        (9, 2, False),
        (2, 1, True),
        (3, 2, True),
        (1, 2, False),
    ]:
        whole = np.arange(1.0, lines * 6 + 1).reshape(lines, 2, 3)
        padded = np.pad(whole, [(width, width), (0, 0), (0, 0)], "wrap" if periodic else "constant")
        halo = sparsefr.Halo(group.comm, lines, width=width, periodic=periodic)
        own = whole[halo.start : halo.stop]
        np.testing.assert_array_equal(halo.pad(own), padded[halo.start : halo.stop + 2 * width])
        take_traffic()
        first, second = halo.exchange(own, -own[:, 0])
        np.testing.assert_array_equal(first[:, 0], -second)
        assert take_traffic()["halo_messages"] <= 2 * width


def blocks_live_in_petsc(group):
    from petsc4py import PETSc

    block = owner = group.block(group.rank + 1, 3)
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    assert "petsc4py" in type(owner).__module__
    vector = sparsefr.petsc_vector(block, group.comm)
    vector.set(2.0)
    assert isinstance(vector, PETSc.Vec)
    assert vector.getBlockSize() == 3
    assert (block == 2).all()
    assert vector.sum() == 3 * group.size * (group.size + 1)


def faults_raise_everywhere(group):
    from faulty import faulty_plate

    for fault, kind, words in [
        ("nan", sparsefr.RunError, r"rank 1, apply_jacobian returned NaN .* at step \d+"),
        ("shape", sparsefr.UsageError, "rank 1, apply_jacobian returned shape"),
        ("weights", sparsefr.UsageError, "weights must all be positive"),
    ]:
        with pytest.raises(kind, match=words):
            sparsefr.linear_response(faulty_plate(fault, group.comm), segments=20)


def a_wrong_shape_in_one_ranks_rhs_is_named_by_check(group):
    class Short(VanDerPol):
        comm = group.comm

        def rhs(self, x):
            return super().rhs(x)[group.rank :]

    report = sparsefr.check(Short())
    assert report.failed == ["rhs"]
    assert "On rank 1, rhs returned shape" in repr(report)


def mpi_starts_without_threads(group):
    from mpi4py import MPI

    assert MPI.Query_thread() <= MPI.THREAD_FUNNELED


def the_memory_guard_counts_other_groups(group):
    from sparsefr.parallel.memory import usable_bytes
    from sparsefr.parallel.opening import open_team

    numbers = 0.7 * usable_bytes() / 8
    with open_team(None, 1) as team:
        team.group.require_room(numbers, "They", "")
    with pytest.raises(sparsefr.RunError, match="GB of memory"), open_team(None, 2) as team:
        team.group.require_room(numbers, "They", "")


def only_rank_0_gets_every_series(group):
    from sparsefr.systems.solenoid import Solenoid

    result = sparsefr.linear_response(Solenoid(dim=3), segments=40, ensemble=2)
    assert len(result.series) == 2 - group.rank


def same_result_everywhere(group):
    from sparsefr.systems.plate import Plate

    result = sparsefr.linear_response(Plate(n=5, rotors=2, comm=group.comm), segments=40)
    assert all(other == result.to_dict() for other in group.gather_everywhere(result.to_dict()))


def one_rank_fails_in_differences(group):
    class Shared(sparsefr.System):
        objectives, calls = ("J",), 0

        def __init__(self, comm, failing):
            self.comm, self.failing, self.parameters = comm, failing, {"a": 1.0}

        def initial_state(self, rng):
            return np.ones(1)

        def fail(self, when):
            if (when, group.rank, self.calls) == (self.failing, 1, 5000):
                raise OSError("a disk was full")

        def step(self, x):
            self.calls += 1
            self.fail("before its messages")
            total = self.comm.allreduce(x[0]) if self.comm else x[0]
            self.fail("after its messages")
            return x / 4 + total / (4 * (self.comm.size if self.comm else 1)) + self.parameters["a"]

        def observe(self, x):
            return x / (self.comm.size if self.comm else 1)

    for comm, failing in [
        (group.comm.Dup(), "before its messages"),
        (group.comm.Dup(), "after its messages"),
        (None, "before its messages"),  # each rank has orbits of its own
    ]:
        result = sparsefr.linear_response(
            Shared(comm, failing), method="differences", steps=20_000, ensemble=1 if comm else 2
        )
        assert result.verdict == "reliable"
        assert result.derivative["J", "a"].value == pytest.approx(2, rel=1e-4)
        assert "OSError" in result.warnings[0]


def driven_systems(group):
    from test_time import W, assert_tidal, by_step

    system = sparsefr.adapters.from_equations(
        lambda f, p: {"y": 0.45 * (f["y"][1] + f["y"][-1]) + 0.1 * p["A"] * np.cos(W * f["t"])},
        {"y": np.zeros(7)},
        {"A": 1.0},
        {"y2": lambda f: f["y"] ** 2, "yc": lambda f: f["y"] * np.cos(W * f["t"])},
        comm=group.comm,
    )
    for settings in ({}, {"mode": "adjoint"}):
        assert_tidal(sparsefr.linear_response(system, segments=200, **settings))
    differences = {"method": "differences", "steps": 30_000}
    assert_tidal(sparsefr.linear_response(system, **differences))
    assert_tidal(sparsefr.linear_response(by_step(None), ensemble=group.size, **differences))


def model_objects(group):
    from test_models import BY_F, Pond

    def own(folder):
        (folder := folder / str(group.rank)).mkdir(exist_ok=True)
        return folder

    for comm, place in ((None, lambda folder: folder), (group.comm, own)):
        system = sparsefr.adapters.from_model(
            Pond,
            Pond.advance,
            {"F": 1.0, "s": 0.0},
            {"y2": lambda pond, ranks=comm.size if comm else 1: pond.y**2 / ranks},
            comm=comm,
            save=lambda pond, folder, place=place: pond.save(place(folder)),
            restore=lambda folder, p, place=place: Pond.restore(place(folder), p),
        )
        run = partial(sparsefr.linear_response, system, parameters="F", steps=30_000, spinup=300)
        with TemporaryDirectory() as out:
            job = {"out": group.broadcast(out), "ensemble": 1 if comm else group.size}
            result, stops = resumed_until_done(run, **job)
            group.comm.Barrier()
        assert (result.verdict, stops > 5) == ("reliable", True)
        assert_matches(result.derivative["y2", "F"], (BY_F, 0), 1e-2)


def solves_on_a_split_grid(group):
    """`tangle` has one solve by PETSc, and one by transforms. The rods are singular."""
    from test_constraints import solved, tangle

    def conducting(medium, comm):
        def constraint(z, T, f):
            flux = (f["c"] + f["c"][1]) * (z[1] - z)
            return flux - flux[-1] + T

        c = 1 + np.arange(9) % 4
        return solved(constraint, data={"c": c}, boundaries=medium, comm=comm)

    def there_and_back(system, blocks):
        x, e, v, eps, nu = (np.ascontiguousarray(block) for block in blocks)
        count, name = len(system.objectives), next(iter(system.parameters))
        reversal = Reversal(
            x, e, eps, nu[:, :count].copy(), 2, True, 0, {name: np.zeros((1, count))}
        )
        system.reverse_segment(reversal)
        sums = np.zeros((2, count)), np.zeros((count, 1))
        segment = sparsefr.Segment(x, e, v, e[None] / 2, (name,), np.ones((2, 1)), *sums)
        system.advance_segment(segment)
        return [x, e, v, segment.r[0], eps, reversal.nu], [*sums, reversal.gradient[name]]

    for make in (tangle, partial(conducting, "periodic"), partial(conducting, {"slope": 0})):
        whole, part = make(comm=None), make(comm=group.comm)
        m, own = whole.segment_hints.rows, part.segment_hints.rows
        first = sum(group.gather_everywhere(own)[: group.rank])
        rows = first + np.arange(own) if part.row_numbers is None else part.row_numbers
        rng = np.random.default_rng(0)
        blocks = [rng.normal(size=(m, *more)) / 4 for more in ([], [2], [1], [2], [8])]
        found, shares = there_and_back(part, [block[rows] for block in blocks])
        expected, sums = there_and_back(whole, blocks)
        for a, b in zip(found, expected, strict=True):
            np.testing.assert_allclose(a, b[rows], atol=1e-11)
        for a, b in zip(shares, sums, strict=True):
            assert np.abs(b).max() > 1e-3
            np.testing.assert_allclose(group.sum(a), b, atol=1e-11)


def wholes_are_refused(group):
    comm, adapters = group.comm, sparsefr.adapters

    class Model:
        def __init__(self, p):
            self.a, self.x = p["a"], np.zeros(3)

        def advance(self):
            self.x = (self.x + self.a) / 2

    def systems(objective):
        given = {"comm": comm, "jacobian": lambda x, p: np.eye(3) / 2}
        step, p = lambda x, p: (x + p["a"]) / 2, {"a": 1.0}
        yield adapters.from_callbacks(step, np.zeros(3), p, {"x": objective}, **given)
        yield adapters.from_model(
            Model, Model.advance, p, {"x": lambda m: objective(m.x)}, comm=comm
        )

    for system in systems(lambda x: comm.allreduce(x.sum())):
        with pytest.raises(sparsefr.UsageError, match="Every rank returns the same number"):
            sparsefr.linear_response(system)
    for system in systems(np.sum):
        result = sparsefr.linear_response(system, method="differences", steps=5000)
        assert result.derivative["x", "a"].value == pytest.approx(3 * group.size, 1e-4)


def channels_on_a_split_grid(group):
    from test_channels import INLET, OUTLET, block, dense_flow_rate, slopes, stokes

    found = slopes(stokes((8, 6), fluid=block(), flow_rate=True, comm=group.comm), segments=40)
    assert found["G"] == pytest.approx(1 / dense_flow_rate(block()), rel=1e-5)
    ends = {"low": INLET, "high": OUTLET}
    assert slopes(stokes((8, 6), ends, block(), comm=group.comm), segments=40)[
        "Q"
    ] == pytest.approx(1)


if __name__ == "__main__":
    with open_group(sparsefr.ensemble_comm(1)) as world:
        for name in sys.argv[1:]:
            globals()[name](world)
