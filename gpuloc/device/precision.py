"""Keeping float32 matrix products at their full precision on a GPU."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

# CuPy has one setting for the whole process, so the last job to end is the one that restores it.
_lock = threading.Lock()
_jobs = 0
_users_setting = 0


@contextmanager
def full_float32(cupy: Any) -> Iterator[None]:
    """Suspend CUPY_TF32=1, under which a product keeps 10 of float32's 23 bits.

    The bounds on rounding errors assume all 23, so a gradient would look smaller than it is.
    """
    global _jobs, _users_setting
    core, single = cupy._core, np.dtype(np.float32)
    with _lock:
        if not _jobs:
            _users_setting = core.get_compute_type(single)
            core.set_compute_type(single, core._routines_linalg.COMPUTE_TYPE_DEFAULT)
        _jobs += 1
    try:
        yield
    finally:
        with _lock:
            _jobs -= 1
            if not _jobs:
                core.set_compute_type(single, _users_setting)
