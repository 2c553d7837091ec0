"""Charges, spins and Wiberg bond orders, from each spin's density matrix P in its IAOs.

    charge(A) = Z(A) − Σ_s Σ_μ∈A P_s[μ, μ]
    order(A, B) = 2 Σ_s Σ_μ∈A Σ_ν∈B P_s[μ, ν]²

For a closed shell the order is Wiberg's sum of squares of the total density matrix. Taking the
spins apart gives O₂ its 2 and H₂⁺ its ½.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf.data.elements import ELEMENTS
from scipy.spatial import KDTree

from gpuloc.analysis.amplitudes import MOST_IAOS, compact_groups
from gpuloc.analysis.axial import by_projection
from gpuloc.analysis.records import Atom, Bond, Residue
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.analysis.sources import Density
from gpuloc.atoms.minimal import Reference
from gpuloc.device import Device, to_host

_LISTED = 0.1  # The least order for two atoms to be listed, unless one is the other's ligand.
_REACH = 7.0  # bohr; atoms farther apart are not tried.


def electrons(density: Density, minimal: Reference, count: int) -> np.ndarray:
    """(count,) this spin's electrons on each atom."""
    diagonal = np.einsum("pi,pi->p", density.factor, density.factor)
    return np.bincount(minimal.atoms, diagonal + minimal.core * density.lacks_cores, count)


def atoms(
    mol: Any, densities: Sequence[Density] | None, minimal: Reference, skeleton: Skeleton
) -> tuple[Atom, ...]:
    charges = spins = [None] * mol.natm
    if densities:
        up, down = (electrons(density, minimal, mol.natm) for density in densities)
        charges, spins = (mol.atom_charges() - up - down).tolist(), (up - down).tolist()
    return tuple(
        Atom(index=k, name=name, element=ELEMENTS[z], charge=charges[k], spin=spins[k])
        for k, (name, z) in enumerate(zip(skeleton.names, skeleton.numbers, strict=True))
    )


def totals(atoms: Sequence[Atom], members: Sequence[int]) -> dict[str, Any]:
    """The `charge` and the `spin` of these atoms together; None where they are unknown."""
    values = {key: [getattr(atoms[k], key) for k in members] for key in ("charge", "spin")}
    return {key: None if None in parts else float(sum(parts)) for key, parts in values.items()}


def residues(atoms: Sequence[Atom], skeleton: Skeleton) -> tuple[Residue, ...]:
    return tuple(
        Residue(name=name, atoms=tuple(members), **totals(atoms, members))
        for name, members in skeleton.residues
    )


def bonds(
    densities: Sequence[Density], minimal: Reference, skeleton: Skeleton, device: Device
) -> tuple[Bond, ...]:
    """In the order of the atoms. P is made one neighbourhood at a time, and never whole."""
    coords, owners = skeleton.coords, minimal.atoms
    edges = np.searchsorted(owners, np.arange(len(coords) + 1))
    factors = [density.factor for density in dict.fromkeys(densities)]
    if len(owners) > MOST_IAOS:
        # At this size the amplitudes were made in single precision, which is twice as fast.
        factors = [factor.astype(np.float32) for factor in factors]
    factors = [device.put(factor) for factor in factors]
    metals = np.flatnonzero(skeleton.is_metal).tolist()
    wanted = {(min(m, a), max(m, a)) for m in metals for a in skeleton.ligands(m)}
    found, present = [], np.unique(owners)
    for group in map(np.sort, compact_groups(coords, present) if len(present) else ()):
        near = present[KDTree(coords[group]).query(coords[present])[0] < _REACH]
        rows, columns = (np.flatnonzero(np.isin(owners, part)) for part in (group, near))
        blocks = [x[device.put(rows)] @ x[device.put(columns)].T for x in factors]
        density = np.array([to_host(block) for block in blocks]) * (4 / len(factors)) ** 0.5
        tops, lefts = np.searchsorted(owners[rows], group), np.searchsorted(owners[columns], near)
        orders = np.add.reduceat(np.add.reduceat((density**2).sum(axis=0), tops), lefts, axis=1)
        listed = orders >= _LISTED
        for a, b in wanted:
            listed[np.ix_(group == a, near == b)] = True
        for i, j in np.argwhere(listed & (group[:, None] < near)):
            a, b = int(group[i]), int(near[j])
            l_a, l_b = (minimal.l[edges[k] : edges[k + 1]] for k in (a, b))
            block = density[:, tops[i] :, lefts[j] :][:, : len(l_a), : len(l_b)]
            length = float(np.linalg.norm(coords[b] - coords[a]))
            if length >= _REACH:
                continue
            # Each element of P counts half by its function on either atom.
            axis = (coords[b] - coords[a]) / length
            sigma, pi, delta = (
                by_projection(np.hstack(list(block)), l_a, axis)
                + by_projection(np.vstack(list(block)).T, l_b, axis)
            ).tolist()
            parts = {"sigma": sigma / 2, "pi": pi / 2, "delta": delta / 2}
            found.append(Bond(atoms=(a, b), order=float(orders[i, j]), length=length, **parts))
    return tuple(sorted(found, key=lambda bond: bond.atoms))
