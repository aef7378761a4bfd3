"""`merge`: pooling finished runs of one system."""

from collections.abc import Iterable
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsefr.errors import UsageError
from sparsefr.estimators.adjoint import gradients
from sparsefr.estimators.answer import answer, note_precision
from sparsefr.estimators.guided.pooling import pooled_guided
from sparsefr.estimators.result import Result
from sparsefr.identity import signatures
from sparsefr.job.results import description_of, gradient_table, load
from sparsefr.migration.documents import comparable
from sparsefr.storage import files
from sparsefr.storage.folder import SIGNATURE, Description, differences, other_keywords


class _Run(NamedTuple):
    path: Path
    description: Description
    signature: signatures.Signature | None
    result: Result


def merge(folders: Iterable[str | PathLike[str]], *, window: int | None = None) -> Result:
    """Pool finished runs of one system on different seeds, such as those of a job array."""
    given = [folders] if isinstance(folders, str | PathLike) else [*folders]
    if not all(isinstance(folder, str | PathLike) for folder in given):
        raise UsageError("merge takes run folders, and not results. Give each run one, with out=.")
    paths = [*map(Path, given)]
    if not paths:
        raise UsageError("There is nothing to merge. Name the run folders.")
    # In the order of their seeds, so that the order of the arguments changes nothing.
    runs = sorted(map(_read, paths), key=lambda run: run.description["request"]["seed"])
    for one, other in pairwise(runs):
        _require_alike(one, other, window)
    # A folder may lack its signature or its keywords, and so be like any other.
    for known in (
        [r for r in runs if r.signature],
        [r for r in runs if "keywords" in r.description],
    ):
        for one, other in pairwise(known if len(known) < len(runs) else ()):
            _require_alike(one, other, window)
    if runs[0].result.about.guided:
        return pooled_guided([run.result for run in runs])
    series = [series for run in runs for series in run.result.series]
    averages = [record for run in runs for record in run.result.averages]
    first = runs[0].result.about.differences
    result = answer(series, averages, window, first.reasons if first else ())
    if all(run.result.about.norms for run in runs):
        result = _with_gradients(result, runs)
    note_precision(result)
    return result


def _with_gradients(result: Result, runs: list[_Run]) -> Result:
    shares = gradients.shares_of(run.result.series for run in runs)
    pooled = gradients.pooled([gradient_table(run.path) for run in runs], shares, np.asarray)
    tables = gradients.whole_tables(result, pooled)
    norms = {n: np.linalg.norm(t.reshape(-1, *t.shape[-3:]), axis=0) for n, t in tables.items()}
    result = gradients.with_norms(result, norms)
    for name, table in tables.items():
        gradients.fill_in(result, name, table)
    return result


def _read(path: Path) -> _Run:
    description = description_of(path)
    if description["command"] != "run":
        raise UsageError(
            f"{path} is from `sparsefr {description['command']}`, and cannot be merged."
        )
    try:
        signature = files.read_json(path / SIGNATURE)
    except files.DAMAGE:
        signature = None
    return _Run(path, description, signature, load(path))


def _require_alike(one: _Run, other: _Run, window: int | None) -> None:
    def shared(run: _Run, beside: _Run) -> dict[str, Any]:
        series, request = run.result.series, run.description["request"]
        return {
            **comparable(run.description, beside.description)["system"],
            "wrt": request["wrt"],
            "directions": request.get("directions"),
            "method": series[0].about.method if series else run.result.about.method,
            "mode": series[0].about.mode if series else None,
            "window": series[0].about.window if series and window is None else None,
        }

    changes = differences(shared(one, other), shared(other, one))
    changes = changes or other_keywords(one.description, other.description)
    if not changes and one.signature and other.signature:
        name = signatures.changed_along_trail(one.signature, other.signature)
        changes = [f"they are different systems, whose {name} gives other numbers"] if name else []
    if changes:
        raise UsageError(
            f"{one.path} (there) cannot be merged with {other.path} (here): {'; '.join(changes)}. "
            "Merge only runs that differ in their seed and length."
        )
    if (seed := one.description["request"]["seed"]) == other.description["request"]["seed"]:
        raise UsageError(
            f"{one.path} and {other.path} share seed {seed}, so they are not independent and "
            "would shrink the error bar falsely. Give each run its own --seed."
        )
