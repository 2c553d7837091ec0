"""The machine's own rates of arithmetic and of copying, which put the timings in scale."""

import time

import numpy as np

from gpuloc.device import select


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
