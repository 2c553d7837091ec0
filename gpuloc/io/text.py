"""The one place where a file becomes text: gzip, encodings, line ends and the size limit.

Text may be UTF-8, UTF-16, UTF-32 or Windows-1252. Line ends, letter case, tabs and Fortran's number
forms make no difference to the readers. A file of over 8 GiB after decompression is refused, and so
is gzip data that expands over 200-fold to more than 256 MiB. A structure may hold 256 MiB.
"""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gpuloc.errors import InputError

PathLike = str | os.PathLike[str]

# After decompression. The Molden file of a 1400-atom protein has about half a gigabyte.
MAX_BYTES = 8 * 2**30
_CHUNK = 2**22
# Orbitals shrink about fourfold under gzip, and a repeated line up to a thousandfold.
_MOST_EXPANSION, _ALWAYS_READ = 200, 2**28

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVES = {
    b"PK\x03\x04": "zip",
    b"BZh9": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
}
# What word processors and web pages put in place of spaces and minus signs.
_TYPOGRAPHY = {"\u00a0": " ", "\u2009": " ", "\u202f": " ", "\u2212": "-", "\ufeff": ""}


def _as_windows_1252(error: Any) -> tuple[str, int]:
    # Only titles hold such bytes, so a wrong code page can't change a number.
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("gpuloc-legacy", _as_windows_1252)


def too_large(path: PathLike, limit: int) -> InputError:
    return InputError(f"{path}: larger than the limit of {limit / 2**30:.3g} GiB")


@contextmanager
def open_bytes(path: PathLike, limit: int = MAX_BYTES) -> Iterator[Any]:
    """A seekable binary stream of the file, decompressed; failures to read are `InputError`s."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a file's path, not {type(path).__name__}")
    try:
        size = os.stat(path).st_size
        if not Path(path).is_file():
            kind = "a directory" if Path(path).is_dir() else "a pipe or a device"
            raise InputError(f"{path}: is {kind}, not a file")
        if size > limit:
            raise too_large(path, limit)
        with open(path, "rb") as stream:
            zipped = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            yield gzip.GzipFile(fileobj=stream) if zipped else stream
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data is cut off or damaged ({error})") from error
    except OSError as error:
        raise InputError(f"{path}: can't be read: {error.strerror or error}") from error


def expanded_size(path: PathLike, limit: int = MAX_BYTES) -> int:
    """The file's size in bytes after decompression, found without holding any of it.

    Raises `InputError` above `limit`, and early for gzip data that is nothing but repetition.
    """
    with open_bytes(path, limit) as stream:
        if not isinstance(stream, gzip.GzipFile):
            return os.stat(path).st_size
        packed: Any = stream.fileobj
        size = 0
        while count := len(stream.read(_CHUNK)):
            size += count
            if size > limit:
                raise too_large(path, limit)
            if size > max(_ALWAYS_READ, _MOST_EXPANSION * packed.tell()):
                raise InputError(
                    f"{path}: the gzip data expands {size // packed.tell()}-fold, beyond the limit "
                    f"of {_MOST_EXPANSION}; no file of orbitals is so large and so repetitive"
                )
        return size


def _encoding(path: PathLike, head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    for mark, name in _ARCHIVES.items():
        if head.startswith(mark):
            raise InputError(f"{path}: is a {name} archive; unpack it first (only gzip is read)")
    # UTF-16 with no mark: in Latin text, every other byte is zero.
    for name, high, low in (
        ("utf-16-le", head[1::2], head[::2]),
        ("utf-16-be", head[::2], head[1::2]),
    ):
        if high.count(0) > 0.8 * len(high) and low.count(0) < 0.05 * len(low):
            return name
    return "utf-8"


def _tidy(text: str) -> str:
    if not text.isascii():
        for typeset, plain in _TYPOGRAPHY.items():
            text = text.replace(typeset, plain)
    return text.replace("\x1a", "")  # DOS's end-of-file mark


def read_chunks(path: PathLike, limit: int = MAX_BYTES, size: int = _CHUNK) -> Iterator[str]:
    """The file's text in pieces of whole lines, about `size` characters each, with "\\n" ends."""
    with open_bytes(path, limit) as stream:
        encoding = _encoding(path, stream.read(1024))
        stream.seek(0)
        errors = "gpuloc-legacy" if encoding == "utf-8" else "strict"
        reader = io.TextIOWrapper(stream, encoding=encoding, errors=errors)
        total, line = 0, 1
        try:
            while text := reader.read(size):
                rest = reader.readline(_CHUNK)
                text += rest
                if "\0" in text:
                    line += text.count("\n", 0, text.index("\0"))
                    raise InputError(f"{path}: line {line}: binary data where text was expected")
                line += text.count("\n")
                if len(rest) == _CHUNK:
                    raise InputError(f"{path}: has a line of over {_CHUNK} characters")
                total += len(text)
                if total > limit:
                    raise too_large(path, limit)
                yield _tidy(text)
        except UnicodeError as error:
            raise InputError(f"{path}: its {encoding} text is cut off or damaged") from error


def read_text(path: PathLike, limit: int = MAX_BYTES) -> str:
    """The whole text of a file of at most `limit` bytes, with "\\n" line ends."""
    return "".join(read_chunks(path, limit))
