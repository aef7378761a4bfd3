"""The entry point: parses the command line, and turns errors into messages and exit statuses."""

import gc
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from typing import TextIO

from sparsefr.cli.arguments import build_parser
from sparsefr.errors import SparsefrError, Stopped, exit_status, printable
from sparsefr.parallel.launch import launched_rank
from sparsefr.parallel.timing import starting_now

FAILED, INTERRUPTED = 1, 130


def main(argv: Sequence[str] | None = None) -> int:
    def say(message: str) -> None:
        # Whatever reaches here is raised on every rank: a lone failure aborts the job instead.
        if launched_rank() == 0:
            print(printable(message), file=sys.stderr, flush=True)

    try:
        arguments = build_parser().parse_args(argv)
        with (
            starting_now(),
            warnings.catch_warnings(),
            _own_output(arguments.json, argv is None) as output,
        ):
            with _uncollected(argv is None):
                from sparsefr.cli.commands import execute

            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
            return execute(arguments, output)
    except SparsefrError as error:
        say(f"sparsefr: {'' if isinstance(error, Stopped) else 'error: '}{error}")
        return exit_status(error)
    except KeyboardInterrupt:
        say("sparsefr: interrupted. With --out, Ctrl-C leaves a checkpoint to resume from.")
        return INTERRUPTED
    except MemoryError as error:
        say(f"sparsefr: error: out of memory ({error}). Use more nodes, or a smaller system.")
        return FAILED
    except BrokenPipeError:
        return FAILED
    except Exception:
        say(traceback.format_exc().rstrip())
        return FAILED


@contextmanager
def _uncollected(owns_process: bool) -> Iterator[None]:
    """Imports make many objects and no garbage, so keep the collector from ever going over them."""
    if owns_process:
        gc.disable()
    try:
        yield
    finally:
        if owns_process:
            gc.freeze()
            gc.enable()


@contextmanager
def _own_output(is_json: bool, owns_process: bool) -> Iterator[TextIO]:
    """Standard output. JSON stands alone on it, so whatever a solver prints goes to standard error.

    Compiled code may flush as late as the process's exit, so the descriptor is never put back.
    """
    if not is_json:
        yield sys.stdout
        return
    output = sys.stdout
    if owns_process:
        with suppress(OSError):
            output = os.fdopen(os.dup(1), "w")
            os.dup2(2, 1)
    with redirect_stdout(sys.stderr):
        yield output
