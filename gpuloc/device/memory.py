"""How much memory there is, and what a job may take of it."""

import math
import numbers
import re
import resource
from dataclasses import dataclass
from pathlib import Path

import psutil

from gpuloc.errors import InputError, MemoryLimitError

ADVICE = (
    "It takes less with valence orbitals only, with fragments, with a region (around=, --around) "
    "or on more MPI ranks"
)
# Left on a card for what no plan counts: loaded kernels, and the workspace of its libraries.
GPU_RESERVE = 128_000_000
_UNITS = {"k": 1, "m": 2, "g": 3, "t": 4}
# (mount, limit, usage, the key in memory.stat of file cache that can be dropped), v2 then v1.
_CGROUPS = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def parse_size(size: float | str) -> int:
    """Bytes in a number of MB, as PySCF counts them, or in a string such as "4GB" or "512MiB"."""
    value = math.nan
    if isinstance(size, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?)b?)?\s*", size.lower())
        if match:
            value = float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2] or "m"]
    elif isinstance(size, numbers.Real) and not isinstance(size, bool):
        value = float(size) * 1e6
    if not 0 < value < math.inf:
        raise InputError(f'max_memory must be a number of MB or a size like "4GB", not {size!r}')
    return int(value)


def format_size(size: float) -> str:
    return f"{size / 1e9:.2f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def resident_memory() -> int:
    return int(psutil.Process().memory_info().rss)


def free_host_memory(sharers: int = 1) -> int:
    """Bytes that this process can still have, if `sharers` processes divide the machine's."""
    machine = min(psutil.virtual_memory().available, container_headroom())
    return int(max(0, min(machine / sharers, process_headroom())))


def process_headroom() -> float:
    """Bytes left under `ulimit -v` and `ulimit -d`, which count pages that were never touched."""
    usage = psutil.Process().memory_info()
    taken = {resource.RLIMIT_AS: usage.vms, resource.RLIMIT_DATA: getattr(usage, "data", 0)}
    limits = {kind: resource.getrlimit(kind)[0] for kind in taken}
    return min(
        (limits[kind] - taken[kind] for kind in taken if limits[kind] != resource.RLIM_INFINITY),
        default=math.inf,
    )


def container_headroom(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> float:
    """Bytes left under the tightest limit of this process' control groups and their parents."""
    try:
        groups = {line.split(":", 2)[2].strip("/") for line in membership.read_text().splitlines()}
    except (OSError, IndexError):
        groups = set()
    folders = {Path()} | {p for group in groups for p in (Path(group), *Path(group).parents)}
    headroom = math.inf
    for mount, limit, usage, cache in _CGROUPS:
        for folder in (root / mount / name for name in folders):
            try:
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                stat = (folder / "memory.stat").read_text()
            except (OSError, ValueError):  # No such group, or its limit is "max".
                continue
            dropped = re.search(rf"^{cache} (\d+)$", stat, re.MULTILINE)
            headroom = min(headroom, left + (int(dropped[1]) if dropped else 0))
    return headroom


@dataclass(frozen=True)
class Budget:
    """What one job may allocate.

    Attributes:
        available: bytes beyond those in use when the job began.
        used: bytes in use by then that count against the limit.
        batch: bytes for one batch of a loop that works in batches.
        source: where the limit comes from, for messages.
    """

    available: int
    used: int
    batch: int
    source: str

    @classmethod
    def plan(cls, free: int, used: int, limit: int | None, place: str, stacks: int = 0) -> "Budget":
        """From the bytes `free` on device `place`, and the user's `limit` on `used` and the job.

        A GPU's driver will take `stacks` of them for the kernels' stacks.
        """
        available, source = int(0.95 * free), f"{place} has {format_size(free)} free"
        if place != "cpu":
            available = min(available, free - GPU_RESERVE)
            source += f", of which {format_size(free - max(available, 0))} are left to CUDA"
        if limit is not None and limit - used < available:
            available, source = limit - used, f"max_memory allows {format_size(limit)}"
        else:
            used = 0
        if stacks:
            available, used = available - stacks, used + stacks
            source += (
                f" (the kernels for this basis reserve {format_size(stacks)} for their stacks)"
            )
        most = 32e6 if place == "cpu" else 512e6
        return cls(available, used, int(max(1e4, min(most, available / 50))), source)

    def fits(self, needed: float) -> bool:
        return needed <= self.available

    def require(self, needed: float, job: str) -> None:
        if not self.fits(needed):
            # Batches grow with the limit, so the figure is one that would be accepted.
            needed *= 1.12
            in_use = f" with the {format_size(self.used)} already in use" if self.used else ""
            raise MemoryLimitError(
                f"{job} needs {format_size(needed + self.used)}{in_use}, but {self.source}. "
                + ADVICE
            )
