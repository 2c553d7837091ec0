"""NVRTC compiles the kernels' texts as CuPy hands them to it."""

import pytest
from pyscf import gto

from gpuloc.device import compiler
from gpuloc.integrals.shells import stack_bytes
from tests.gpu import nvrtc, own_kernels
from tests.gpu.runtime import build

pytestmark = pytest.mark.usefixtures("machine")


@pytest.mark.slow
@pytest.mark.parametrize("architecture", nvrtc.ARCHITECTURES)
def test_every_kernel_compiles_with_no_spills_and_a_small_stack(architecture, record_property):
    kernels = nvrtc.shipped(architecture)
    record_property("registers", {kernel.name: kernel.registers for kernel in kernels})
    assert [kernel for kernel in kernels if kernel.spilled or kernel.stack > 1024] == []


@pytest.mark.slow
@pytest.mark.parametrize("l", [3, 4])
def test_the_plan_bounds_the_stacks_of_f_and_g_functions(l):
    mol = gto.M(atom="He", basis=[[l, (1.0, 1.0)]])
    for file, macros in [("moments", {"MOST_L": l}), ("nuclear", {"LA": l, "LB": l})]:
        options = compiler.cuda_options(tuple(macros.items()))
        (kernel,) = nvrtc.usage(compiler.text(f"integrals/{file}.cu"), 80, options)
        assert 1024 < kernel.stack <= stack_bytes(mol, file == "nuclear") < 1.5 * kernel.stack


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
