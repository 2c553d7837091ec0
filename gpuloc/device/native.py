"""Building and launching the C++ kernels of the folder `kernels`, for the CPU or for a GPU.

One text serves both devices. The machine's C++ compiler builds it for the CPU, once, and CuPy
builds it for a GPU. Without a compiler, each kernel's NumPy form runs in its place.
"""

import ctypes
import hashlib
import importlib
import logging
import math
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.device.arrays import Array, namespace, to_host
from gpuloc.device.threads import serial_blas, thread_count

logger = logging.getLogger(__name__)

LANES = 16
SOURCES = ("panels", "neighbours", "searches", "tiles", "integrals", "pivoting", "formulas")
_FOLDER = Path(__file__).with_name("kernels")
_BLOCK = 128
_CACHE_LINE = 64
_TYPES = {"double": np.float64, "float": np.float32, "int": np.int32, "Index": np.int64}
# -ffast-math would change the rounding mode of the whole process, so its parts are named.
_FLAGS = (
    "-DGPULOC_HOST -std=c++17 -O3 -fno-math-errno -fno-trapping-math "
    "-ffinite-math-only -fno-signed-zeros -ffp-contract=fast -fno-strict-aliasing -w "
    "-shared -fPIC -pthread"
)
_tallies: list[Array] = []


@cache
def text(source: str) -> str:
    """The whole text of one of `SOURCES`."""
    return "".join((_FOLDER / name).read_text("utf-8") for name in ("lanes.h", f"{source}.cpp"))


def cuda_sources() -> dict[str, str]:
    """Each source's text, as CuPy compiles it."""
    return {source: text(source) for source in SOURCES}


def host_sources() -> list[str]:
    """The sources that are built for the CPU, which has NumPy for the formulas."""
    return sorted(path.stem for path in _FOLDER.glob("*.cpp") if path.stem != "formulas")


def available(source: str, array: Array) -> bool:
    """Whether the kernels of `source` can run on the device that holds `array`."""
    return namespace(array) is not np or host_library(source) is not None


def available_on_host(source: str, array: Array) -> bool:
    """The same for kernels that serve the CPU alone."""
    return namespace(array) is np and available(source, array)


def with_all_threads(xp: Any) -> AbstractContextManager[Any]:
    """For work with `xp` that our kernels do most of: on the CPU, they take BLAS' threads.

    OpenBLAS' threads spin for a tenth of a second after each call. Where its calls alternate with
    our kernels, they would hold the cores that the kernels need, and double the time.
    """
    compiled = available_on_host("panels", xp.empty(0))
    return serial_blas(thread_count()) if compiled else nullcontext()


@cache
def host_library(source: str) -> ctypes.CDLL | None:
    """The kernels of `source` for this CPU, or None if they can't be built."""
    named = os.environ.get("CXX") or next(filter(shutil.which, ("g++", "clang++")), "c++")
    tuning = "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"
    command = [*shlex.split(named), *_FLAGS.split(), tuning]
    # A home folder may be shared by machines with different instructions.
    key = hashlib.sha256(repr((text(source), _FLAGS, _processor())).encode()).hexdigest()[:20]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    path = Path(home, "gpuloc-kernels", f"{source}-{key}.so")
    with suppress(OSError):
        return ctypes.CDLL(str(path))
    try:
        with tempfile.TemporaryDirectory(prefix="gpuloc-") as folder:
            logger.info("compiling the CPU kernels of %s, once for this machine", source)
            built = Path(folder, path.name)
            command += ["-x", "c++", "-", "-o", str(built)]
            subprocess.run(command, input=text(source).encode(), capture_output=True, check=True)
            return ctypes.CDLL(str(_keep(built, path)))
    except (OSError, subprocess.CalledProcessError) as error:
        logger.warning(
            "the CPU kernels of %s could not be compiled, so NumPy does their work, many times "
            "more slowly on a protein; install g++ or set CXX (%s)",
            source,
            (getattr(error, "stderr", None) or b"").decode(errors="replace")[:300] or error,
        )
        return None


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


@cache
def _parameters(source: str, name: str) -> list[tuple[Any, bool]]:
    """Each parameter's type, and whether it is a pointer, read from the kernel's text."""
    declared = re.findall(rf"KERNEL {name}\((.*?)\)", text(source), re.DOTALL)[0]
    found = re.findall(r"(double|float|int|Index)(\*?) \w+", declared)
    return [(_TYPES[kind], bool(star)) for kind, star in found]


@cache
def _cuda_module(source: str) -> Any:
    return importlib.import_module("cupy").RawModule(code=text(source), options=("--std=c++17",))


@cache
def _cuda_function(source: str, name: str, gpu: int) -> Any:
    return _cuda_module(source).get_function(name)


def cuda_kernel(source: str, name: str) -> Any:
    """A kernel of `source`, for the current GPU."""
    return _cuda_function(source, name, sys.modules["cupy"].cuda.runtime.getDevice())


def launch(source: str, name: str, threads: int, *arguments: Any, block: int = _BLOCK) -> None:
    """Run a kernel on the device of its first array, without waiting for a GPU.

    Args:
        threads: how many a GPU needs: one for each element, or 16 for each item.
        arguments: contiguous arrays of the declared types, None for a null pointer, and numbers.
        block: the threads in one of a GPU's blocks.
    """
    if not threads:
        return
    xp, passed = namespace(next(a for a in arguments if hasattr(a, "flags") and a.ndim)), []
    tally = next((array for array in _tallies if namespace(array) is xp), None)
    for value, (kind, pointer) in zip((*arguments, tally), _parameters(source, name), strict=True):
        if not pointer or value is None:
            passed.append(np.int64(0) if pointer else kind(value))
        elif isinstance(value, xp.ndarray) and value.dtype == kind and value.flags.c_contiguous:
            passed.append(value)
        else:
            # A kernel takes bare pointers, so it would read such an array wrongly.
            raise TypeError(f"argument {len(passed)} of {name} must be contiguous {kind.__name__}")
    if xp is not np:
        cuda_kernel(source, name)((-(-threads // block),), (block,), tuple(passed))
        return
    library = host_library(source)
    assert library is not None
    library.set_threads(ctypes.c_int64(thread_count()))
    getattr(library, name)(*map(_as_c, passed))


def _as_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(address(value))
    return ctypes.c_double(value) if isinstance(value, np.float64) else ctypes.c_int64(value)


def empty(xp: Any, shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    """An array that begins on a cache line, so that no vector of a kernel lies across two."""
    if xp is not np:
        return xp.empty(shape, dtype)
    return _aligned(np.empty, shape, dtype)


def zeros(xp: Any, shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    if xp is not np:
        return xp.zeros(shape, dtype)
    return _aligned(np.zeros, shape, dtype)


def _aligned(allocate: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    room = allocate(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -address(room) % _CACHE_LINE)


def address(array: Array) -> int:
    """Where an array's first element lies on its device."""
    return int(array.ctypes.data if namespace(array) is np else array.data.ptr)


@contextmanager
def counting(xp: Any) -> Iterator[dict[str, float]]:
    """For benchmarks: a dict that gets these kernels' multiply-adds, by type, as the block ends."""
    counts: dict[str, float] = {}
    _tallies.append(xp.zeros(2))
    try:
        yield counts
    finally:
        counts["float32"], counts["float64"] = to_host(_tallies.pop()).tolist()
