"""The verdicts and error bars of `method="auto"` on systems that it was not tuned on."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial

import numpy as np
from truths import truth
from zoo import DYSTS, Case, cases

import sparsefr

SETTINGS = {"segments": 1500, "steps": 1_000_000}


def system_of(case: Case, seed: int) -> sparsefr.System:
    if not case.noise:
        return sparsefr.adapters.from_equations(
            case.rule, case.start, {"p": case.p}, {"J": case.objective}, case.dt
        )
    normal = np.random.default_rng([seed, 9]).normal
    return sparsefr.adapters.from_step(
        lambda x, p: case.rule({"x": x}, p)["x"] + case.noise * normal(),
        [case.start["x"]],
        {"p": case.p},
        {"J": lambda x: case.objective({"x": x[0]})},
    )


def one_system(runs: int, name: str) -> tuple[list[str], list[float]]:
    """Its row of the table, and how many errors from the truth each reliable run was."""
    case = cases()[name]
    true = sparsefr.Estimate(*truth(case))
    settings = SETTINGS | {"steps": 200_000} if case.noise else SETTINGS
    results = []
    for seed in range(runs):
        with suppress(sparsefr.RunError):  # an orbit that blows up gives no answer
            results.append(sparsefr.linear_response(system_of(case, seed), seed=seed, **settings))
    reliable = [result for result in results if result.verdict == "reliable"]
    estimates = [result.derivative["J", "p"] for result in reliable]
    off = [abs(e.value - true.value) / np.hypot(e.error, true.error) for e in estimates]
    cells = [name, case.kind, str(true), f"{len(reliable)}/{runs}", "", "", "", ""]
    if reliable:
        typical = sparsefr.Estimate(*np.median([[e.value, e.error] for e in estimates], axis=0))
        by = Counter(result.settings["method"] for result in reliable).most_common(1)[0][0]
        cells[4:] = by, str(typical), f"{np.sum(np.less(off, 2))}", f"{max(off):.1f}"
    return cells, off


def table(names: list[str] | None, runs: int, workers: int | None) -> None:
    print(
        "| system | kind | true | reliable | by | a typical run | covered | worst |\n"
        + "| --- " * 8
        + "|"
    )
    names, everything, on_smooth = names or list(cases()), list[float](), list[float]()
    with ProcessPoolExecutor(workers) as pool:
        for name, (cells, off) in zip(
            names, pool.map(partial(one_system, runs), names), strict=True
        ):
            print("|", " | ".join(cells), "|", flush=True)
            everything += off
            on_smooth += [] if name in DYSTS else [len(off) / runs]  # small flows are mostly rough
    covered, far = np.mean(np.less(everything, 2)), np.mean(np.greater(everything, 4))
    print(
        f"\n{len(everything) / len(names) / runs:.1%} of the runs are reliable, and "
        f"{np.mean(on_smooth):.1%} of those on smooth systems. Of the {len(everything)} reliable "
        f"runs, {covered:.1%} are within two errors and {far:.1%} beyond four.\n"
    )
