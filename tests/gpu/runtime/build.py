"""Building kernel text with g++. Whatever is built is kept on disk, under a hash of its text."""

import hashlib
import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
COMMON = ("-std=c++17", "-march=native", "-fno-strict-aliasing", "-fno-math-errno", "-w", "-pipe")
_KERNEL = (*COMMON, "-fPIC", "-fpermissive", "-fno-exceptions", "-fno-asynchronous-unwind-tables")
# Only the one kernel that is asked for is generated, and nothing is linked to it but on loading.
_LINK = ("-shared", "-nostdlib", "-fwhole-program", "-fno-use-linker-plugin")
# cuda.h stands for these.
_CUPY_HEADERS = re.compile(
    r"#include [<\"]cupy/(carray|atomics|complex|float16|(cuda|hip)_workaround)\.\w+[>\"]"
)
_DYNAMIC_SHARED = re.compile(r"extern\s+__shared__\s+([\w ]+?)\s+(\w+)\[\];")


class BuildError(Exception):
    """g++ refused a text."""


@cache
def cupy_headers():
    return Path(importlib.util.find_spec("cupy").origin).parent / "_core" / "include"


def _digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _run(*arguments, text=""):
    command = ["g++", f"-I{HERE}", f"-I{cupy_headers()}", *map(str, arguments)]
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    if done.returncode:
        raise BuildError(done.stderr[:4000])
    return done.stdout


@cache
def folder():
    """The cache for this compiler, this processor and these headers."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gpuloc-mock-cuda"
    headers = [HERE / "cuda.h", HERE / "scheduler.h", cupy_headers() / "cupy" / "carray.cuh"]
    target = sorted(_run("-march=native", "-dM", "-E", "-xc++", "-").splitlines())
    name = _digest(target, [header.read_text() for header in headers])
    path = Path(os.environ.get("GPULOC_MOCK_CACHE") or default) / name
    path.mkdir(parents=True, exist_ok=True)
    return path


def _write(path, text, *flags):
    """Compile `text` to `path` unless that exists. No other process sees it half written."""
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=folder()) as scratch:
            source, built = Path(scratch, "source"), Path(scratch, "built")
            source.write_text(text)
            _run(*flags, source, "-o", built)
            os.replace(built, path)
    return path


def compiled(text, *flags):
    """The file that g++ makes of the C++ `text`."""
    return _write(folder() / _digest(text, flags), text, *flags, "-xc++")


@cache
def precompiled_header(*flags):
    """The flags that include cuda.h at a fraction of the cost of parsing it."""
    stem = folder() / f"{_digest(flags)}.h"
    _write(stem.with_suffix(".h.gch"), '#include "cuda.h"\n', *flags, "-xc++-header")
    return "-include", str(stem)


def for_host(source):
    """`source` without what cuda.h has already, and with what C++ can't say reworded."""
    source = _DYNAMIC_SHARED.sub(r"\1* const \2 = (\1*)mock::dynamic_shared_memory;", source)
    # CuPy's partition kernels count on a warp's threads running in step.
    source = re.sub(r"bitonic_sort_step<[^<>]*>\(.*\);", r"{ __syncwarp(); \g<0> }", source)
    return _CUPY_HEADERS.sub("", source)


def is_generated(source):
    """Whether CuPy wrote `source` around an operation, unlike a RawKernel's or RawModule's."""
    return "cupy/carray.cuh" in source


def kernel_library(source, name, macros=(), extra=()):
    """A shared library in which `mock_kernel` describes the kernel `name` of `source`."""
    flags = (*_KERNEL, "-O1" if is_generated(source) else "-O3", *extra)
    text = (
        f'{for_host(source)}\nextern "C" [[gnu::externally_visible]] const mock::Kernel '
        f"mock_kernel = mock::Entry<&{name}>::described;\n"
    )
    linker = ("-fuse-ld=gold",) if shutil.which("ld.gold") else ()
    return compiled(text, *flags, *precompiled_header(*flags), *macros, *_LINK, *linker)


def scheduler_library():
    flags = ("-O2", "-shared", "-fPIC", "-fcf-protection=none", "-fno-semantic-interposition")
    return compiled((HERE / "fibres.cc").read_text(), *COMMON, *flags)


def kernel_names(source, macros=()):
    """The kernels that NVRTC makes of `source`, templates aside."""
    text = re.sub(r"#\s*include.*|__launch_bounds__\(.*?\)", "", source)
    defined = ("-D__CUDACC__", "-D__CUDACC_RTC__", "-D__CUDA_ARCH__=800", *macros)
    text = _run("-E", "-P", *defined, "-xc++", "-", text=text)
    text = re.sub(r"template\s*<[^;{]*?__global__", "", text)
    return re.findall(r"__global__\s+void\s+(\w+)", text)
