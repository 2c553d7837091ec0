"""Choosing between the NumPy and the CUDA form of a kernel."""

from typing import Any

import numpy as np

from gpuloc.device import cpu, cuda
from gpuloc.device.arrays import Array, namespace


def kernels(array: Array) -> Any:
    """The module whose kernels act on this kind of array."""
    return cpu if namespace(array) is np else cuda


def normal_noise(xp: Any, shape: tuple[int, ...], *key: int, dtype: Any = np.float64) -> Array:
    """Standard normal numbers that depend on `key` alone, and are the same on both devices."""
    out = xp.empty(shape, dtype)
    kernels(out).normal_noise(out, int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0]))
    return out
