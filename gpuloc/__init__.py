"""Orbital localization for molecules and metalloproteins, on CUDA GPUs and CPUs.

The names in `__all__` are the whole public interface; every submodule is private.
"""

# This comes before all that imports PySCF.
from gpuloc.device import blas as _blas  # noqa: F401

# isort: split
from gpuloc import ibo, lo
from gpuloc.analysis import Analysis, active_space, analyze, save
from gpuloc.comparison import Comparison, SpinStates, batch, compare, spin_states
from gpuloc.driver.localize import localize
from gpuloc.driver.own_operators import localize_operators
from gpuloc.driver.whole_state import localize_scf
from gpuloc.errors import (
    ConvergenceWarning,
    DeviceError,
    GpulocError,
    GpulocWarning,
    InputError,
    MemoryLimitError,
)
from gpuloc.extras import VERSION as _VERSION
from gpuloc.io import load
from gpuloc.lo.localizers import ER, IBO, NDL, NPL, PM, VN, Boys
from gpuloc.reaction import ReactionPath, follow
from gpuloc.result import Result
from gpuloc.state import State
from gpuloc.structure import prepare
from gpuloc.view import write_cubes, write_html, write_png
from gpuloc.wavefunction import Wavefunction

__version__ = _VERSION

__all__ = [
    "ER",
    "IBO",
    "NDL",
    "NPL",
    "PM",
    "VN",
    "Analysis",
    "Boys",
    "Comparison",
    "ConvergenceWarning",
    "DeviceError",
    "GpulocError",
    "GpulocWarning",
    "InputError",
    "MemoryLimitError",
    "ReactionPath",
    "Result",
    "SpinStates",
    "State",
    "Wavefunction",
    "active_space",
    "analyze",
    "batch",
    "compare",
    "follow",
    "ibo",
    "lo",
    "load",
    "localize",
    "localize_operators",
    "localize_scf",
    "prepare",
    "save",
    "spin_states",
    "write_cubes",
    "write_html",
    "write_png",
]
