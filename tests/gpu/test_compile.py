"""Proof 1: NVRTC compiles what CuPy would hand it."""

import re

import numpy as np
import pytest

from gpuloc.device import cuda
from tests.gpu import host, launches, real
from tests.gpu.stand_in.kernels import LARGE_SOURCES

ARCHITECTURES = (70, 80, 90, 100, 120)


def spilled(source, arch, kernels=1, raw=False):
    """The bytes of registers that the kernels in `source` spill."""
    cubin, log = real.nvrtc(source, arch, raw)
    assert cubin.startswith(b"\x7fELF")
    assert len(re.findall(rf"Compiling entry function '\w+' for 'sm_{arch}'", log)) == kernels
    counts = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log)
    assert len(counts) >= kernels
    return sum(int(stores) + int(loads) for stores, loads in counts)


def test_every_kernel_has_a_sample_in_every_dtype():
    names = [f"gpuloc_{name}" for name in cuda.ELEMENTWISE] + list(cuda.REDUCTIONS)
    sampled = {
        (run.name, re.search(r"typedef (\w+) T;", run.source)[1]) for run in launches.shipped()
    }
    assert sampled == {(name, c_type) for name in names for c_type in cuda.C_TYPES.values()}


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_every_kernel_compiles_without_spills(arch):
    for launch in launches.shipped():
        assert spilled(launch.source, arch, raw=launch.name in cuda.REDUCTIONS) == 0, launch.name


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_the_variants_for_arrays_over_2_gib_compile_without_spills(arch):
    small = [run.source for run in launches.shipped() if run.name not in cuda.REDUCTIONS]
    large = [LARGE_SOURCES[source] for source in small]
    assert not set(small) & set(large)
    assert spilled(host.side_by_side(large)[0], arch, len(large)) == 0


def test_a_planted_spill_is_seen():
    values = np.arange(48)
    source = (
        'extern "C" __global__ void __launch_bounds__(1024, 2) greedy(volatile double* x) {'
        + "".join(f"double v{k} = x[{k}];" for k in values)
        + "".join(f"x[{k}] = v{k} * v{47 - k};" for k in values)
        + "}"
    )
    assert spilled(source, 80, raw=True) > 0
