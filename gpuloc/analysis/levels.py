"""One spin's fragment orbitals, and which of them formally hold an electron.

The valence density matrix in the IAOs is diagonalized within each metal and each covalently joined
rest, and the spin's electrons go to the most occupied of all these fragment orbitals. This is the
effective-oxidation-state rule. It needs the occupied space only, so the answer is the same for
every functional, selection and region.

Occupation alone misjudges very covalent bonds, so IUPAC's ionic approximation overrules it. Each
partly filled orbital of a metal shares one electron with exactly one orbital of the rest, its
partner, which the density matrix gives. If that partner is a lone pair or a bond of the ligands,
the electron is theirs, since they are the more electronegative. If it is antibonding in them, as
the π* of CO is, it only accepts back-donation, and occupation decides.

Equal metals, or equal ligands, that have the same claim to an electron share it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuloc.analysis.skeleton import Skeleton
from gpuloc.analysis.sources import Density, Source
from gpuloc.atoms.minimal import Reference

_TIE = 0.05  # Metals' orbitals this near in occupation share the last electrons evenly.
_SHARED = 0.25  # So do two that are this near, if the density matrix couples them by as much.
_DONOR = (0.25, 0.9)  # The occupations of ligand orbitals that may have given to a metal.

# A metal's orbital that is fuller than this is its own, whatever its partner: it makes no bond.
NONBONDING = 0.85
# A core orbital that is emptier than this is nearer to a covalent bond's half than to being full.
_OPEN_CORE = 0.75
# Below this overlap population a partner is antibonding within its ligands. The lone pair of
# cyanide has −0.07, a dithiolene's π orbital −0.13, and the π* of CO −0.3.
_ANTIBONDING = -0.1


class Shell(NamedTuple):
    """A metal's k fragment orbitals.

    Attributes:
        rows: (k,) its valence IAOs.
        vectors: (k, k) the orbitals in those, as columns.
        levels: (k,) their places in the `Levels`.
    """

    rows: np.ndarray
    vectors: np.ndarray
    levels: np.ndarray


@dataclass(frozen=True, eq=False)
class Levels:
    """One spin's k fragment orbitals.

    Attributes:
        occupation: (k,) from 0 to 1.
        ionic: (k,) whether it is a metal's, and its partner a lone pair or a bond of the ligands.
        fragment: (k,) as in `Skeleton.fragments`.
        l: (k,) a metal orbital's leading angular momentum, and −1 for a ligand's.
        electrons: (k,) how many each is given.
        shells: the orbitals of each metal, by its atom.
        shared: the sets of metals that share an electron.
    """

    occupation: np.ndarray
    ionic: np.ndarray
    fragment: np.ndarray
    l: np.ndarray
    electrons: np.ndarray
    shells: dict[int, Shell]
    shared: list[set[int]]

    @property
    def emptied(self) -> np.ndarray:
        """(k,) whether the ionic approximation gives the orbital's electron to the ligands."""
        return self.ionic & (self.occupation < NONBONDING)

    def count(self, fragment: int, l: int | None = None) -> float:
        return float(self.electrons[(self.fragment == fragment) & (l is None or self.l == l)].sum())

    def gaps(
        self, fragment: int, other: int | None = None, favour: float = 0
    ) -> tuple[float, float]:
        """The least occupation that an electron gives up in leaving `fragment`, and in joining it.

        It goes to or comes from the fragment `other`, or by default any. A gap is negative where
        the ionic approximation overruled the occupations. `favour` is taken off the occupations
        of the metals' orbitals that it empties.
        """
        own, n = self.fragment == fragment, self.occupation - favour * self.emptied
        rest = ~own if other is None else self.fragment == other
        loses, gains = (
            n[giver & (self.electrons > 0)].min(initial=2)
            - n[taker & (self.electrons < 1)].max(initial=-1)
            for giver, taker in ((own, rest), (rest, own))
        )
        return min(1.0, float(loses)), min(1.0, float(gains))


def _spectrum(factor: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The k eigenvalues of B Bᵀ for the rows B = `factor[inside]`, and the first j vectors (k, j).

    Full orbitals that have no part in the other rows lie wholly in B. Leaving them out spares a
    protein an eigenproblem of its own size.
    """
    block, count, full = factor[inside], factor.shape[1], 0
    partly = np.flatnonzero(np.einsum("pi,pi->i", factor, factor) < 0.98)
    if (outside := np.count_nonzero(~inside) + len(partly)) < count <= len(block):
        probes = np.vstack([factor[~inside], partly[:, None] == np.arange(count)])
        block, full = block @ np.linalg.qr(probes.T)[0], count - outside
    vectors, roots, _ = np.linalg.svd(block, full_matrices=False)
    return np.r_[roots**2, np.ones(full), np.zeros(len(block) - full - len(roots))], vectors


def _ligand_levels(
    factor: np.ndarray, inside: np.ndarray, minimal: Reference, skeleton: Skeleton
) -> np.ndarray:
    """(k,) the occupations of the orbitals of the ligand in the rows `inside`.

    In a chelate, what all arms give to one metal orbital comes out of one ligand orbital, which
    then looks half empty though each donor pair is nearly full. Such an orbital is counted with
    the mean occupation of its parts on the separate arms, as if they were separate ligands.
    """
    values, vectors = _spectrum(factor, inside)
    donors = np.flatnonzero((values > _DONOR[0]) & (values < _DONOR[1]))
    if not len(donors):
        return values
    orbitals = np.zeros((len(factor), len(donors)))
    orbitals[inside] = vectors[:, donors]
    arms = skeleton.arms[minimal.atoms]
    apart = sum(
        (((orbitals.T * (arms == arm)) @ factor) ** 2).sum(axis=1)
        for arm in np.unique(arms[inside])
    )
    values[donors] = np.maximum(values[donors], apart)
    return values


def _has_donor_partner(
    orbitals: np.ndarray, n: np.ndarray, factor: np.ndarray, minimal: Reference, skeleton: Skeleton
) -> np.ndarray:
    """Whether each of a metal's `orbitals`, given as rows of the factor, is bonded to a donor."""
    whole = factor @ orbitals.T
    partners = whole * ~skeleton.is_metal[minimal.atoms, None]
    weights = np.einsum("pi,pi->i", partners, partners)
    # This is the overlap population of the ligands' own bonds.
    first, second = skeleton.bonded_functions(minimal.atoms)
    bonding = 2 * minimal.overlap[first, second] @ (partners[first] * partners[second])
    on_other_metals = np.einsum("pi,pi->i", whole, whole) - n**2 - weights
    # In a determinant the whole partner has the weight n (1 − n). Correlation lessens that, and
    # next to none is left if the orbital holds an uncoupled electron of a diradical.
    is_bond = weights > np.maximum(on_other_metals, 0.1 * n * (1 - n))
    return is_bond & (bonding > _ANTIBONDING * weights)


def with_open_cores(
    source: Source, minimal: Reference, skeleton: Skeleton
) -> tuple[Source, Reference]:
    """The two again, with a metal's core s or p shell counted as valence if it makes a bond.

    An actinide's 6p can. To count it as full would take its bond's electrons from the ligands.
    """
    opened = np.zeros(len(minimal.core), bool)
    densities = [d for d in dict.fromkeys(source.densities) if d]
    rows = minimal.core & skeleton.is_metal[minimal.atoms] & (minimal.l < 2)
    labels = np.stack([minimal.atoms, minimal.n, minimal.l], axis=1)
    for label in np.unique(labels[rows], axis=0) if densities else ():
        shell = (labels == label).all(1)
        least = (np.linalg.eigvalsh(d.factor[shell] @ d.factor[shell].T)[0] for d in densities)
        opened[shell] = not any(d.lacks_cores for d in densities) and min(least) < _OPEN_CORE
    if not opened.any():
        return source, minimal
    wider = {d: replace(d, valence=d.valence + int(opened.sum())) for d in densities}
    alpha, beta = (d and wider[d] for d in source.densities)
    return replace(source, densities=(alpha, beta)), replace(minimal, core=minimal.core & ~opened)


def assign(density: Density, minimal: Reference, skeleton: Skeleton) -> Levels:
    owners = np.where(minimal.core, -1, skeleton.fragments[minimal.atoms])
    parts, shells, start = [np.zeros((4, 0))], {}, 0
    for owner in np.unique(owners[owners >= 0]):
        rows = np.flatnonzero(owners == owner)
        atom = int(minimal.atoms[rows[0]])
        if skeleton.is_metal[atom]:
            values, vectors = np.linalg.eigh(density.factor[rows] @ density.factor[rows].T)
            l = (np.eye(4)[minimal.l[rows]].T @ vectors**2).argmax(axis=0)
            own = vectors.T @ density.factor[rows]
            ionic = _has_donor_partner(own, values, density.factor, minimal, skeleton)
            shells[atom] = Shell(rows=rows, vectors=vectors, levels=start + np.arange(len(rows)))
        else:
            values = _ligand_levels(density.factor, owners == owner, minimal, skeleton)
            l, ionic = np.full(len(rows), -1), np.zeros(len(rows), bool)
        parts.append(np.array([values, ionic, np.full(len(rows), owner), l]))
        start += len(rows)
    occupation, ionic, fragment, l = np.hstack(parts)
    levels = Levels(
        occupation=occupation,
        ionic=ionic > 0,
        fragment=fragment.astype(int),
        l=l.astype(int),
        electrons=np.zeros(len(occupation)),
        shells=shells,
        shared=[],
    )
    claim = occupation - levels.emptied
    order = np.argsort(-claim, kind="stable")
    levels.electrons[order[: max(0, density.valence)]] = 1
    if 0 < density.valence < len(order):
        last, first_empty = order[density.valence - 1 : density.valence + 1]
        _share(levels, density, claim[[last, first_empty]].mean())
        if levels.l[first_empty] < 0:
            _share_among_ligands(levels, first_empty, skeleton)
    return levels


def _share_among_ligands(levels: Levels, empty: int, skeleton: Skeleton) -> None:
    """Divide in place the electrons for which equal ligands have the level `empty` alike.

    The two dithiolenes of Ni(S₂C₂H₂)₂ have one π pair between them, and each is a radical.
    """
    n, elements = levels.occupation, skeleton.numbers
    formula = sorted(elements[skeleton.fragments == levels.fragment[empty]])
    near = np.flatnonzero((levels.l < 0) & (abs(n - n[empty]) < 2 * _TIE))
    tied = [
        min(near[levels.fragment[near] == fragment], key=lambda k: abs(n[k] - n[empty]))
        for fragment in np.unique(levels.fragment[near])
        if sorted(elements[skeleton.fragments == fragment]) == formula
    ]
    levels.electrons[tied] = levels.electrons[tied].mean()


def _share(levels: Levels, density: Density, frontier: float) -> None:
    """Divide in place the electrons that belong to several metals alike."""
    if len(levels.shells) < 2:
        return
    shells = levels.shells.values()
    places = np.concatenate([shell.levels for shell in shells])
    atoms = np.concatenate([np.full(len(s.rows), atom) for atom, s in levels.shells.items()])
    factor = np.vstack([shell.vectors.T @ density.factor[shell.rows] for shell in shells])
    n, coupling = levels.occupation[places], np.abs(factor @ factor.T)
    free = np.ones(len(places), dtype=bool)
    for flat in np.argsort(-coupling, axis=None)[: np.count_nonzero(coupling > _SHARED)]:
        pair = list(divmod(int(flat), len(places)))
        is_split = levels.electrons[places[pair]].sum() == 1 and np.ptp(n[pair]) < _SHARED
        if is_split and free[pair].all() and np.ptp(atoms[pair]):
            levels.electrons[places[pair]], free[pair] = 0.5, False
            levels.shared.append(set(atoms[pair].tolist()))
    tied = free & ~levels.emptied[places] & (np.abs(n - frontier) < _TIE / 2)
    if len(set(atoms[tied])) > 1 and np.ptp(levels.electrons[places[tied]]):
        levels.electrons[places[tied]] = levels.electrons[places[tied]].mean()
        levels.shared.append(set(atoms[tied].tolist()))
