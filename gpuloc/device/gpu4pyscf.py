"""Importing GPU4PySCF, which is more than an import: it opens every GPU and sets CuPy up anew."""

import ctypes.util
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


def load_gpu4pyscf() -> ModuleType:
    """Import GPU4PySCF, also where CUDA came from pip, and keep the limit on CuPy's pool.

    Raises:
        Whatever its import raises. It patches PySCF as it loads, and that can fail in any way.
    """
    if "gpu4pyscf" in sys.modules:
        return importlib.import_module("gpu4pyscf")
    pool = importlib.import_module("cupy").get_default_memory_pool()
    # It sets the current GPU's limit to 90% of the card, whatever the user or a plan has chosen.
    limit = pool.get_limit()
    try:
        with _finding_cupys_cusolver():
            return importlib.import_module("gpu4pyscf")
    finally:
        pool.set_limit(size=limit)


@contextmanager
def _finding_cupys_cusolver() -> Iterator[None]:
    """Have `find_library` name the cuSOLVER that CuPy uses.

    GPU4PySCF looks for one on the system, and then for an unversioned libcusolver.so, which
    NVIDIA's wheels don't have. It also passes CuPy's handles to the one that it finds.
    """
    on_system = ctypes.util.find_library

    def find_library(name: str) -> str | None:
        if name != "cusolver":
            return on_system(name)
        pathfinder = importlib.import_module("cuda.pathfinder")
        return pathfinder.load_nvidia_dynamic_lib(name).abs_path or on_system(name)

    ctypes.util.find_library = find_library
    try:
        yield
    finally:
        ctypes.util.find_library = on_system
