"""The state of the make-believe GPUs: their memory, and counts of all that is asked of them."""

import math
from collections import Counter
from dataclasses import dataclass, field

from tests.gpu import host, real


@dataclass(eq=False)
class Machine:
    """
    Attributes:
        capacities: each GPU's bytes.
        hidden: bytes that are reported as free and yet can't be had.
        counts: "launches" of gpuloc's kernels, "operations" of CuPy's own, "uploads",
            "downloads", "syncs", "bytes up", "bytes down", "bytes touched" by launches and
            operations, and the "flops" of matrix products.
        downloads: the (shape, dtype) of each.
        run: what executes a `host.Launch`.
    """

    capacities: tuple = (8 * 10**9,)
    hidden: int = 0
    limit: int = 0
    current: int = 0
    used: Counter = field(default_factory=Counter)
    peak: int = 0
    refusals: int = 0
    counts: Counter = field(default_factory=Counter)
    downloads: list = field(default_factory=list)
    allocator: object = None
    run: object = host.run

    def upload(self, array):
        self.counts.update({"uploads": 1, "bytes up": array.nbytes})

    def download(self, array):
        self.counts.update({"downloads": 1, "syncs": 1, "bytes down": array.nbytes})
        self.downloads.append((array.shape, array.dtype))


class Allocation:
    """Memory on the current GPU, shared by an array and its views."""

    size = 0

    def __init__(self, machine, size):
        self.machine, self.device = machine, machine.current
        size = -(-size // 512) * 512
        used = machine.used[self.device]
        room = min(machine.capacities[self.device] - machine.hidden, machine.limit or math.inf)
        if used + size > room:
            machine.refusals += 1
            raise real.cupy.cuda.memory.OutOfMemoryError(size, used, machine.limit)
        self.size = size
        machine.used[self.device] = used + size
        machine.peak = max(machine.peak, used + size)

    def __del__(self):
        self.machine.used[self.device] -= self.size


class Active:
    machine = Machine()


class Device:
    def __init__(self, device=None):
        self.id = Active.machine.current if device is None else int(device)
        self._previous = []

    def __enter__(self):
        if not 0 <= self.id < len(Active.machine.capacities):
            raise real.cupy.cuda.runtime.CUDARuntimeError(101)
        self._previous.append(Active.machine.current)
        Active.machine.current = self.id
        return self

    def __exit__(self, *_):
        Active.machine.current = self._previous.pop()

    def synchronize(self):
        Active.machine.counts["syncs"] += 1


class MemoryPool:
    """It caches nothing."""

    def malloc(self, size):
        return Allocation(Active.machine, size)

    def free_bytes(self):
        return 0

    def used_bytes(self):
        return Active.machine.used[Active.machine.current]

    def get_limit(self):
        return Active.machine.limit

    def free_all_blocks(self):
        Active.machine.counts["releases"] += 1
