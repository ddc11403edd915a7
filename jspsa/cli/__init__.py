"""The ``jspsa`` command: arguments and printing only."""

import argparse
import contextlib
import os
import sys
from collections.abc import Iterator, Sequence

from jspsa._version import __version__
from jspsa.cli import bench, compare, demo, ecg, study, tune
from jspsa.cli.cache import use_compilation_cache

_COMMANDS = (demo, tune, study, compare, ecg, bench)
_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jspsa", description="Optimize noisy functions that have no usable gradient."
    )
    parser.add_argument("--version", action="version", version=f"jspsa {__version__}")
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    parser.set_defaults(run=lambda _: parser.print_help())
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for command in _COMMANDS:
        command.add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Given ``argv``, it changes no JAX setting."""
    arguments = make_parser().parse_args(argv)
    if argv is None:
        use_compilation_cache()
    try:
        with _showing_finished_rows():
            status = arguments.run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("jspsa: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, ImportError) as error:
        if arguments.traceback:
            raise
        if isinstance(error, BrokenPipeError):  # As after `| head`. Python flushes again on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _PIPE_CLOSED
        # Notes that start like this point to the exception's attributes, which a shell cannot use.
        notes = [note for note in getattr(error, "__notes__", ()) if not note.startswith("jspsa:")]
        words = " ".join([str(error), *notes]).split()
        print("jspsa: error:", *words, file=sys.stderr)
        return _BAD_INPUT
    return status or 0


@contextlib.contextmanager
def _showing_finished_rows() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if hasattr(error, "comparison"):
            print(f"Stopped early. These rows had finished:\n{error.comparison.table()}")
        raise
