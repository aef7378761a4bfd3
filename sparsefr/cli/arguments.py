"""The command line's flags and help. Imports nothing heavy, so that --help is instant."""

import argparse
from contextlib import suppress
from fractions import Fraction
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
    "check": "mpiexec -n 2 sparsefr check my_solver.py:Channel --set n=16",
    "lyapunov": "sparsefr lyapunov kuramoto --count 20",
    "sweep": "mpiexec -n 4 sparsefr sweep lorenz63 --wrt rho --range 26 30 --plot rho.png",
    "merge": "sparsefr merge runs/seed-*",
    "report": "sparsefr report runs/a",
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


def _whole(text: str) -> int:
    """Long runs are more easily written as 1e6."""
    with suppress(ValueError, ZeroDivisionError):
        if (number := Fraction(text)).denominator == 1:
            return int(number)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _options(name: str, summary: str) -> dict[str, Any]:
    examples = "".join(f"  {line}\n" for line in _EXAMPLES[name].splitlines())
    return {
        "description": summary,
        "epilog": f"examples:\n{examples}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # a later flag must not change what a script's prefix means
    }


def build_parser() -> argparse.ArgumentParser:
    summary = "How the long-time averages of a chaotic system change with its parameters."
    parser = _Parser(prog="sparsefr", **_options("", summary))
    parser.add_argument("--version", action="version", version=f"sparsefr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, takes_system: bool = True) -> Any:
        sub = commands.add_parser(name, help=summary, **_options(name, summary))
        sub.set_defaults(json=False)
        add = sub.add_argument
        if takes_system:
            add(
                "system",
                metavar="SYSTEM",
                help="a built-in name, file.py:name, module:name, or an OpenFOAM case",
            )
            add(
                "--set",
                nargs="+",
                action="extend",
                default=[],
                metavar="NAME=VALUE",
                help="a keyword argument of the system",
            )
            add(
                "--seed",
                type=_whole,
                default=0,
                metavar="S",
                help="of the initial state and tangents (default: 0)",
            )
            _add_case(sub.add_argument_group("for an OpenFOAM case").add_argument)
        if name != "report":
            add("--json", action="store_true", help="print strict JSON, alone on standard output")
        return add

    add = command("run", "compute derivatives, with error bars and a verdict")
    add(
        "--wrt",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="parameters to differentiate by (default: all)",
    )
    _add_method(add, "auto")
    add(
        "--steps",
        type=_whole,
        metavar="STEPS",
        help="what differences spend over all orbits, unless --tolerance is met first "
        "(default: by the cost)",
    )
    add(
        "--range",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=H",
        help="the furthest that differences may move a parameter (default: from the data)",
    )
    _add_orbit(add)
    add("--initial-state", metavar="FILE", help=".npy, text, or a finished run's folder")
    add(
        "--ensemble",
        type=_whole,
        default=1,
        metavar="K",
        help="split the ranks into K groups, and pool their orbits",
    )
    _add_queue(add)
    add("--store-orbit", action="store_true", help="for a solver that is not bitwise repeatable")

    command("check", "test a system's operators against its step")

    add = command("lyapunov", "compute Lyapunov exponents and the Kaplan-Yorke dimension")
    add("--count", type=_whole, metavar="K", help="exponents (default: enough for the dimension)")
    add(
        "--vectors",
        action="store_true",
        help="also find covariant vectors, and the angles between them",
    )
    add("--plot", metavar="FILE", help="draw the exponents and any angles, as .png, .svg or .pdf")
    _add_orbit(add)
    _add_queue(add)

    add = command("sweep", "check a derivative against averages over a range of a parameter")
    add("--wrt", required=True, metavar="NAME", help="the parameter to vary")
    add(
        "--range",
        required=True,
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="its first and last value",
    )
    add("--points", type=_whole, default=11, metavar="N", help="values in the range (default: 11)")
    add(
        "--steps",
        type=_whole,
        metavar="STEPS",
        help="averaged at each value (default: by the cost)",
    )
    add(
        "--tangents",
        type=_whole,
        default=3,
        metavar="N",
        help="values at which to compute the derivative too (default: 3)",
    )
    add(
        "--groups",
        type=_whole,
        metavar="K",
        help="groups of ranks that share the values (default: 1, or all for a serial system)",
    )
    add("--plot", metavar="FILE", help="draw the sweep, as .png, .svg or .pdf")
    _add_method(add, "covariance")
    _add_orbit(add)
    _add_queue(add)

    add = command("merge", "pool finished runs that differ in their seed", takes_system=False)
    add("folders", nargs="+", metavar="DIR")
    add("--window", type=_whole, metavar="W", help="in steps (default: as in the runs)")

    add = command("report", "write one HTML page from a run folder", takes_system=False)
    add("folder", metavar="DIR")
    add("--output", "-o", metavar="FILE", help="(default: DIR/report.html)")

    command("systems", "list the built-in systems", takes_system=False)
    return parser


def _add_case(add: Any) -> None:
    for flag, example in (
        ("--parameter", "nu=constant/transportProperties/nu"),
        ("--objective", "Cd=forces/Cd"),
    ):
        add(
            flag,
            action="append",
            default=[],
            metavar="NAME=PATH",
            help=f"such as {example}; one or more",
        )
    add("--solver", metavar="PROGRAM", help="(default: the application in controlDict)")
    add(
        "--solver-ranks", type=_whole, metavar="N", help="MPI ranks for each run of it (default: 1)"
    )
    add("--launcher", metavar="COMMAND", help="what starts those (default: mpirun -np N)")
    add(
        "--solver-timeout",
        type=float,
        metavar="SECONDS",
        help="how long the solver may go without a step (default: a day)",
    )
    add(
        "--workers",
        type=_whole,
        metavar="N",
        help="runs side by side (default: as the cores allow)",
    )


def _add_method(add: Any, default: str) -> None:
    add(
        "--method",
        default=default,
        metavar="M",
        help=f"auto, differences, covariance, fast-response or shadowing (default: {default})",
    )
    add("--mode", metavar="D", help="tangent or adjoint (default: the cheaper that the system has)")
    add(
        "--tolerance",
        type=float,
        metavar="SHARE",
        help="run until every error is below this share of its derivative",
    )
    add("--unstable-dim", type=_whole, metavar="U", help="unstable directions (default: measured)")
    add(
        "--no-damping",
        dest="damping",
        action="store_false",
        help="never damp the shadowing direction, even where it has spikes",
    )
    add("--window", type=_whole, metavar="W", help="in steps (default: from the data)")


def _add_orbit(add: Any) -> None:
    add(
        "--segments",
        type=_whole,
        metavar="A",
        help="the orbit's length (default: from the data, at least 200)",
    )
    add(
        "--segment-steps",
        type=_whole,
        metavar="N",
        help="steps between QRs (default: from the data)",
    )
    add(
        "--spinup",
        type=_whole,
        metavar="STEPS",
        help="steps before the orbit (default: from the data)",
    )


def _add_queue(add: Any) -> None:
    add("--out", metavar="DIR", help="a run folder; the same command resumes it")
    add("--checkpoint-every", type=float, default=300.0, metavar="SECONDS", help="(default: 300)")
    add("--walltime", metavar="HH:MM:SS", help="checkpoint and exit 75 by this time")
