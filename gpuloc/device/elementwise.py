"""Named CuPy kernels, which a module can define without importing CuPy.

Each is compiled when it is first called, and again for each new type or number of axes.
"""

import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gpuloc.device.profile import launched


@dataclass(frozen=True)
class Elementwise:
    """A `cupy.ElementwiseKernel`, which profiles list as gpuloc_`name`."""

    name: str
    inputs: str
    outputs: str
    operation: str

    @cached_property
    def _kernel(self) -> Any:
        texts = self.inputs, self.outputs, self.operation
        return sys.modules["cupy"].ElementwiseKernel(*texts, f"gpuloc_{self.name}")

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return launched(self.name, self._kernel, *arguments, **options)


@dataclass(frozen=True)
class Sum:
    """A `cupy.ReductionKernel` that adds up `term`, whose type is T."""

    name: str
    inputs: str
    term: str

    @cached_property
    def _kernel(self) -> Any:
        texts = self.inputs, "T total", self.term, "a + b", "total = a", "0"
        return sys.modules["cupy"].ReductionKernel(*texts, f"gpuloc_{self.name}")

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return launched(self.name, self._kernel, *arguments, **options)
