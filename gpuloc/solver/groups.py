"""Sorting orbitals into groups, so that the pairs that matter most fall within one."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from gpuloc.device import Array, fetch
from gpuloc.linalg import largest_in_rows

_PARTNERS = 6


@dataclass(frozen=True, eq=False)
class Groups:
    """Disjoint groups of orbitals, padded to one width m with copies of their first member.

    Attributes:
        members: (B, m) on the device.
        sizes: (B,) on the device.
        live: on the device, the positions in the flattened `members` that aren't padding.
    """

    members: Array
    sizes: Array
    live: Array

    @classmethod
    def of(cls, xp: Any, lists: list[list[int]]) -> "Groups":
        width = max(map(len, lists))
        width += width % 2
        members = np.array([group + group[:1] * (width - len(group)) for group in lists], np.int64)
        sizes = np.array([len(group) for group in lists], np.int64)
        live = np.flatnonzero(np.arange(width) < sizes[:, None])
        return cls(xp.asarray(members), xp.asarray(sizes), xp.asarray(live))


def batches(xp: Any, lists: list[list[int]], count: int, budget: int) -> Iterator[Groups]:
    """`lists` in batches whose blocks of `count` operators take about `budget` bytes."""
    size = max(1, budget // (8 * count * max(map(len, lists)) ** 2))
    for first in range(0, len(lists), size):
        yield Groups.of(xp, lists[first : first + size])


def cluster(affinity: Array, limit: int) -> list[list[int]]:
    """Join orbitals along the pairs of highest `affinity` (n, n), up to `limit` to a group.

    Only each orbital's few best partners go to the host.
    """
    n = len(affinity)
    if n <= limit:
        return [list(range(n))]
    best, values = fetch(*largest_in_rows(affinity, min(_PARTNERS + 1, n), own_first=True))
    flat = (np.arange(n)[:, None] * n + best[:, 1:]).ravel()
    edges = flat[np.argsort(-values[:, 1:].ravel(), kind="stable")]
    group_of = [[i] for i in range(n)]
    for i, j in zip(*(side.tolist() for side in np.divmod(edges, n)), strict=True):
        first, second = group_of[i], group_of[j]
        if first is not second and len(first) + len(second) <= limit:
            first += second
            for member in second:
                group_of[member] = first
    return [sorted(group) for i, group in enumerate(group_of) if group[0] == i]


def pack(lists: list[list[int]], limit: int) -> list[list[int]]:
    """Merge small groups, since padding costs as much as orbitals do."""
    bins: list[list[int]] = []
    for size, groups in groupby(sorted(lists, key=len, reverse=True), len):
        first = 0  # The bins before it have no room for this size.
        for group in groups:
            while first < len(bins) and len(bins[first]) + size > limit:
                first += 1
            if first == len(bins):
                bins.append([])
            bins[first] += group
    return bins
