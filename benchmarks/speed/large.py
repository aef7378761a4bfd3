"""A million unknowns: against memory bandwidth, on two ranks, and the growth with M and u."""

import json
import os
import subprocess
from pathlib import Path
from statistics import median

import numpy as np
from matplotlib.figure import Figure
from measuring import SPARSEFR, interleaved, row, seconds, step_cost
from ranks import conditioned_block

from sparsefr.parallel.group import Group
from sparsefr.parallel.tsqr import tsqr
from sparsefr.systems.plate import Plate

BIG = [
    "run",
    "plate",
    "--json",
    "--method=covariance",
    "--set",
    "n=1024",
    "rotors=32",
    "--segment-steps=10",
]
BLOCK_BYTES = 8 * 2**20 * 32


def copy_cost(numbers: int = BLOCK_BYTES // 8) -> float:
    source, target = np.ones(numbers), np.ones(numbers)
    return seconds(lambda: np.copyto(target, source), 15)


def plate() -> None:
    step, copy = interleaved(lambda: step_cost(Plate(1024, 32), 32, 10, 5), copy_cost)
    measured = f"{step / copy:.1f} copies ({step * 1e3:.0f} ms against {copy * 1e3:.1f} ms)"
    row("`plate`, n = 1024, 32 rotors, N = 10", "7 copies of a block", measured, step <= 7 * copy)


def memory() -> None:
    peaks = []
    for segments in (3, 30):  # as a user would run it: both parameters, and u measured
        job = subprocess.Popen(
            [*SPARSEFR, *BIG, f"--segments={segments}"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(job.pid, 0)
        assert status == 0
        peaks.append(usage.ru_maxrss * 1024)
    limit = 6 * BLOCK_BYTES + 400e6
    measured = f"{peaks[0] / 1e6:.0f} MB; {peaks[1] / 1e6:.0f} MB at 10 times the segments"
    row(
        "the same, peak memory, both parameters",
        f"{limit / 1e6:.0f} MB",
        measured,
        max(peaks) <= limit,
    )


def two_ranks() -> None:
    def jobs(launcher: list[str], copies: int) -> float:
        command = [
            *launcher,
            *SPARSEFR,
            *BIG,
            "--wrt=gamma",
            "--unstable-dim=32",
            "--spinup=10",
            "--segments=6",
        ]
        started = [
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
            for _ in range(copies)
        ]
        return max(
            json.loads(job.communicate()[0])["timing"]["seconds_per_step"] for job in started
        )

    one, split, pair = interleaved(
        lambda: jobs([], 1), lambda: jobs(["mpiexec", "-n", "2"], 1), lambda: jobs([], 2)
    )
    gain, possible = one / split, 2 * one / pair
    measured = f"{gain:.2f} times; two copies gain {possible:.2f}"
    row(
        "the same, 2 ranks",
        "1.6 times, or 90% of two copies",
        measured,
        gain >= min(1.6, 0.9 * possible),
    )


def qr() -> None:
    for log_condition in (0.5, 6, 12):
        block = conditioned_block(np.random.default_rng(0), 2**20, 32, log_condition, 6)
        Q = np.empty_like(block)

        def ours(block: np.ndarray = block, Q: np.ndarray = Q) -> float:
            Q[:] = block
            return seconds(lambda: tsqr(Group(), Q))

        own, lapack = median(ours() for _ in range(5)), seconds(lambda b=block: np.linalg.qr(b))
        loss = np.abs(Q.T @ Q - np.eye(32)).max()
        measured = f"{lapack / own:.0f} times, orthogonal to {loss:.0e}"
        row(
            f"TSQR of that block, condition {10**log_condition:.0e}",
            "10 times `np.linalg.qr`",
            measured,
            lapack >= 10 * own and loss < 1e-12,
        )


def scaling() -> None:
    sides, widths = [512, 724, 1024, 1448, 2048], [8, 16, 32, 64]
    by_size = interleaved(*(lambda n=n: step_cost(Plate(n, 8), 8, 10, 4) for n in sides))
    copies = interleaved(*(lambda n=n: copy_cost(8 * n * n) for n in sides))
    exponent, of_copy = np.polyfit(2 * np.log(sides), np.log([by_size, copies]).T, 1)[0]
    row(
        "M from 2^18 to 2^22, u = 8",
        "exponent 1.0 +- 0.1",
        f"{exponent:.2f}; a copy has {of_copy:.2f}",
        bool(abs(exponent - 1) <= 0.1),
    )
    by_width = interleaved(*(lambda u=u: step_cost(Plate(1024, u), u, 20, 3) for u in widths))
    ratios = np.divide(by_width[1:], by_width[:-1])
    row(
        "u from 8 to 64, N = 20, M = 2^20",
        "2.3 times per doubling",
        ", ".join(f"{r:.2f}" for r in ratios),
        bool(ratios.max() <= 2.3),
    )

    figure = Figure((9, 3.3), dpi=110, layout="constrained")
    panels = (
        ("M, at u = 8", np.square(sides), by_size),
        ("u, at M = 2^20", np.array(widths), by_width),
    )
    for ax, (label, x, y) in zip(figure.subplots(1, 2), panels, strict=True):
        ax.loglog(x, np.multiply(y, 1e3), "o-", base=2, label="measured")
        ax.loglog(x, 1e3 * y[2] * x / x[2], "--", base=2, color="grey", label="proportional")
        ax.set(xlabel=label, ylabel="ms a step")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.legend(frameon=False)
    figure.savefig(Path(__file__).parents[2] / "docs/figures/cost.png")
