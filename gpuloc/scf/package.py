"""Which package runs an SCF on a device: PySCF, or GPU4PySCF, which has the same classes."""

import warnings

from gpuloc.device.devices import Device
from gpuloc.device.gpu4pyscf import load_gpu4pyscf
from gpuloc.errors import GpulocWarning

# GPU4PySCF's integrals end at g functions, and it fails on a bare assertion beyond.
GPU_HIGHEST_L = 4


def scf_package(device: Device, highest_l: int) -> str:
    """The package's name, for a basis up to that angular momentum. An idle GPU gets a warning."""
    if not device.is_gpu:
        return "pyscf"
    if highest_l > GPU_HIGHEST_L:
        reason = (
            f"the basis has functions with l = {highest_l} and GPU4PySCF takes them only up to "
            f"l = {GPU_HIGHEST_L}"
        )
    else:
        try:
            load_gpu4pyscf()
            return "gpu4pyscf"
        except (ImportError, OSError, RuntimeError) as error:
            reason = (
                f"GPU4PySCF can't be imported ({error}); it comes with "
                'pip install ".[cuda12]" or ".[cuda13]" in a clone of gpuloc'
            )
    warnings.warn(f"the SCF runs on the CPU, as {reason}", GpulocWarning, stacklevel=4)
    return "pyscf"
