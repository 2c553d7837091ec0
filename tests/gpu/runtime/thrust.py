"""Thrust's sorts, by NumPy. CuPy ships them as device code, so they are replaced in Python."""

import time
from contextlib import contextmanager

import numpy as np

from tests.gpu.runtime.machine import machine, on_device


@contextmanager
def _counted(name):
    begin = time.process_time()
    machine.launch(f"thrust {name}")
    machine.wait()
    yield
    machine.seconds += time.process_time() - begin


def _order(values, descending):
    """Stable, and with NaN last in either direction."""
    if descending:
        values = -values if values.dtype.kind == "f" else ~values
    return np.argsort(values, axis=-1, kind="stable")


def sort(dtype, data, _keys, shape, descending=False):
    with _counted("sort"):
        values = on_device(data, dtype, shape)
        values[...] = np.take_along_axis(values, _order(values, descending), axis=-1)


def argsort(dtype, indices, data, _keys, shape, descending=False):
    with _counted("argsort"):
        on_device(indices, np.int64, shape)[...] = _order(on_device(data, dtype, shape), descending)


def lexsort(dtype, indices, keys, count, length):
    with _counted("lexsort"):
        order = np.lexsort(on_device(keys, dtype, (count, length)))
        on_device(indices, np.int64, (length,))[...] = order
