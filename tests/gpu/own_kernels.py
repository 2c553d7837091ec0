"""gpuloc's own kernels as CuPy launches them on samples and in a job, and checks on launches."""

import itertools
import math
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from unittest import mock

import numpy as np

import gpuloc
from gpuloc.solver.kernels.samples import TOLERANCE, outcome, samples
from tests.gpu import runtime
from tests.gpu.runtime import build
from tests.molecules import occupied

DTYPES = list(TOLERANCE)
FUNCTIONS = list(samples(np.float64, 2, 1))
# Above these numbers of orbitals or basis functions, a job counts as large.
SIZE_THRESHOLDS = ("DENSE_WORK", "FEW_COLUMNS", "LARGE", "SCREENED_AOS")
PROTEIN_METHODS = ("npl", "boys")


def is_own(kernel):
    if build.is_generated(kernel.module.source):
        return kernel.name.startswith("gpuloc_")
    return not kernel.name.startswith("cupy_")


@contextmanager
def run_by(execute):
    """Have `execute` run each launch of an own kernel, and give each array its own allocation."""
    cupy = runtime.install()
    runtime.machine.on_launch = lambda launch: (
        execute(launch) if is_own(launch.kernel) else launch.run()
    )
    try:
        with cupy.cuda.using_allocator(lambda size: _exactly(cupy, size)):
            yield
    finally:
        runtime.machine.on_launch = None


def _exactly(cupy, size):
    return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)


def as_a_protein(device, method="npl"):
    """The result of a small job that is made to take the paths of a large one."""
    modules = [module for name, module in sys.modules.items() if name.startswith("gpuloc.")]
    with ExitStack() as stack:
        for module, name in itertools.product(modules, SIZE_THRESHOLDS):
            if name in vars(module):
                stack.enter_context(mock.patch.object(module, name, 4))
        return gpuloc.localize(*occupied("hydroxylamine", "6-31g*"), method=method, device=device)


@cache
def tested():
    """The kernels that the samples and `as_a_protein` launch. The mock must have a GPU."""
    found = {}

    def note(launch):
        found[launch.kernel] = launch.run()

    with run_by(note):
        for dtype in DTYPES:
            for name, arguments in samples(dtype, 7, 3).items():
                outcome(runtime.install(), name, arguments)
        for method in PROTEIN_METHODS:
            as_a_protein("cuda", method)
    return list(found)


def now_and_then(execute):
    """Has `execute` run each kernel's 1st, 4th, 16th... launch, and runs the others plainly."""
    launches = Counter()

    def run(launch):
        launches[launch.kernel] += 1
        chosen = math.log2(launches[launch.kernel]) % 2 == 0
        return execute(launch) if chosen else launch.run()

    return run


class BlockCheck:
    """Runs launches with their blocks shuffled, and lists in `faults` what depends on the order.

    Sums by atomics round differently in each order, so only their results can be checked.
    """

    def __init__(self):
        self.faults, self.most_blocks = [], 0

    def run(self, launch):
        arrays, count = launch.memory()[0], math.prod(launch.grid)
        self.most_blocks = max(self.most_blocks, count)
        before = np.concatenate(arrays)
        parts = np.split(before, np.cumsum([len(array) for array in arrays])[:-1])

        def after(blocks):
            for array, part in zip(arrays, parts, strict=True):
                array[...] = part
            return launch.run(blocks), np.concatenate(arrays)

        used_atomics, whole = after(range(count))
        if not used_atomics:
            writers, merged = np.zeros(len(before), np.int32), before.copy()
            for block in range(count):
                alone = after([block])[1]
                written = alone != before
                writers += written
                merged[written] = alone[written]
            if writers.max() > 1:
                self.faults.append(f"{launch.kernel.name}: two blocks write one element")
            elif not np.array_equal(merged, whole):
                self.faults.append(f"{launch.kernel.name}: a block reads what another writes")
        orders = (range(count)[::-1], np.random.default_rng(0).permutation(count))
        same = [np.array_equal(after(order)[1], whole) for order in orders]
        if not used_atomics and not all(same):
            self.faults.append(f"{launch.kernel.name}: the order of blocks matters")
