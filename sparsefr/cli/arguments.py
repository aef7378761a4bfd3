"""The command line's flags and help. Imports nothing heavy, so that --help is instant."""

import argparse
import re
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, NoReturn

from sparsefr.errors import UsageError, unknown
from sparsefr.version import __version__

_EXAMPLES = {
    "": """\
sparsefr run solenoid                        the paper's example, with automatic settings
sparsefr check my_solver.py:Channel          test your operators first
mpiexec -n 4 sparsefr run plate --set n=256  a distributed run
sparsefr run --help                          more on one command""",
    "run": """\
sparsefr run lorenz63 --wrt sigma --json
sparsefr run my_case --parameter nu=constant/transportProperties/nu --objective Cd=forces/Cd
mpiexec -n 2 sparsefr run plate --set n=1024 --set rotors=32 --segments 30 --segment-steps 10
mpiexec -n 64 sparsefr run my_solver.py:Channel --ensemble 4 --out runs/a --walltime 11:50:00

exit status: 0 done, 1 failed, 2 bad usage, 75 stopped early with a checkpoint""",
    "plan": "sparsefr plan my_solver.py:Channel --tolerance 0.05 --walltime 5m --out runs/drag",
    "check": "mpiexec -n 2 sparsefr check my_solver.py:Channel --set n=16",
    "lyapunov": "sparsefr lyapunov kuramoto --count 20",
    "sweep": "mpiexec -n 4 sparsefr sweep lorenz63 --wrt rho --range 26 30 --plot rho.png",
    "scale": """\
sparsefr scale my_solver.py:Channel --ranks 1 2 4 8 --launcher srun
sparsefr scale plate --set n=1024 --weak n --ranks 1 4 16""",
    "merge": "sparsefr merge runs/seed-*",
    "report": "sparsefr report runs/a",
    "export": "sparsefr export runs/a\nsparsefr export runs/fem --mesh mesh.msh",
    "status": "sparsefr status runs/a",
    "systems": "sparsefr systems",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, rest = super().parse_known_args(args, namespace)
        if rest and rest[0].startswith("--"):
            flags = [flag for flag in self._option_string_actions if flag.startswith("--")]
            raise unknown("flag", rest[0].partition("=")[0], flags)
        return parsed, rest

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            raise unknown(action.dest, value, action.choices)


def exact(text: str) -> Fraction:
    """A number such as 1e6 or 8/3. One beyond a float's range is refused before it is expanded."""
    if len(text) > 400 or re.search(r"[eE][+-]?[0_]*[1-9](_?\d){3}", text):
        raise ValueError(text)
    float(number := Fraction(text))  # raises OverflowError
    return number


def _whole(text: str) -> int:
    """Long runs are more easily written as 1e6."""
    with suppress(ValueError, ArithmeticError):
        if (number := exact(text)).denominator == 1:
            return int(number)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of a sensible size")


def _options(name: str, summary: str) -> dict[str, Any]:
    examples = "".join(f"  {line}\n" for line in _EXAMPLES[name].splitlines())
    return {
        "description": summary,
        "epilog": f"examples:\n{examples}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # a later flag must not change what a script's prefix means
    }


class _Flags:
    """Short ways to add the usual kinds of flag to a parser, or to a group in one."""

    def __init__(self, parser: Any) -> None:
        self.parser, self.add = parser, parser.add_argument

    def value(self, flag: str, name: str, text: str, kind: Any = str, **more: Any) -> None:
        self.add(flag, type=kind, metavar=name, help=text, **more)

    def whole(self, flag: str, name: str, text: str, default: int | None = None) -> None:
        text += "" if default is None else f" (default: {default})"
        self.value(flag, name, text, _whole, default=default)

    def several(self, flag: str, name: str, text: str, **more: Any) -> None:
        self.value(flag, name, text, nargs="+", action="extend", **more)

    def switch(self, flag: str, text: str) -> None:
        self.add(flag, action="store_true", help=text)


def build_parser() -> argparse.ArgumentParser:
    summary = "How the long-time averages of a chaotic system change with its parameters."
    parser = _Parser(prog="sparsefr", **_options("", summary))
    parser.add_argument("--version", action="version", version=f"sparsefr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *groups: Callable[[_Flags], None]) -> _Flags:
        flags = _Flags(commands.add_parser(name, help=summary, **_options(name, summary)))
        flags.parser.set_defaults(json=False)
        for add_group in groups:
            add_group(flags)
        return flags

    runs = (_system, _json, _orbit, _queue)
    command("run", "compute derivatives, with error bars and a verdict", *runs, _question)
    command("plan", "foresee the method and the cost of a run, from a pilot", *runs, _question)
    command("check", "test a system's operators against its step", _system, _json)

    flags = command("lyapunov", "compute Lyapunov exponents and the Kaplan-Yorke dimension", *runs)
    flags.whole("--count", "K", "exponents (default: enough for the dimension)")
    flags.switch("--vectors", "also find covariant vectors, and the angles between them")
    flags.value("--plot", "FILE", "draw the exponents and any angles, as .png, .svg or .pdf")

    flags = command("sweep", "check a derivative against averages over a parameter's range", *runs)
    flags.value("--wrt", "NAME", "the parameter to vary", required=True)
    ends = {"metavar": ("LOW", "HIGH"), "help": "its first and last value"}
    flags.add("--range", required=True, nargs=2, type=float, **ends)
    flags.whole("--points", "N", "values in the range", 11)
    flags.whole("--steps", "STEPS", "averaged at each value (default: by the cost)")
    flags.whole("--tangents", "N", "values at which to compute the derivative too", 3)
    groups = "groups of ranks that share the values (default: 1, or all for a serial system)"
    flags.whole("--groups", "K", groups)
    flags.value("--plot", "FILE", "draw the sweep, as .png, .svg or .pdf")
    _method(flags)

    flags = command("scale", "time a system on several numbers of ranks", _system, _json, _device)
    flags.several("--ranks", "N", "the numbers of ranks", kind=_whole, required=True)
    flags.value("--weak", "NAME", "the keyword to grow, so that each rank keeps its share")
    flags.several("--wrt", "NAME", "parameters to differentiate by (default: all)")
    methods = ("differences", "covariance", "fast-response", "shadowing")
    flags.add("--method", choices=methods, default=methods[0], help="(default: differences)")
    flags.value("--mode", "D", "tangent or adjoint")
    flags.whole("--steps", "STEPS", "of differences (default: for about ten seconds)")
    flags.whole("--unstable-dim", "U", "unstable directions (default: measured)")
    flags.whole("--segments", "A", "of a fast response", 10)
    flags.whole("--segment-steps", "N", "steps in each", 10)
    output = "writes NAME.csv and NAME.png (default: scaling)"
    flags.value("--output", "NAME", output, Path, default=Path("scaling"))

    flags = command("merge", "pool finished runs that differ in their seed", _json)
    flags.add("folders", nargs="+", metavar="DIR")
    flags.whole("--window", "W", "in steps (default: as in the runs)")

    command("status", "show a run's progress, and its estimate so far", _folder, _json)
    flags = command("report", "write one HTML page from a run folder", _folder, _mesh)
    flags.add("--output", "-o", type=Path, metavar="FILE", help="(default: DIR/report.html)")
    summary = "write a run's derivatives as CSV, and its fields as NetCDF"
    flags = command("export", summary, _folder, _mesh)
    flags.add("--output", "-o", type=Path, metavar="FOLDER", help="(default: DIR)")
    command("systems", "list the built-in systems", _json)
    return parser


def _json(flags: _Flags) -> None:
    flags.switch("--json", "print strict JSON, alone on standard output")


def _folder(flags: _Flags) -> None:
    flags.value("folder", "DIR", "a run folder", Path)


def _mesh(flags: _Flags) -> None:
    flags.value("--mesh", "FILE", "to put the fields on; any file that meshio reads", Path)


def _system(flags: _Flags) -> None:
    flags.value(
        "system", "SYSTEM", "a built-in name, file.py:name, module:name, or an OpenFOAM case"
    )
    flags.several("--set", "NAME=VALUE", "a keyword argument of the system", default=[])
    flags.whole("--seed", "S", "of the initial state and tangents", 0)
    case = _Flags(flags.parser.add_argument_group("for an OpenFOAM case"))
    for flag, example in (
        ("--parameter", "nu=constant/transportProperties/nu"),
        ("--objective", "Cd=forces/Cd"),
    ):
        case.value(
            flag, "NAME=PATH", f"such as {example}; one or more", action="append", default=[]
        )
    case.value("--solver", "PROGRAM", "(default: the application in controlDict)")
    case.whole("--solver-ranks", "N", "MPI ranks for each run of it (default: 1)")
    case.value(
        "--launcher", "COMMAND", "what starts those (default: mpirun -np N); for scale, any ranks"
    )
    patience = "how long the solver may go without a step (default: a day)"
    case.value("--solver-timeout", "SECONDS", patience, float)
    case.whole("--workers", "N", "runs side by side (default: as the cores allow)")


def _question(flags: _Flags) -> None:
    flags.several("--wrt", "NAME", "parameters to differentiate by (default: all)")
    _method(flags)
    steps = "what differences spend over all orbits, unless --tolerance is met first"
    flags.whole("--steps", "STEPS", f"{steps} (default: by the cost)")
    furthest = "the furthest that differences may move a parameter (default: from the data)"
    flags.several("--range", "NAME=H", furthest, default=[])
    rows = "a .npy file with a row for each direction in that array to differentiate along"
    flags.several("--directions", "NAME=FILE", rows, default=[])
    flags.value("--initial-state", "FILE", ".npy, text, or a finished run's folder")
    flags.whole("--ensemble", "K", "split the ranks into K groups, and pool their orbits", 1)
    flags.switch("--store-orbit", "for a solver that is not bitwise repeatable")


def _method(flags: _Flags) -> None:
    methods = "auto, differences, guided, covariance, fast-response or shadowing (default: auto)"
    flags.value("--method", "M", methods, default="auto")
    flags.value("--mode", "D", "tangent or adjoint (default: the cheaper that the system has)")
    goal = "run until every error is below this share of its derivative"
    flags.value("--tolerance", "SHARE", goal, float)
    flags.whole("--unstable-dim", "U", "unstable directions (default: measured)")
    never = "never damp the shadowing direction, even where it has spikes"
    flags.add("--no-damping", dest="damping", action="store_false", help=never)
    flags.whole("--window", "W", "in steps (default: from the data)")


def _orbit(flags: _Flags) -> None:
    flags.whole("--segments", "A", "the orbit's length (default: from the data, at least 200)")
    flags.whole("--segment-steps", "N", "steps between QRs (default: from the data)")
    flags.whole("--spinup", "STEPS", "steps before the orbit (default: from the data)")


def _device(flags: _Flags) -> None:
    flags.value("--device", "NAME", "auto, cpu, gpu or jax (default: auto)", str, default="auto")


def _queue(flags: _Flags) -> None:
    _device(flags)
    flags.value("--out", "DIR", "a run folder; the same command resumes it")
    flags.value("--checkpoint-every", "SECONDS", "(default: 300)", float, default=300.0)
    flags.value(
        "--walltime", "TIME", "checkpoint and exit 75 by this time: HH:MM:SS, 90m or seconds"
    )
