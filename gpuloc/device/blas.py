"""Importing this module loads PySCF with the fast kernels of its own BLAS.

The OpenBLAS in PySCF's wheel predates recent processors, and gives those that it doesn't know its
SSE kernels. They take three times as long as its AVX2 kernels, and are most of a DFT cycle.
"""

import importlib
import os
from pathlib import Path

_CHOICE = "OPENBLAS_CORETYPE"


def _load_pyscf() -> None:
    """Import PySCF. This has no effect if it is loaded, or if the user has chosen the kernels."""
    if _CHOICE in os.environ or not _has_avx2():
        return
    # OpenBLAS reads the variable as it loads. NumPy's and SciPy's choose well, so they go first.
    importlib.import_module("scipy.linalg")
    os.environ[_CHOICE] = "Haswell"
    try:
        importlib.import_module("pyscf.lib")
    finally:
        del os.environ[_CHOICE]


def _has_avx2() -> bool:
    try:
        return {"avx2", "fma"} <= set(Path("/proc/cpuinfo").read_text().split())
    except OSError:
        return False


_load_pyscf()
