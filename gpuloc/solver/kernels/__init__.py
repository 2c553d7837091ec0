"""The small kernels of the sweeps and the conjugate gradients, in NumPy and for a GPU."""

from typing import Any

import numpy as np

from gpuloc.device import Array, namespace
from gpuloc.solver.kernels import cpu, cuda


def kernels(array: Array) -> Any:
    """The module whose kernels act on this kind of array."""
    return cpu if namespace(array) is np else cuda
