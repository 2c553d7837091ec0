"""Arrays, memory and kernels: the only layer that knows whether it is on a GPU."""

from gpuloc.device.arrays import (
    Array,
    beside,
    iterations_between_looks,
    like,
    namespace,
    ordered_map,
    take,
    to_host,
    workers,
)
from gpuloc.device.devices import Device, select
from gpuloc.device.dispatch import kernels, normal_noise
from gpuloc.device.formulas import (
    assign,
    diagonal_of,
    fetch,
    fused,
    gather,
    identity,
    joined,
    packed,
    put_rows,
    scatter,
)
from gpuloc.device.memory import Budget
from gpuloc.device.native import with_all_threads
from gpuloc.device.panels import Panels, multiply, multiply_to_panels
from gpuloc.device.searches import largest_in_rows, nonzero, running_sums, true_first
from gpuloc.device.threads import threads_for

__all__ = [
    "Array",
    "Budget",
    "Device",
    "Panels",
    "assign",
    "beside",
    "diagonal_of",
    "fetch",
    "fused",
    "gather",
    "identity",
    "iterations_between_looks",
    "joined",
    "kernels",
    "largest_in_rows",
    "like",
    "multiply",
    "multiply_to_panels",
    "namespace",
    "nonzero",
    "normal_noise",
    "ordered_map",
    "packed",
    "put_rows",
    "running_sums",
    "scatter",
    "select",
    "take",
    "threads_for",
    "to_host",
    "true_first",
    "with_all_threads",
    "workers",
]
