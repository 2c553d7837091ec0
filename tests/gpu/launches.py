"""The launches that gpuloc's kernel functions make on sample arguments, and checks on them."""

from functools import cache

import numpy as np

from gpuloc.device import cuda
from gpuloc.device.samples import copies, samples
from tests.gpu import host, stand_in

DTYPES = list(cuda.C_TYPES)
FUNCTIONS = list(samples(np.float64, 2, 1))
# (n, F, patches): the least, odd and even n, F = 1, and F around a reduction's 32 threads.
SIZES = [(1, 1, 1), (2, 1, 1), (7, 1, 3), (8, 32, 2), (13, 33, 3), (20, 70, 2), (33, 5, 5)]


def record(functions, dtypes, sizes):
    """The launches, as they stand before they run."""
    found = []
    with stand_in.installed(run=found.append):
        for dtype in dtypes:
            for size in sizes:
                arguments = samples(dtype, *size)
                for name in functions:
                    getattr(cuda, name)(*copies(stand_in.module, arguments[name]))
    return found


@cache
def shipped():
    """One launch for each source that ships."""
    return list({run.source: run for run in record(FUNCTIONS, DTYPES, SIZES[:1])}.values())


def build():
    host.load([launch.source for launch in shipped()])


def after(launch, blocks=None):
    """The arrays once all blocks have run, or only `blocks`, as flat unsigned integers."""
    copy = launch.copy()
    host.run(copy, blocks)
    return np.concatenate([a.ravel().view(f"u{a.itemsize}") for a in copy.arrays])


def check_blocks_are_independent(launch):
    before, whole = after(launch, []), after(launch)
    shuffled = np.random.default_rng(0).permutation(launch.grid)
    for order in (shuffled, range(launch.grid)[::-1]):
        assert np.array_equal(after(launch, order), whole), f"{launch.name}: block order matters"
    writers, merged = np.zeros(len(before), int), before.copy()
    for block in range(launch.grid):
        alone = after(launch, [block])
        written = alone != before
        writers += written
        merged[written] = alone[written]
    assert writers.max() == 1, f"{launch.name}: two blocks write one element, or none writes"
    assert np.array_equal(merged, whole), f"{launch.name}: a block reads what another writes"
