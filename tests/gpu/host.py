"""Building kernel text with g++, and launching it: within this process, or under a sanitizer."""

import ctypes
import platform
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

_FOLDER = tempfile.TemporaryDirectory(prefix="gpuloc-host-")
_FLAGS = ("-std=c++17", "-fno-strict-aliasing", "-fcf-protection=none", "-ffp-contract=off")
_ENTRY = re.compile(r"__global__ void (\w+)\(")


@dataclass(frozen=True, eq=False)
class Launch:
    """One launch. `arguments` are packed NumPy arrays and NumPy scalars."""

    name: str
    source: str
    grid: int
    block: int
    arguments: tuple

    @property
    def arrays(self):
        return [a for a in self.arguments if isinstance(a, np.ndarray)]

    def copy(self):
        return replace(self, arguments=tuple(a.copy() for a in self.arguments))

    def slots(self):
        return b"".join(
            np.array([a.ctypes.data, a.size], np.int64).tobytes()
            if isinstance(a, np.ndarray)
            else a.tobytes().ljust(16, b"\0")
            for a in self.arguments
        )


def side_by_side(sources):
    """(text, each kernel's name in it): the sources, unchanged, in one translation unit."""
    parts, names = [], []
    for number, source in enumerate(sources):
        name = _ENTRY.search(source)[1]
        names.append(f"{name}_{number}")
        macros = "".join(f"#undef {m}\n" for m in (name, *re.findall(r"#define (\w+)", source)))
        parts.append(f"#define {name} {names[-1]}\nnamespace k{number} {{{source}\n}}\n{macros}")
    return "".join(parts).replace("{typedef", "{\ntypedef"), names


@cache
def _build(sources, *flags):
    text, names = side_by_side(sources)
    table = "".join(
        f"{{[](Slot* s) {{ call(k{number}::{name}, s); }}, {int('__sh' in source)}}},\n"
        for number, (name, source) in enumerate(zip(names, sources, strict=True))
    )
    folder = Path(tempfile.mkdtemp(dir=_FOLDER.name))
    (folder / "kernels.cc").write_text(
        f'#include "host.h"\n{text}const Kernel kernels[] = {{\n{table}}};\n'
    )
    command = ["g++", *_FLAGS, *flags, f"-I{Path(__file__).parent}", "kernels.cc", "-o", "built"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder / "built"


_loaded = {}


def load(sources):
    """Build those of `sources` that are new, all at once."""
    new = tuple(dict.fromkeys(source for source in sources if source not in _loaded))
    if new:
        # A 64-bit index that is narrowed anywhere in the text stops the build.
        flags = ("-O2", "-shared", "-fPIC", "-Werror=conversion", "-Wno-float-conversion")
        function = ctypes.CDLL(str(_build(new, *flags))).launch
        number, pointer = ctypes.c_uint, ctypes.c_char_p
        function.argtypes = [ctypes.c_int, pointer, number, number, pointer, number]
        _loaded.update({source: (function, k) for k, source in enumerate(new)})


def run(launch, blocks=None):
    """Run all blocks of `launch`, or only `blocks`, in that order."""
    if launch.source not in _loaded:
        load([launch.source])
    function, number = _loaded[launch.source]
    order = None if blocks is None else np.array(blocks, np.uint32).tobytes()
    count = 0 if blocks is None else len(blocks)
    status = function(number, launch.slots(), launch.grid, launch.block, order, count)
    if status == 1:
        raise IndexError(f"{launch.name} used an index out of range")
    assert not status, f"only some threads of {launch.name} reached a barrier"


def sanitize(launches, sanitizer):
    """Replay `launches` with a host thread for each CUDA thread.

    Returns:
        The sanitizer's report, empty if it is clean, and each launch's arrays afterwards.
    """
    sources = tuple(dict.fromkeys(launch.source for launch in launches))
    flags = ("-O1", "-g1", "-pthread", "-DHOST_THREADS", "-fno-sanitize-recover=all")
    command = [str(_build(sources, *flags, f"-fsanitize={sanitizer}"))]
    script = []
    for launch in launches:
        head = [sources.index(launch.source), launch.grid, launch.block, len(launch.arguments)]
        sizes = [a.nbytes if isinstance(a, np.ndarray) else -1 for a in launch.arguments]
        script += [np.array(head, np.int64).tobytes(), launch.slots()]
        script += [a.tobytes() for a in (np.array(sizes, np.int64), *launch.arrays)]
    options = {"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1"}

    def replay(*prefix):
        data = b"".join(script)
        return subprocess.run([*prefix, *command], input=data, capture_output=True, env=options)

    done = replay()
    # Older sanitizers can't start under the address randomization of newer kernels.
    if b"unexpected memory mapping" in done.stderr and (setarch := shutil.which("setarch")):
        done = replay(setarch, platform.machine(), "-R")
    if done.returncode or done.stderr:
        return done.stderr.decode() or f"exit status {done.returncode}", []
    results, offset = [], 0
    for launch in launches:
        results.append([])
        for a in launch.arrays:
            results[-1].append(np.frombuffer(done.stdout, a.dtype, a.size, offset).reshape(a.shape))
            offset += a.nbytes
    return "", results
