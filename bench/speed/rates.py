"""Arithmetic and memory rates: those that a run achieves, and the machine's own."""

import time
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np

from gpuloc.device import select
from gpuloc.operators import Dense, Factored, Screened
from gpuloc.solver import tournament


@contextmanager
def counting(device_name):
    """Count the GEMM operations of gradients and the bytes of sweeps, and time both."""
    device = select(device_name)
    counts = dict.fromkeys(("flops", "flop_seconds", "bytes", "byte_seconds"), 0.0)
    depth = []

    def timed(function, amount, unit):
        def wrapper(*arguments):
            depth.append(unit)
            device.wait()
            begin = time.perf_counter()
            result = function(*arguments)
            device.wait()
            counts[f"{unit}_seconds"] += time.perf_counter() - begin
            counts[f"{unit}s"] += amount(*arguments)
            depth.pop()
            return result

        return wrapper

    def tasks(self, *arguments, original=Screened._tasks):
        for tile, dtype, columns in original(self, *arguments):
            counts["flops"] += 2 * tile.values.size * len(columns) * bool(depth)
            yield tile, dtype, columns

    flops = {
        Dense: lambda self, *_: 2 * (len(self.matrices) + 1) * self.n**3,
        Factored: lambda self, *_: 4 * sum(factor.size for factor in self.factors) * self.n,
        Screened: lambda self, *_: 4 * self.orbitals.size * self.n,
    }
    # Each round reads and writes its tensor once.
    sweep = timed(tournament.sweep, lambda t, _, rounds, *__: 2 * t.nbytes * len(rounds), "byte")
    with ExitStack() as stack:
        for form, amount in flops.items():
            stack.enter_context(mock.patch.object(form, "at", timed(form.at, amount, "flop")))
        stack.enter_context(mock.patch.object(Screened, "_tasks", tasks))
        stack.enter_context(mock.patch.object(tournament, "sweep", sweep))
        yield counts


def machine(device_name):
    """The best rates of a large GEMM and of a copy; for a card, its nominal bandwidth too."""
    with select(device_name) as device:
        xp, size = device.xp, 8192 if device.is_gpu else 2000

        def best(work):
            times = []
            for _ in range(4):
                device.wait()
                begin = time.perf_counter()
                work()
                device.wait()
                times.append(time.perf_counter() - begin)
            return min(times)

        out = {}
        for dtype in (np.float64, np.float32):
            matrix = xp.ones((size, size), dtype)
            out[dtype.__name__] = 2 * size**3 / best(lambda matrix=matrix: matrix @ matrix)
        source, target = xp.ones(2**25), xp.ones(2**25)
        out["copy"] = 2 * source.nbytes / best(lambda: xp.copyto(target, source))
        if device.is_gpu:
            attributes = xp.cuda.Device(device.index).attributes
            if clock := attributes.get("MemoryClockRate"):
                out["nominal"] = 2e3 * clock * attributes["GlobalMemoryBusWidth"] / 8
        return out
