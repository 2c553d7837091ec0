"""Random numbers that are the same on both devices."""

import math
from typing import Any

import numpy as np

from gpuloc.device import Array
from gpuloc.device.elementwise import Elementwise

_NOISE = Elementwise(
    "normal_noise",
    "uint64 offset",
    "T out",
    """
    unsigned long long bits = i * 0x9E3779B97F4A7C15ull + offset;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ull;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBull;
    bits ^= bits >> 31;
    const T high = (T(bits >> 32) + T(0.5)) / T(4294967296.0);
    const T low = T(bits & 0xFFFFFFFFull) / T(4294967296.0);
    out = sqrt(-2 * log(high)) * cos(T(6.283185307179586) * low);
    """,
)


def normal_noise(xp: Any, shape: tuple[int, ...], *key: int, dtype: Any = np.float64) -> Array:
    """Standard normal numbers that depend on `key` alone.

    Each is the Box-Muller transform of a SplitMix64 hash of its position.
    """
    offset = np.random.SeedSequence(key).generate_state(1, np.uint64)[0]
    if xp is not np:
        return _NOISE(offset, xp.empty(shape, dtype))
    bits = np.arange(math.prod(shape), dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15) + offset
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    high = ((bits >> np.uint64(32)).astype(dtype) + 0.5) / 2**32
    low = (bits & np.uint64(2**32 - 1)).astype(dtype) / 2**32
    return (np.sqrt(-2 * np.log(high)) * np.cos(2 * math.pi * low)).reshape(shape)
