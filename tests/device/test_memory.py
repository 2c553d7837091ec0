import math
import resource

import psutil
import pytest

from gpuloc.device import Device, memory
from gpuloc.device.memory import container_headroom, parse_size


@pytest.mark.parametrize(
    ("size", "expected"),
    [(500, 5e8), ("500", 5e8), ("4GB", 4e9), (" 1.5 g ", 1.5e9), ("512MiB", 2**29)],
)
def test_sizes_are_megabytes_unless_they_say_otherwise(size, expected):
    assert parse_size(size) == expected


@pytest.mark.parametrize(
    ("mount", "limit", "usage", "cache"),
    [
        ("", "memory.max", "memory.current", "inactive_file"),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    ],
)
def test_the_tightest_container_limit_counts_less_its_file_cache(
    tmp_path, mount, limit, usage, cache
):
    (membership := tmp_path / "cgroup").write_text("0::/batch/job\n")
    assert container_headroom(tmp_path, membership) == math.inf
    for group, most in (("batch", "1000"), ("batch/job", "max")):
        (folder := tmp_path / mount / group).mkdir(parents=True)
        (folder / limit).write_text(most)
        (folder / usage).write_text("400")
        (folder / "memory.stat").write_text(f"anon 300\n{cache} 50\n")
    assert container_headroom(tmp_path, membership) == 650


@pytest.mark.parametrize(
    ("kind", "usage"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]
)
def test_a_ulimit_bounds_what_is_free(kind, usage):
    before = resource.getrlimit(kind)
    taken = getattr(psutil.Process().memory_info(), usage)
    resource.setrlimit(kind, (taken + 200_000_000, before[1]))
    try:
        free = Device().free_memory()
    finally:
        resource.setrlimit(kind, before)
    assert free == pytest.approx(200_000_000, rel=0.05)


def test_ranks_on_one_host_divide_its_memory(monkeypatch):
    monkeypatch.setattr(memory, "container_headroom", lambda: 9000)
    device = Device()
    device.share(lambda place: [place, place, ("another host", None), place])
    assert device.free_memory() == 3000
