"""Outputs that are checked before the work, and appear whole or not at all."""

import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpuloc.errors import InputError
from gpuloc.io.text import PathLike


def _unwritable(path: PathLike, cause: object) -> InputError:
    return InputError(f"{path}: can't be written: {getattr(cause, 'strerror', None) or cause}")


def _is_stream(path: PathLike) -> bool:
    """Whether this is a pipe or a device such as /dev/null, which a rename would destroy."""
    if not os.path.exists(path):
        return False
    mode = os.stat(path).st_mode
    return stat.S_ISCHR(mode) or stat.S_ISFIFO(mode)


def _create_beside(target: Path) -> Path:
    # It keeps the suffix, by which some writers choose their format.
    temporary = target.with_name(f".gpuloc-{secrets.token_hex(6)}{target.suffix[:16]}")
    temporary.touch(exist_ok=False)
    return temporary


def check_writable(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    """Raise `InputError` unless `path` can be written and is none of `inputs`, by any link."""
    if not os.fspath(path):
        raise InputError("the output path is empty")
    try:
        target = Path(os.path.realpath(path))
        # From Python 3.14 on, the tests below hide such errors as a name that is too long.
        with suppress(FileNotFoundError):
            target.stat()
        for source in inputs:
            both_exist = target.exists() and os.path.exists(source)
            if target == Path(os.path.realpath(source)) or (both_exist and target.samefile(source)):
                raise InputError(f"{path}: would overwrite the input {source}")
        if _is_stream(path):
            return
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise _unwritable(path, "it names a directory")
        if not target.parent.is_dir():
            raise _unwritable(path, f"there is no directory {target.parent}")
        if target.exists() and not target.is_file():
            raise _unwritable(path, "it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise _unwritable(path, "it is read-only")
        _create_beside(target).unlink()
    except OSError as error:
        raise _unwritable(path, error) from error


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """An empty temporary file that takes the place of `path` if the block ends without error."""
    check_writable(path)
    try:
        if _is_stream(path):
            with tempfile.TemporaryDirectory() as folder:
                temporary = _create_beside(Path(folder, Path(path).name))
                yield temporary
                with temporary.open("rb") as source, open(path, "wb") as sink:
                    shutil.copyfileobj(source, sink)
            return
        target = Path(os.path.realpath(path))
        temporary = _create_beside(target)
        try:
            yield temporary
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from error
