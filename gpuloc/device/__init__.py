"""Choosing a device, its memory and threads, and the compiler of our own kernels."""

from gpuloc.device.arrays import (
    LANES,
    Array,
    address,
    aligned_empty,
    aligned_zeros,
    as_contiguous,
    beside,
    diagonal_of,
    fetch,
    like,
    namespace,
    ordered_map,
    sync_interval,
    take,
    to_host,
    workers,
)
from gpuloc.device.compiler import with_all_threads
from gpuloc.device.devices import Device, select
from gpuloc.device.memory import Budget
from gpuloc.device.threads import threads_for

__all__ = [
    "LANES",
    "Array",
    "Budget",
    "Device",
    "address",
    "aligned_empty",
    "aligned_zeros",
    "as_contiguous",
    "beside",
    "diagonal_of",
    "fetch",
    "like",
    "namespace",
    "ordered_map",
    "select",
    "sync_interval",
    "take",
    "threads_for",
    "to_host",
    "with_all_threads",
    "workers",
]
