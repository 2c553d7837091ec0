"""Nuclear charges for files that don't declare their ECPs, valence-only bases or ghosts.

An atom lacks a core if the occupied orbitals put no electron in a model of its 1s orbital. The
core is then the closed set of shells that brings its Mulliken charge, and the net charge,
nearest to zero. Such sets differ by six electrons or more, far beyond a Mulliken charge's error.
Cores that hold an open f shell differ by one electron, and only the net charge tells them apart.

| the file has | result |
|---|---|
| a reduced charge among its atoms, or a `[Core]`, `[Pseudo]` or `[Nval]` section | as declared |
| a charge of 0, or a name such as `X-O`, `Ghost-O`, `Bq`, `O:` or `@O` | a ghost |
| a full atomic number, but an empty 1s shell (xtb, Q-Chem, NWChem) | the core is inferred |
| an all-electron basis with no electrons on it, or an atom with no basis | a ghost |

If two cores fit about equally, the file is refused. So is an undeclared f-in-core ECP, unless the
file states its charge or the trivalent ion's core makes the molecule neutral. Undeclared ghosts are
found only where one is heavier than helium. Psi4 1.3's fchk files with ECPs lose the element and
are refused; its Molden files work.
"""

import itertools
from collections import defaultdict

import numpy as np
from pyscf.data.elements import ELEMENTS

from gpuloc.errors import InputError
from gpuloc.io.census import GHOST_ELECTRONS, Census

ADVICE = "declare the cores, in a Molden file by a [Core] section with lines such as 'Pt: 60'"
# For each core size, the range of elements whose ECPs or valence bases leave that core out.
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
    # An open f shell in the core is filled as for the trivalent ion unless told otherwise.
    if 57 <= z <= 71 and f_electrons < 0.5:
        return sorted({28, z - 11, z - 3, *((z - 12, z - 10) if charge_known else ())})
    if 91 <= z <= 103 and f_electrons < 0.5:
        return [core for core in range(z - 14, z - 9) if core >= 78] if charge_known else [z - 11]
    return usual_cores(z)


def _holds_open_f(z: int, core: int) -> bool:
    """Whether this is one of an element's several f-in-core ECPs, each made for one valence."""
    return (58 <= z <= 70 or 91 <= z <= 102) and z - 14 <= core <= z - 10


def _choose(
    groups: list[list[int]], options: list[list[tuple[float, int]]], excess: float, spread: float
) -> tuple[list[int], bool]:
    """The cheapest choice of one (cost, core) for each group, and whether another is as good.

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


def _name(census: Census, atom: int) -> str:
    return f"atom {atom + 1} ({ELEMENTS[census.elements[atom]]})"


def charges_from_basis(census: Census) -> np.ndarray:
    """(atoms,) the nuclear charges from the basis alone, for a file that lacks some orbitals."""
    charges = census.declared.copy()
    for atom in np.flatnonzero(census.suspects & ~census.all_electron).tolist():
        core, *others = usual_cores(int(census.elements[atom]))
        if others:
            raise InputError(
                f"{_name(census, atom)} has a basis for an ECP, and with only some of the orbitals "
                f"the size of its core is ambiguous; {ADVICE}"
            )
        charges[atom] -= core
    return charges


def infer_charges(census: Census, net_charge: int | None) -> np.ndarray:
    """(atoms,) the nuclear charges that these electrons see. Declared ones below Z are kept."""
    mol, elements, charges = census.mol, census.elements, census.declared.copy()
    if not census.coreless.any() or not census.total:
        return charges
    electrons = census.electrons
    # An atom that is empty, though its own functions could hold a 1s orbital, is a ghost.
    ghosts = census.coreless & census.all_electron & (electrons < 1)
    coreless = census.coreless & ~ghosts
    if ghosts.any():
        charges[ghosts | ((elements <= 2) & (electrons < GHOST_ELECTRONS))] = 0

    # Atoms share a label when they share an element and a basis, and then they share a core.
    by_label = defaultdict(list)
    for atom in np.flatnonzero(coreless):
        kind = elements[atom], repr(mol.basis[mol.atom_symbol(atom)])
        by_label[kind].append(int(atom))
    groups, options = list(by_label.values()), []
    excess = charges.sum() - census.total
    # A converter that knew nothing of the cores counts them into the charge that it states.
    known = net_charge is not None and abs(excess - net_charge) > 0.5
    for group in groups:
        z = int(elements[group[0]])
        missing = z - electrons[group].mean()
        cores = _candidates(z, census.f_electrons[group].mean(), known)
        if net_charge is not None and not known:
            # The writer may instead have given the reduced charge as the atomic number.
            cores = [0, *cores]
        # Atoms with ECPs are more often cations than anions, so a charge of +0.5 is expected.
        options.append(sorted((((missing - core - 0.5) / 2) ** 2, core) for core in cores))
    if known and net_charge is not None:
        cores, doubtful = _choose(groups, options, excess - net_charge, 0.1)
    else:
        cores, doubtful = _choose(groups, options, excess, 2 + mol.natm / 20)
    for group, core in zip(groups, cores, strict=True):
        charges[group] -= core
        name = _name(census, group[0])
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
    net = round(charges.sum() - census.total)
    for group, core in zip(groups, cores, strict=True):
        z = int(elements[group[0]])
        if _holds_open_f(z, core) and net != (net_charge if known else 0):
            raise InputError(
                f"{_name(census, group[0])} has its f shell in an undeclared core, whose size is "
                f"ambiguous: {z - 10} electrons for the divalent ion, {z - 11} for the trivalent "
                f"or {z - 12} for the tetravalent; {ADVICE}"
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
