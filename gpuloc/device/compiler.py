"""Building and calling gpuloc's own kernels.

A kernel lies beside the NumPy function that defines its meaning, and is named by its path in the
package without the ending, such as "linalg/panels". CuPy builds the `.cu` file for a GPU. The
machine's C++ compiler builds the `.cpp` file for the CPU, once. Without a compiler, the NumPy
function runs in its place.
"""

import ctypes
import hashlib
import logging
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.device.arrays import Array, address, namespace
from gpuloc.device.profile import launched
from gpuloc.device.threads import serial_blas, thread_count

logger = logging.getLogger(__name__)

PACKAGE = Path(__file__).resolve().parents[1]
# -ffast-math would change the rounding mode of the whole process, so its parts are named.
HOST_FLAGS = (
    "-std=c++17 -O3 -fno-math-errno -fno-trapping-math -ffinite-math-only "
    "-fno-signed-zeros -ffp-contract=fast -fno-strict-aliasing -Wall -Wextra -shared -fPIC -pthread"
)
_TYPES = {"double": np.float64, "float": np.float32, "int": np.int32, "Index": np.int64}
_C_NAMES: dict[Any, str] = {np.dtype(kind): name for name, kind in _TYPES.items()}
_INCLUDE = re.compile(r'^#include "(.+)"\n', re.MULTILINE)


def sources(ending: str) -> list[str]:
    """The names of all the sources with this ending, which is ".cu" or ".cpp"."""
    paths = (path.relative_to(PACKAGE) for path in PACKAGE.rglob(f"*{ending}"))
    return sorted(path.with_suffix("").as_posix() for path in paths)


@cache
def text(file: str) -> str:
    """A file's text, with our headers in the place of their `#include` lines.

    Built kernels are cached under a hash of this text, so a changed header is noticed too.
    """
    seen = set()

    def read(path: Path) -> str:
        if path in seen:
            return ""
        seen.add(path)
        body = path.read_text("utf-8").replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda line: read((path.parent / line[1]).resolve()), body)

    return read(PACKAGE / file)


def compiled_for_cpu(source: str, array: Array) -> bool:
    """Whether `array` lies on the host, and the CPU has the compiled kernels of `source`."""
    return namespace(array) is np and host_library(source) is not None


def available(source: str, array: Array) -> bool:
    """Whether a source with kernels for both devices can serve the device that holds `array`."""
    return namespace(array) is not np or host_library(source) is not None


def with_all_threads(xp: Any) -> AbstractContextManager[Any]:
    """For work with `xp` that our kernels do most of: on the CPU, they take BLAS' threads.

    OpenBLAS' threads spin for a tenth of a second after each call. Where its calls alternate with
    our kernels, they would hold the cores that the kernels need, and double the time.
    """
    compiled = xp is np and host_library("linalg/panels") is not None
    return serial_blas(thread_count()) if compiled else nullcontext()


def run(source: str, name: str, *arguments: Any) -> None:
    """Run a kernel of `source`.cpp on the CPU's threads.

    Args:
        arguments: contiguous arrays of the declared types, None for a null pointer, and numbers.
    """
    library = host_library(source)
    assert library is not None
    passed = _checked(np, _parameters(f"{source}.cpp", name), name, arguments)
    library.set_threads(ctypes.c_int64(thread_count()))
    getattr(library, name)(*map(_as_c, passed))


def launch(
    source: str,
    name: str,
    grid: int | tuple[int, ...],
    block: int,
    *arguments: Any,
    shared_bytes: int = 0,
    **macros: int | np.dtype,
) -> None:
    """Start a kernel of `source`.cu on the current GPU, without waiting for it.

    Args:
        grid, block: the number of blocks, along up to three axes, and of threads in each.
        arguments: as for `run`.
        macros: definitions for the preprocessor. Each set of them is compiled when first used,
            and a dtype stands for its type in C, which a parameter may then have.
    """
    grid = grid if isinstance(grid, tuple) else (grid,)
    if all(grid):
        cupy = sys.modules["cupy"]
        defined = tuple((key, _C_NAMES.get(value, value)) for key, value in macros.items())
        passed = _checked(cupy, _parameters(f"{source}.cu", name, defined), name, arguments)
        kernel = _cuda_function(f"{source}.cu", name, defined, cupy.cuda.runtime.getDevice())
        launched(name, kernel, grid, (block,), passed, shared_mem=shared_bytes)


@cache
def _parameters(file: str, name: str, macros: tuple[Any, ...] = ()) -> list[tuple[Any, bool]]:
    """Each parameter's type, and whether it is a pointer, read from the kernel's text."""
    declared = re.findall(rf"\b(?:KERNEL|void)\b[^;{{}}]*?\b{name}\((.*?)\)", text(file), re.DOTALL)
    found = re.findall(r"(\w+)(\*?)\s+(?:__restrict__\s+)?\w+\s*(?:,|$)", declared[0])
    return [(_TYPES[dict(macros).get(kind, kind)], bool(star)) for kind, star in found]


def _checked(
    xp: Any, parameters: list[tuple[Any, bool]], name: str, arguments: tuple[Any, ...]
) -> tuple[Any, ...]:
    """The arguments in their declared types. A kernel would misread any other kind of array."""
    passed = []
    for value, (kind, pointer) in zip(arguments, parameters, strict=True):
        if not pointer or value is None:
            passed.append(np.int64(0) if pointer else kind(value))
        elif isinstance(value, xp.ndarray) and value.dtype == kind and value.flags.c_contiguous:
            passed.append(value)
        else:
            raise TypeError(f"argument {len(passed)} of {name} must be contiguous {kind.__name__}")
    return tuple(passed)


def _as_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(address(value))
    return np.ctypeslib.as_ctypes_type(value.dtype)(value)


def cuda_options(macros: tuple[tuple[str, Any], ...] = ()) -> tuple[str, ...]:
    return "--std=c++17", *(f"-D{name}={value}" for name, value in macros)


@cache
def _cuda_module(file: str, macros: tuple[Any, ...]) -> Any:
    return sys.modules["cupy"].RawModule(code=text(file), options=cuda_options(macros))


@cache
def _cuda_function(file: str, name: str, macros: tuple[Any, ...], gpu: int) -> Any:
    """CuPy loads a module once on each GPU, so `gpu` is part of the cache's key."""
    return _cuda_module(file, macros).get_function(name)


def host_command() -> list[str]:
    """The compiler and its flags for this CPU."""
    named = os.environ.get("CXX") or next(filter(shutil.which, ("g++", "clang++")), "c++")
    tuning = "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"
    return [*shlex.split(named), *HOST_FLAGS.split(), tuning]


@cache
def host_library(source: str) -> ctypes.CDLL | None:
    """The kernels of `source` for this CPU, or None if they can't be built."""
    code = text(f"{source}.cpp")
    # A home folder may be shared by machines with different instructions.
    key = _digest(repr((code, HOST_FLAGS, _processor())).encode())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder, stem = Path(home, "gpuloc-kernels"), f"{Path(source).name}-{key}"
    # Loading a damaged library would kill the process, so each is named after its own contents.
    for path in folder.glob(f"{stem}-*.so"):
        with suppress(OSError):
            if path.stem == f"{stem}-{_digest(path.read_bytes())}":
                return ctypes.CDLL(str(path))
    try:
        with tempfile.TemporaryDirectory(prefix="gpuloc-") as scratch:
            logger.info("compiling the CPU kernels of %s, once for this machine", source)
            built = Path(scratch, f"{stem}.so")
            command = [*host_command(), "-x", "c++", "-", "-o", str(built)]
            subprocess.run(command, input=code.encode(), capture_output=True, check=True)
            path = folder / f"{stem}-{_digest(built.read_bytes())}.so"
            return ctypes.CDLL(str(_keep(built, path)))
    except (OSError, subprocess.CalledProcessError) as error:
        logger.warning(
            "the CPU kernels of %s could not be compiled, so NumPy does their work, many times "
            "more slowly on a protein; install g++ or set CXX (%s)",
            source,
            (getattr(error, "stderr", None) or b"").decode(errors="replace")[:300] or error,
        )
        return None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:20]


def _keep(built: Path, path: Path) -> Path:
    """Copy the library into the cache, atomically. Where that fails, it serves this run alone."""
    partial = path.with_name(f"{path.name}.{built.parent.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(built, partial)
        return partial.replace(path)
    except OSError:
        with suppress(OSError):
            partial.unlink()
        return built


@cache
def _processor() -> str:
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.machine() + platform.node()
