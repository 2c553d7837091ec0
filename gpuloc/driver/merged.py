"""Telling when NPL's maximum holds two bonds of one atom as their sum and difference.

Mixing two bonds costs NPL at their outer atoms. It gains at the shared atom, where the sum takes
the s character and so a stronger potential. Light outer atoms, such as hydrogen, can lose that
contest. The orbitals are then a true maximum, and still not the bonds that a chemist expects.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from gpuloc.device import Array, diagonal_of, fetch
from gpuloc.errors import GpulocWarning
from gpuloc.functionals import Job
from gpuloc.linalg import segment_sums

# Two orbitals lie on the same atoms if the cosine of their populations is above this.
_SAME_ATOMS = 0.85
# Parting a sum and difference moves this much of an orbital to each of two atoms, or more. It is
# half of an outer atom's share in its bond, and far more than any tail.
_MOVED = 0.12
# A population below this shows that Mulliken's means nothing here, as in most virtual orbitals.
_NEGATIVE = -0.1
_MOST_NAMED = 3


def merged_bonds(job: Job, coeff: Array, s_coeff: Array) -> list[tuple[int, ...]]:
    """(i, j, atom, atom) for each two columns that are the sum and difference of two orbitals.

    The atoms are those on which the two orbitals would lie apart.
    """
    put, sums = job.device.put, segment_sums
    bounds = put(job.shells.atom_bounds)
    shares = sums(coeff * s_coeff, bounds)
    norms = (shares * shares).sum(0)
    units = (shares / np.sqrt(norms)).astype(np.float32)
    cosines = units.T @ units
    diagonal_of(cosines)[...] = 0
    partners, cosine, most, least = fetch(
        cosines.argmax(0),
        cosines.max(0),
        shares.max(0),
        (-shares).max(0),
    )
    # An orbital on one atom has no outer atoms to part.
    spread = (most < 1 - _MOVED) & (-least > _NEGATIVE)
    own = np.flatnonzero((cosine > _SAME_ATOMS) & spread & spread[partners])
    if not len(own):
        return []
    pairs = np.unique(np.sort([own, partners[own]], axis=0), axis=1)
    (a, s_a), (b, s_b) = ([m.take(put(side), axis=1) for m in (coeff, s_coeff)] for side in pairs)
    moved = sums(0.5 * (a * s_b + b * s_a), bounds)
    gained, lost, *places = fetch(
        moved.max(0),
        (-moved).max(0),
        moved.argmax(0),
        (-moved).argmax(0),
    )
    table = np.concatenate([pairs, np.sort(job.shells.atom_order[np.array(places)], axis=0)])
    return [tuple(row) for row in table.T[np.minimum(gained, lost) > _MOVED].tolist()]


def warn_if_merged(job: Job, rotation: Array, coeff: Array, region: Sequence[int] | None) -> None:
    """For the NPL orbitals `coeff`, which are `job.sorted_coeff @ rotation`."""
    if region is not None:
        columns = job.device.put(np.array(region))
        rotation, coeff = rotation.take(columns, axis=1), coeff.take(columns, axis=1)
    # A large job has dropped its overlaps, and those of local orbitals are the quicker to make.
    s_coeff = job.over(coeff).rough_s_coeff if job.accuracy else job.s_coeff @ rotation
    found = merged_bonds(job, coeff, s_coeff)
    if not found:
        return
    names = [" and ".join(f"{job.mol.elements[a]}{a + 1}" for a in m[2:]) for m in found]
    more = f"; {len(names) - _MOST_NAMED} more pairs" if len(names) > _MOST_NAMED else ""
    warnings.warn(
        "NPL's maximum holds two bonds as their sum and difference, so that each orbital lies on "
        f"both {'; on both '.join(names[:_MOST_NAMED])}{more}. The density is unaffected; for "
        "separate bonds, use the method ibo or pm",
        GpulocWarning,
        stacklevel=3,
    )
