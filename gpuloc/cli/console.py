"""Results on standard output; warnings, errors and progress on standard error."""

import logging
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from gpuloc.errors import GpulocWarning

_SPELLED = str.maketrans(
    {"σ": "sigma", "π": "pi", "δ": "delta", "α": "a", "β": "b", "θ": "theta"}
    | {"–": "-", "→": "->", "Å": "A", "²": "2", "…": "..."}
)


def one_line(text: object) -> str:
    """A file's own text must not break the line or steer the terminal."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


class Console:
    """Attributes:

    silent: nothing is printed, as on every MPI rank but the first.
    warned: the warnings so far, each once.
    """

    def __init__(self) -> None:
        self.silent = False
        self.warned: list[str] = []
        self._quiet = False
        self._bar: Any = None

    def out(self, text: str) -> None:
        if not self._quiet:
            self._print(sys.stdout, text)

    def tell(self, message: object) -> None:
        self._print(sys.stderr, f"gpuloc: {one_line(message)}")

    def preview(self, notes: Iterable[str]) -> None:
        """Show on a terminal, before a long wait, what the results will say after it."""
        if not self._quiet and sys.stderr.isatty():
            for note in notes:
                self.tell(note)

    def progress(self, stage: str, detail: str) -> None:
        """One line that rewrites itself, on a terminal only."""
        if self.silent or self._quiet or not sys.stderr.isatty():
            return
        text = f"{stage}: {detail}" if detail else stage
        if self._bar is None:
            from tqdm import tqdm

            layout = {"bar_format": "[{elapsed}] {desc}", "dynamic_ncols": True, "miniters": 0}
            self._bar = tqdm(desc=text, leave=False, file=sys.stderr, **layout)
        # A new stage shows at once, as it may be the last word for a long time.
        is_new = not self._bar.desc.startswith(stage)
        self._bar.set_description_str(text, refresh=is_new)
        self._bar.update(0)

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        def show(message: object, *_: object) -> None:
            if str(message) not in self.warned:
                self.warned.append(str(message))
                self.tell(f"warning: {message}")

        with warnings.catch_warnings():
            warnings.simplefilter("always", GpulocWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield

    @contextmanager
    def working(self, *, quiet: bool, verbose: bool) -> Iterator[None]:
        self._quiet = quiet
        logger, handler = logging.getLogger("gpuloc"), _Relay(self)
        level = logger.level
        if verbose:
            logger.setLevel(logging.INFO)
            logger.addHandler(handler)
        try:
            yield
        finally:
            logger.setLevel(level)
            logger.removeHandler(handler)
            if self._bar is not None:
                self._bar.close()
                self._bar = None

    def _print(self, stream: TextIO, text: str) -> None:
        if self.silent:
            return
        if self._bar is not None:
            self._bar.clear()
        encoding = getattr(stream, "encoding", None) or "utf-8"
        try:
            text.encode(encoding)
        except UnicodeEncodeError:
            text = text.translate(_SPELLED).encode(encoding, "replace").decode(encoding)
        try:
            print(text, file=stream, flush=True)
        except BrokenPipeError:
            # A reader such as `head` has had enough; the files are still to be written.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Relay(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        self._console.tell(record.getMessage())
