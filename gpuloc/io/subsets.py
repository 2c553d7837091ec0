"""Files with only some of the occupied orbitals, such as an active space or one spin.

No format marks such a file. It must be told from a whole state with ECPs or ghosts, whose atoms
also lack cores or electrons, and from a file that was cut off between two orbitals.

A subset loads with a warning, and its `Wavefunction.partial` is true. An undeclared ECP beyond neon
then needs a `[Core]` section. A Molden file has no end mark, so a cut exactly between two occupied
orbitals looks like a cation. That gives a warning, and a charge above 4 + atoms/20 is refused.
gpuloc's own files state their number of orbitals.
"""

import numpy as np
from pyscf.data import radii
from scipy.spatial.distance import cdist

from gpuloc.io.census import GHOST_ELECTRONS, Census
from gpuloc.io.contents import Contents, Orbitals
from gpuloc.io.occupations import is_whole


def largest_charge(atoms: int | np.integer, *, open_ended: bool) -> float:
    """The largest plausible net charge. It is lower if the file ends on an occupied orbital."""
    return 4 + atoms / 20 if open_ended else 8 + atoms / 10


def spans_basis(contents: Contents, census: Census, sets: list[Orbitals]) -> bool:
    """Whether there are as many orbitals as spherical basis functions, so that none is missing."""
    return max(len(each.occ) for each in sets) + contents.left_out >= census.mol.nao_nr(cart=False)


def lacks_cores(census: Census) -> bool:
    """Whether atoms with all-electron bases have empty 1s shells, and can't be ghosts.

    Ghosts have next to no electrons, are bonded to no real atom, and leave a whole molecule.
    """
    empty = census.coreless & census.all_electron
    if not empty.any():
        return False
    if (census.electrons[empty] > 2 * GHOST_ELECTRONS).any():
        return True
    real = ~empty & (census.declared > 0) & (census.electrons >= GHOST_ELECTRONS)
    if not real.any():
        return True
    coords = census.mol.atom_coords()
    reach = 1.2 * radii.COVALENT[census.elements.clip(max=len(radii.COVALENT) - 1)]
    if (cdist(coords[empty], coords[real]) < reach[empty, None] + reach[real]).any():
        return True
    if census.coreless[real].any():  # Undeclared ECPs leave the charge open for now.
        return False
    charge = census.declared[real].sum() - census.total
    return bool(charge > largest_charge(real.sum(), open_ended=True))


def lacks_electrons(census: Census, charges: np.ndarray, electrons: float) -> bool:
    """Whether too few electrons are there for an ion with these nuclear `charges`."""
    charge, atoms = charges.sum() - electrons, np.count_nonzero(charges)
    if (census.suspects & ~census.coreless).any():
        return bool(atoms > 1 and charge > largest_charge(atoms, open_ended=False))
    # With no filled 1s shell, the lowest orbitals may be missing, so the test is stricter.
    limit = min(max(1.5, charges.sum() / 4 - 0.5), largest_charge(atoms, open_ended=False))
    return bool(charge > limit)


def looks_cut(contents: Contents, census: Census, sets: list[Orbitals], *, raw: bool) -> bool:
    """Whether the orbitals are an SCF's, from the lowest one up to where the file breaks off.

    `raw` says that the dialect is that of ORCA or xtb, which never write a subset themselves.
    """
    first = sets[0]
    if not first.occ.size or np.isnan(first.energy).any() or not is_whole(first.occ):
        return False
    numbers = census.elements * census.all_electron
    has_lowest = not census.coreless[numbers == numbers.max()].all() if numbers.any() else raw
    if not has_lowest:
        return False
    if len(sets) == 2 or first.occ.max() > 1.5:
        return bool(sets[-1].occ.all())
    # These are one spin's orbitals, and the other's would have followed.
    if contents.electrons is not None:
        return False
    if contents.halved is False:
        return True
    if not first.occ.all():
        return not spans_basis(contents, census, sets)
    atoms = np.count_nonzero(census.declared)
    return bool(
        census.declared.sum() - 2 * first.occ.sum() > largest_charge(atoms, open_ended=True)
    )


def without_stand_ins(orbitals: Orbitals, nuclear_charge: int) -> Orbitals:
    """A subset's occupations all made 1, where they are those that PySCF writes by default.

    PySCF fills as many orbitals as the molecule has α electrons, whichever orbitals they are.
    """
    filled = round(orbitals.occ.sum())
    by_default = np.array_equal(orbitals.occ, np.arange(len(orbitals.occ)) < filled)
    if by_default and np.isnan(orbitals.energy).all() and 2 * filled >= nuclear_charge:
        return orbitals._replace(occ=np.ones_like(orbitals.occ))
    return orbitals
