"""Nuclear charges for files that don't declare their ECPs, valence-only bases or ghosts.

An atom lacks a core if the occupied orbitals put no electron in a model of its 1s orbital. The
core is then the closed set of shells that brings its Mulliken charge, and the net charge,
nearest to zero. Such sets differ by six electrons or more, far beyond a Mulliken charge's error.
"""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.elements import ELEMENTS

from gpuloc.errors import InputError
from gpuloc.io.contents import Orbitals, Shell
from gpuloc.io.shells import build_molecule

ADVICE = "declare the cores, in a Molden file by a [Core] section with lines such as 'Pt: 60'"
# Core size: the range of elements for which ECPs or valence bases leave it out.
_CORES = {
    2: (3, 36),
    10: (11, 54),
    18: (19, 36),
    28: (30, 71),
    36: (37, 54),
    46: (48, 71),
    54: (55, 71),
    60: (72, 118),
    68: (72, 86),
    78: (80, 118),
    86: (87, 103),
    92: (104, 118),
}
_MAX_DOUBTFUL = 10


def usual_cores(z: int) -> list[int]:
    """The core sizes that leave the 4f shell whole, inside or outside."""
    return [core for core, (first, last) in _CORES.items() if first <= z <= last]


def _candidates(z: int, f_electrons: float, charge_known: bool) -> list[int]:
    if 57 <= z <= 71 and f_electrons < 0.5:
        # The open f shell is in the core, filled as for the trivalent ion unless told otherwise.
        return sorted({28, z - 11, z - 3, *((z - 12, z - 10) if charge_known else ())})
    return usual_cores(z)


def _one_s_overlaps(mol: Any, elements: np.ndarray) -> np.ndarray:
    """(atoms, nao) overlaps with the best single Gaussian for each atom's Slater 1s orbital."""
    exponents = 0.271 * (np.maximum(elements, 1) - 0.3) ** 2
    shells = [Shell(a, 0, True, np.array([e]), np.ones(1)) for a, e in enumerate(exponents)]
    probes = build_molecule(elements, elements, mol.atom_coords(), shells)
    return gto.intor_cross("int1e_ovlp_cart" if mol.cart else "int1e_ovlp_sph", probes, mol)


def _choose(
    groups: list[list[int]], options: list[list[tuple[float, int]]], excess: float, spread: float
) -> tuple[list[int], bool]:
    """The cheapest choice of one (cost, core) a group, and whether another is as good.

    The net charge is `excess` less all cores, and is expected to be 0 within `spread`.
    """
    doubt = np.argsort([o[1][0] - o[0][0] if len(o) > 1 else np.inf for o in options])
    free = set(doubt[:_MAX_DOUBTFUL].tolist())
    width = 4 if len(groups) <= 5 else 2
    ranked = []
    for choice in itertools.product(
        *(o[: width if i in free else 1] for i, o in enumerate(options))
    ):
        cores = [core for _, core in choice]
        net = excess - sum(core * len(group) for core, group in zip(cores, groups, strict=True))
        ranked.append((sum(cost for cost, _ in choice) + (net / spread) ** 2, cores))
    ranked.sort()
    return ranked[0][1], len(ranked) > 1 and ranked[1][0] - ranked[0][0] < 1


def infer_charges(
    mol: Any,
    overlap: np.ndarray,
    sets: list[Orbitals],
    elements: np.ndarray,
    declared: np.ndarray,
    net_charge: int | None,
) -> np.ndarray:
    """(atoms,) the nuclear charges that these electrons see. `declared` ones below Z are kept."""
    suspects = (declared == elements) & (elements > 2)
    if not suspects.any():
        return declared
    coeff = np.hstack([each.coeff[:, each.occ > 1e-3] for each in sets])
    occ = np.concatenate([each.occ[each.occ > 1e-3] for each in sets])
    one_s = _one_s_overlaps(mol, elements)
    coreless = suspects & ((one_s @ coeff) ** 2 @ occ < 0.5)
    if not coreless.any() or not occ.size:
        return declared

    by_function = np.einsum("pi,pi,i->p", overlap @ coeff, coeff, occ)
    sizes = np.diff(mol.ao_loc_nr())
    atom_of, l_of = (np.repeat(mol._bas[:, slot], sizes) for slot in (gto.ATOM_OF, gto.ANG_OF))
    electrons = np.bincount(atom_of, by_function, mol.natm)
    f_electrons = np.bincount(atom_of, by_function * (l_of == 3), mol.natm)

    charges = declared.copy()
    for atom in np.flatnonzero(coreless & (electrons < 1)):
        # Empty, though its own functions could hold a 1s orbital: a ghost.
        own = np.flatnonzero((atom_of == atom) & (l_of == 0))
        inverse = np.linalg.pinv(overlap[np.ix_(own, own)], hermitian=True)
        if one_s[atom, own] @ inverse @ one_s[atom, own] > 0.8:
            charges[atom], coreless[atom] = 0, False
    if (charges != declared).any():
        charges[(elements <= 2) & (electrons < 0.15)] = 0

    # Atoms share a label when they share an element and a basis, and then they share a core.
    by_label = defaultdict(list)
    for atom in np.flatnonzero(coreless):
        kind = elements[atom], repr(mol.basis[mol.atom_symbol(atom)])
        by_label[kind].append(int(atom))
    groups, options = list(by_label.values()), []
    excess = charges.sum() - occ.sum()
    # A converter that knew nothing of the cores counts them into the charge that it states.
    known = net_charge is not None and abs(excess - net_charge) > 0.5
    for group in groups:
        z = int(elements[group[0]])
        missing = z - electrons[group].mean()
        cores = _candidates(z, f_electrons[group].mean(), known)
        if net_charge is not None and not known:
            cores = [0, *cores]  # or it wrote the reduced charge as the atomic number
        # Atoms with ECPs are more often cations than anions, hence the half.
        options.append(sorted((((missing - core - 0.5) / 2) ** 2, core) for core in cores))
    if known and net_charge is not None:
        cores, doubtful = _choose(groups, options, excess - net_charge, 0.1)
    else:
        cores, doubtful = _choose(groups, options, excess, 2 + mol.natm / 20)
    for group, core in zip(groups, cores, strict=True):
        charges[group] -= core
        name = f"atom {group[0] + 1} ({ELEMENTS[elements[group[0]]]})"
        if not core:
            raise InputError(
                f"{name} has no core orbitals, yet all its electrons: the file gives an ECP's "
                "charge as the atomic number, as Psi4 1.3 does; write a Molden file instead"
            )
        if doubtful or abs(charges[group].mean() - electrons[group].mean()) > 6.5:
            raise InputError(
                f"{name} has no core orbitals, and the electrons don't tell how many are left "
                f"out; {ADVICE}"
            )
    return charges


def describe(elements: np.ndarray, declared: np.ndarray, charges: np.ndarray) -> tuple[str, ...]:
    """Repairs that say how `charges` differ from the `declared` ones."""
    changed = charges != declared
    repairs = []
    if (cored := changed & (charges > 0)).any():
        pairs = sorted(set(zip(elements[cored], (elements - charges)[cored], strict=True)))
        listed = ", ".join(f"{ELEMENTS[z]} {core}" for z, core in pairs)
        repairs.append(f"took undeclared cores off the nuclear charges (electrons: {listed})")
    if len(ghosts := np.flatnonzero(changed & (charges == 0)) + 1):
        listed = ", ".join(map(str, ghosts[:8])) + (", …" if len(ghosts) > 8 else "")
        repairs.append(f"took atoms with no electrons or no basis for ghosts (atoms {listed})")
    return tuple(repairs)
