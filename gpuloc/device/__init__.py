"""Arrays, memory and kernels: the only layer that knows whether it is on a GPU."""

from gpuloc.device.arrays import (
    Array,
    beside,
    kernels,
    like,
    namespace,
    normal_noise,
    ordered_map,
    take,
    to_host,
)
from gpuloc.device.devices import Device, select
from gpuloc.device.memory import Budget
from gpuloc.device.panels import Panels, multiply
from gpuloc.device.threads import threads_for

__all__ = [
    "Array",
    "Budget",
    "Device",
    "Panels",
    "beside",
    "kernels",
    "like",
    "multiply",
    "namespace",
    "normal_noise",
    "ordered_map",
    "select",
    "take",
    "threads_for",
    "to_host",
]
