"""NVRTC compiles the kernels' texts as CuPy hands them to it."""

import pytest

from gpuloc.device import compiler
from tests.gpu import nvrtc, own_kernels
from tests.gpu.runtime import build

pytestmark = pytest.mark.usefixtures("machine")


@pytest.mark.slow
@pytest.mark.parametrize("architecture", nvrtc.ARCHITECTURES)
def test_every_kernel_compiles_without_spills(architecture, record_property):
    kernels = nvrtc.shipped(architecture)
    record_property("registers", {kernel.name: kernel.registers for kernel in kernels})
    assert [kernel for kernel in kernels if kernel.spilled] == []


def test_a_planted_spill_is_seen():
    source = (
        'extern "C" __global__ void __launch_bounds__(1024, 2) greedy(volatile double* x) {'
        + "".join(f"double v{k} = x[{k}];" for k in range(48))
        + "".join(f"x[{k}] = v{k} * v{47 - k};" for k in range(48))
        + "}"
    )
    (kernel,) = nvrtc.usage(source, 80)
    assert kernel.spilled > 0 and kernel.registers == 32


@pytest.mark.slow
def test_every_kernel_of_the_cu_files_is_launched_by_a_test():
    tested = own_kernels.tested()
    raw = {k.module.source for k in tested if not build.is_generated(k.module.source)}
    texts = raw | {compiler.text(f"{source}.cu") for source in compiler.sources(".cu")}
    defined = {name for text in texts for name in build.kernel_names(text)}
    assert defined and defined <= {kernel.name for kernel in tested}
