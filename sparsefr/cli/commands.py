"""What each command does."""

import inspect
import json
import sys
import time
from argparse import Namespace
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import numpy as np

import sparsefr
from sparsefr.cli.arguments import exact
from sparsefr.cli.loading import build, factory_for, installed_systems, keywords_of
from sparsefr.cli.scaling import scale
from sparsefr.errors import UsageError, printable, whole_number
from sparsefr.estimators.result import Result
from sparsefr.job.question import SERIAL_COPY, skips_tangents
from sparsefr.job.results import description_of
from sparsefr.job.stopping import parse_walltime
from sparsefr.parallel.launch import ensemble_comm, launched_world, this_rank_alone
from sparsefr.parallel.opening import open_group
from sparsefr.parallel.signals import catching_signals
from sparsefr.parallel.timing import job_start
from sparsefr.presenting.status import status_of
from sparsefr.statistics.text import result_text, text_table
from sparsefr.stepping.markers import named
from sparsefr.stepping.system import System
from sparsefr.storage.files import drafting
from sparsefr.storage.folder import final_fields

_WHOLE_ORBITS = ("gpu", "jax")  # the devices on which ranks do not split a grid
_ORBIT = ("segments", "segment_steps", "spinup", "seed")
_METHOD = ("method", "mode", "tolerance", "damping", "unstable_dim", "window")


def execute(arguments: Namespace, output: TextIO) -> int:
    with ExitStack() as stack:
        if getattr(arguments, "out", None):
            stack.enter_context(catching_signals())
        world = launched_world()
        group = stack.enter_context(open_group(world))
        answer: Any = None
        if arguments.command == "scale":
            answer = scale(arguments)
        elif hasattr(arguments, "system"):
            answer = _ON_SYSTEMS[arguments.command](arguments, group.size)
        else:
            with group.agreed():
                if group.rank == 0:
                    answer = _ON_FILES[arguments.command](arguments)
        if group.rank == 0:
            _show(answer, arguments.json, output)
    return 0 if getattr(answer, "ok", True) and not _is_empty(answer) else 1


def _is_empty(answer: Any) -> bool:
    """Whether a run has measured no derivative at all."""
    estimates = answer.derivative.values() if isinstance(answer, Result) else ()
    are_nan = [np.isnan(each.value).all() and np.size(each.value) for each in estimates]
    return bool(estimates) and all(are_nan)


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(printable(f"Warning: {warning}"), file=sys.stderr, flush=True)


def _show(answer: Any, as_json: bool, output: TextIO) -> None:
    if isinstance(answer, Result):
        _warn(answer.warnings)
    if as_json:
        text = json.dumps(answer if isinstance(answer, dict) else answer.to_dict(), allow_nan=False)
    elif isinstance(answer, Result):
        text = result_text(answer.to_dict(brief=True), answer.about, with_warnings=False)
    else:
        text = str(answer)
    print(printable(text), file=output, flush=True)


def _pick(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def _system(arguments: Namespace, ranks: int, groups: int = 1) -> System:
    """The system, on its share of the ranks. It must really span that share."""
    comm = launched_world()
    if comm is not None and groups != 1:
        comm = ensemble_comm(groups)
    factory = factory_for(arguments)
    name = Path(arguments.system).name or Path.cwd().name
    system = named(build(factory, arguments.set, comm), name)
    if comm is not None and "comm" in keywords_of(factory):
        in_series = partial(build, factory, arguments.set)
        setattr(system, SERIAL_COPY, lambda: named(in_series(this_rank_alone()), name))
    share, spanned = (1 if c is None else c.size for c in (comm, system.comm))
    is_run = arguments.command in ("run", "plan") and groups == 1 and system.comm is None
    is_spread = is_run and skips_tangents(system, arguments.method, arguments.mode)
    if spanned < share and not is_spread:
        cure = {
            **dict.fromkeys(("run", "plan"), f", or pool {ranks} orbits with --ensemble {ranks}"),
            "sweep": f", or give --groups {ranks}",
        }
        raise UsageError(
            f"{arguments.system} is not distributed, so {share} ranks would compute {share} copies "
            f"of one answer. Run it without mpiexec{cure.get(arguments.command, '')}."
        )
    if spanned > share:
        raise UsageError(
            f"{arguments.system} spans {spanned} ranks, and its group has {share}. Let it take a "
            "`comm` argument, and use that in place of COMM_WORLD."
        )
    return system


def _queueing(arguments: Namespace) -> dict[str, Any]:
    """Call this last: the wall time that is left counts from now."""
    walltime = None
    if arguments.walltime is not None:
        spent = time.perf_counter() - job_start()  # the queue's clock also counts the set-up
        walltime = max(parse_walltime(arguments.walltime) - spent, 0.0)
    return {
        "walltime": walltime,
        "progress": True,
        **_pick(arguments, "out", "checkpoint_every", "device"),
    }


def _run(arguments: Namespace, ranks: int) -> Any:
    groups = arguments.ensemble
    if groups == 1 and arguments.device in _WHOLE_ORBITS:
        groups = ranks
    system = _system(arguments, ranks, groups)
    if groups == 1 and system.comm is None:
        groups = ranks  # they share the orbits of differences
    tool: Any = sparsefr.plan if arguments.command == "plan" else sparsefr.linear_response
    return tool(
        system,
        arguments.wrt,
        ensemble=groups,
        ranges=dict(map(_range, arguments.range)),
        directions=dict(map(_directions, arguments.directions)),
        **_pick(arguments, *_ORBIT, *_METHOD, "steps", "initial_state", "store_orbit"),
        **_queueing(arguments),
    )


def _directions(text: str) -> tuple[str, Any]:
    name, _, path = text.partition("=")
    try:
        return name.strip(), np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise UsageError(
            f"--directions takes NAME=FILE, with a file from numpy.save. {text!r} gave: {error}"
        ) from None


def _range(text: str) -> tuple[str, float]:
    name, _, width = text.rpartition("=")
    with suppress(ValueError, ArithmeticError):
        if name:
            return name.strip(), float(exact(width))
    raise UsageError(f"--range takes NAME=H, such as nu=0.002, not {text!r}.")


def _check(arguments: Namespace, ranks: int) -> Any:
    return sparsefr.check(_system(arguments, ranks), seed=arguments.seed)


def _lyapunov(arguments: Namespace, ranks: int) -> Any:
    plot, system = _plot_path(arguments), _system(arguments, ranks)
    settings = _pick(arguments, *_ORBIT, "vectors")
    spectrum = sparsefr.lyapunov(system, arguments.count, **settings, **_queueing(arguments))
    return _drawn(spectrum, plot)


def _plot_path(arguments: Namespace) -> Path | None:
    plot = None if arguments.plot is None else Path(arguments.plot)
    if plot and (plot.suffix not in (".png", ".svg", ".pdf") or not plot.parent.is_dir()):
        raise UsageError(
            f"--plot takes a .png, .svg or .pdf file in an existing folder, not {plot}."
        )
    return plot


def _drawn(answer: Any, plot: Path | None) -> Any:
    world = launched_world()
    if plot and (world is None or world.rank == 0):
        from sparsefr.presenting.report import figure_of

        with drafting(plot) as draft:
            figure_of(answer).savefig(draft, format=plot.suffix[1:])
    return answer


def _sweep(arguments: Namespace, ranks: int) -> Any:
    groups, (low, high), plot = arguments.groups, arguments.range, _plot_path(arguments)
    if groups is None:
        can_split = "comm" in keywords_of(factory_for(arguments))
        groups = 1 if can_split and arguments.device not in _WHOLE_ORBITS else ranks
    sweep = sparsefr.sweep(
        _system(arguments, ranks, groups),
        arguments.wrt,
        np.linspace(low, high, whole_number("points", arguments.points, 2)),
        groups=groups,
        **_pick(arguments, *_ORBIT, *_METHOD, "steps", "tangents"),
        **_queueing(arguments),
    )
    return _drawn(sweep, plot)


def _merge(arguments: Namespace) -> Result:
    return sparsefr.merge(arguments.folders, window=arguments.window)


def _result_in(arguments: Namespace, partial: bool) -> Result:
    result = sparsefr.load(arguments.folder, partial=partial)
    if not isinstance(result, Result):
        raise UsageError(
            f"`sparsefr {arguments.command}` needs a folder from `sparsefr run`. To see the result "
            f"in {arguments.folder}, use `sparsefr status`."
        )
    return result


def _report(arguments: Namespace) -> str:
    from sparsefr.presenting.report import page

    result, folder = _result_in(arguments, partial=True), arguments.folder
    state = final_fields(folder, description_of(folder))
    text = page(result, state, _mesh(arguments, result, state))
    path = arguments.output or folder / "report.html"
    with drafting(path) as draft:
        draft.write_text(text, encoding="utf-8")
    return str(path)


def _export(arguments: Namespace) -> str:
    from sparsefr.presenting.export import export

    result, folder = _result_in(arguments, partial=False), arguments.folder
    _warn(result.warnings)
    state = final_fields(folder, description_of(folder))
    paths = export(result, state, arguments.output or folder, _mesh(arguments, result, state))
    return "\n".join(map(str, paths))


def _mesh(arguments: Namespace, result: Result, state: dict[str, Any]) -> Any:
    from sparsefr.presenting.export import fields_of
    from sparsefr.presenting.mesh import Mesh

    if arguments.mesh is None:
        return None
    _warn((mesh := Mesh.read(arguments.mesh)).left_out(fields_of(result, state)))
    return mesh


def _status(arguments: Namespace) -> Any:
    return status_of(arguments.folder)


def _systems(arguments: Namespace) -> Any:
    listing: dict[str, dict[str, Any]] = {}
    for name, entry in installed_systems().items():
        factory = entry.load()
        keywords = {n: k.default for n, k in keywords_of(factory).items() if n != "comm"}
        listing[name] = {
            "summary": (inspect.getdoc(factory) or "").partition("\n")[0],
            "keywords": {
                n: v if isinstance(v, int | float | str) else None for n, v in keywords.items()
            },
        }
    if arguments.json:
        return listing
    rows: list[list[str]] = []
    for name, facts in listing.items():
        given = facts["keywords"].items()
        defaults = (f"{n}={v:g}" if isinstance(v, float) else f"{n}={v}" for n, v in given)
        rows += [[name, facts["summary"]], ["", "--set " + " ".join(defaults)]]
    return text_table(rows)


_ON_SYSTEMS = {"run": _run, "plan": _run, "check": _check, "lyapunov": _lyapunov, "sweep": _sweep}
_ON_FILES = {
    "merge": _merge,
    "report": _report,
    "export": _export,
    "status": _status,
    "systems": _systems,
}
