"""Running launches in another process, under AddressSanitizer or ThreadSanitizer."""

import platform
import shutil
import subprocess
import tempfile

import numpy as np

from tests.gpu.runtime import build

ADDRESS, THREAD = "address,undefined", "thread"


def _numbers(*values):
    return np.array(values, np.uint32).tobytes()


def _sized(data):
    return _numbers(len(data)) + bytes(data)


class Sanitizer:
    """A context in which `run` executes launches. `report` stays empty while they are clean."""

    def __init__(self, kind):
        self.flags = ("-O1", "-g1", "-DMOCK_THREADS", f"-fsanitize={kind}")
        self.flags += ("-fno-sanitize-recover=all",)
        self.report = ""

    def __enter__(self):
        text = (build.HERE / "replay.cc").read_text()
        command = [build.compiled(text, *build.COMMON, *self.flags, "-O0", "-pthread", "-rdynamic")]
        # Older sanitizers can't start under the address randomization of newer kernels.
        starts = not subprocess.run(command, input=b"", capture_output=True).returncode
        if not starts and (setarch := shutil.which("setarch")):
            command = [setarch, platform.machine(), "-R", *command]
        self._errors = tempfile.TemporaryFile()
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            env={"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1"},
        )
        return self

    def __exit__(self, *_):
        self._process.communicate()
        self._errors.close()

    def run(self, launch):
        """Send the launch and its arrays, and take the arrays back. replay.cc reads the format."""
        if self.report:
            launch.run()
            return
        kernel, (regions, pointers) = launch.kernel, launch.memory()
        source = kernel.module.source
        library = build.kernel_library(source, kernel.name, kernel.module.macros, self.flags)
        message = [_sized(bytes(library) + b"\0"), _numbers(*launch.grid, *launch.block)]
        message += [_numbers("__syncthreads" in source or "__shared__" in source)]
        message += [_numbers(len(regions)), *map(_sized, regions)]
        message += [_numbers(len(pointers)), *(_numbers(*pointer) for pointer in pointers)]
        self._process.stdin.write(b"".join(message))
        self._process.stdin.flush()
        if any(self._process.stdout.readinto(region) < region.size for region in regions):
            status = self._process.wait()
            self._errors.seek(0)
            self.report = f"{kernel.name}, status {status}: {self._errors.read().decode()}"
        for region, place, target, offset in pointers:
            regions[region][place : place + 8].view(np.int64)[0] = (
                regions[target].ctypes.data + offset
            )
