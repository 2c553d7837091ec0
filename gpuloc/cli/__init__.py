"""The `gpuloc` command: the only part of the package that prints."""

import importlib
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gpuloc.cli import arguments, prepare, ranks
from gpuloc.cli.console import Console
from gpuloc.cli.parsing import UsageError
from gpuloc.errors import GpulocError

FAILED, MISUSED, FELL_SHORT = 1, 2, 3
# Each is a module of this package. It has `parser()`, and `run(args, console)`, which returns
# False if it wrote results that fall short.
SUBCOMMANDS = ("compare", "spins", "batch")


class Terminated(KeyboardInterrupt):
    """SIGTERM, as a batch system sends it; it cleans up as Ctrl-C does."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    words = [str(word) for word in (sys.argv[1:] if argv is None else argv)]
    console, comm, args = Console(), None, None
    try:
        with _sigterm_raises(), console.showing_warnings():
            if words[:1] == ["doctor"]:
                return importlib.import_module("gpuloc.cli.doctor").main(words[1:])
            if words[:1] == ["prepare"]:
                if options := arguments.parse_prepare(words[1:], console.out):
                    with console.working(quiet=options.quiet, verbose=False):
                        prepare.run(options, console)
                return 0
            if words and words[0] in SUBCOMMANDS:
                return _subcommand(words[0], words[1:], console)
            # Before parsing, so that only one rank reports a mistyped option.
            if "--mpi" in words:
                comm = ranks.join()
                console.silent = comm.Get_rank() != 0
            args = arguments.parse(words, console.out)
            if args is None:
                return 0
            from gpuloc.cli import workflow

            with console.working(quiet=args.quiet, verbose=args.verbose):
                return 0 if workflow.run(args, console, comm) else FELL_SHORT
    except KeyboardInterrupt as stop:
        status = 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
        message = "interrupted" + "; the same command resumes" * bool(args and args.checkpoint)
    except Exception as error:
        status = MISUSED if isinstance(error, UsageError) else FAILED
        message = f"error: {_describe(error)}"
        if "--debug" in words:
            traceback.print_exc()
    if comm is not None and not ranks.all_arrive(comm):
        console.silent = False
        console.tell(f"rank {comm.Get_rank()}: {message}")
        comm.Abort(status)
    console.tell(message)
    return status


def _subcommand(name: str, words: list[str], console: Console) -> int:
    module = importlib.import_module(f"gpuloc.cli.{name}")
    parser = module.parser()
    if {"-h", "--help"} & set(words):
        console.out(parser.format_help().rstrip())
        return 0
    args = parser.parse_intermixed_args(words)
    with console.working(quiet=args.quiet, verbose=args.verbose):
        return FELL_SHORT if module.run(args, console) is False else 0


def _describe(error: Exception) -> str:
    if isinstance(error, GpulocError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory ({str(error) or 'an allocation failed'}); try a lower --max-memory"
    return f"unexpected {type(error).__name__}: {error}; --debug shows where, for a bug report"


@contextmanager
def _sigterm_raises() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def terminate(*_: object) -> None:
        raise Terminated

    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
