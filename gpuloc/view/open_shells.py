"""Pictures of open shells: the spin density, and a broken-symmetry state's magnetic pairs."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gpuloc.analysis import Analysis
from gpuloc.analysis.records import Character, Orbital
from gpuloc.device import to_host
from gpuloc.view.subject import Frame, Subject
from gpuloc.view.surface import Surface, march
from gpuloc.wavefunction import Wavefunction

SPIN_DENSITY, MAGNETIC_ORBITAL = "spin density", "magnetic orbital"
# The box holds the atoms with this share of the largest spin, and this many bohr around them. The
# functions of atoms within the third number of those reach into it.
_CARRIES, _MARGIN, _REACH = 0.01, 4.5, 11.0
_MOST_PAIRS = 10


class Grid(NamedTuple):
    """Values at origin + spacing × (i, j, k), in atomic units."""

    values: np.ndarray
    origin: np.ndarray
    spacing: float

    def isovalue(self, enclosed: float) -> float:
        sizes = np.sort(abs(self.values), axis=None)[::-1]
        return float(sizes[np.searchsorted(sizes.cumsum(), enclosed * sizes.sum())])


def has_spin_density(analysis: Analysis) -> bool:
    return any(abs(atom.spin or 0) > 0.02 for atom in analysis.atoms)


def _matrix(wfn: Wavefunction, rows: np.ndarray) -> np.ndarray:
    """The α density matrix less the β one, among those AOs."""
    sets = [(np.asarray(to_host(c)), np.asarray(to_host(n), float)) for c, n, _ in wfn.spins()]
    if wfn.spin_density is not None:
        sets = [wfn.spin_density]
    elif wfn.unrestricted:
        sets[1] = sets[1][0], -sets[1][1]
    else:
        sets = [(sets[0][0], np.sign(wfn.mol.spin) * (np.rint(sets[0][1]) == 1))]
    parts = [(coeff[rows][:, n != 0], n[n != 0]) for coeff, n in sets]
    return np.sum([(coeff * n) @ coeff.T for coeff, n in parts], axis=0)


def spin_density(wfn: Wavefunction, analysis: Analysis, points: int) -> Grid:
    """On about that many points, in a box around the atoms that carry spin."""
    mol, spins = wfn.mol, np.abs([atom.spin or 0 for atom in analysis.atoms])
    carriers = mol.atom_coords()[spins > _CARRIES * spins.max()]
    origin, sides = (
        (carriers.min(axis=0) - _MARGIN).round(6),
        np.ptp(carriers, axis=0) + 2 * _MARGIN,
    )
    spacing = round(float(sides.prod() / points) ** (1 / 3), 6)
    shape = tuple(int(n) for n in np.ceil(sides / spacing) + 1)
    near = KDTree(carriers).query(mol.atom_coords())[0] < _REACH
    shells = near[[mol.bas_atom(shell) for shell in range(mol.nbas)]]
    weights, vectors = np.linalg.eigh(_matrix(wfn, np.repeat(shells, np.diff(mol.ao_loc_nr()))))
    kept = abs(weights) > 1e-6
    part: Any = mol.copy(deep=False)
    part._bas = np.ascontiguousarray(mol._bas[shells])
    places = origin + spacing * np.indices(shape).reshape(3, -1).T
    name = "GTOval_cart" if mol.cart else "GTOval_sph"
    values = [
        (part.eval_gto(name, block) @ vectors[:, kept]) ** 2 @ weights[kept]
        for block in np.array_split(places, 1 + len(places) // 5000)
    ]
    return Grid(np.concatenate(values).reshape(shape), origin, spacing)


def _surface(wfn: Wavefunction, analysis: Analysis, enclosed: float, resolution: int) -> Surface:
    grid = spin_density(wfn, analysis, 4 * resolution**3)
    level = grid.isovalue(enclosed)
    # A border of zeros closes a surface that reaches the box.
    values, origin = np.pad(grid.values, 1), grid.origin - grid.spacing
    signs = [sign for sign in (1, -1) if (sign * values).max() > level]
    return Surface(
        level, tuple(march(values, s, level, origin, grid.spacing, np.eye(3)) for s in signs)
    )


def _entry(
    frame: Frame, spin: int, coeff: np.ndarray, kind: str, label: str, atoms: Any, shares: Any
) -> tuple[int, int]:
    """Add a column and its row to the frame, and return their key."""
    index = frame.coeffs[spin].shape[1] + sum(key[0] == spin for key in frame.added)
    x, y, z = frame.basis.coords[list(atoms)].mean(axis=0).tolist()
    frame.added[spin, index] = coeff
    frame.orbitals[spin, index] = Orbital(
        spin=spin,
        index=index,
        occupation=None,
        kind=kind,
        label=label,
        atoms=tuple(atoms),
        shares=tuple(shares),
        character=Character(0, 0, 0, 0),
        hybrids=(),
        axial=None,
        energy=None,
        centre=(x, y, z),
        spread=0.0,
    )
    return spin, index


def with_open_shells(subject: Subject) -> Subject:
    """The subject with rows for the spin density and the magnetic pairs, if it has any."""
    wfn, frame = subject.wavefunction, subject.frames[0]
    analysis = frame.analysis
    if wfn is None or not has_spin_density(analysis):
        return subject
    spins = np.abs([atom.spin or 0 for atom in analysis.atoms])
    atoms = np.argsort(-spins.round(3), kind="stable")[
        : np.count_nonzero(spins > 0.1 * spins.max())
    ][:6]
    shares = (spins[atoms] / spins.sum()).tolist()
    keys = [
        _entry(frame, 0, np.zeros(wfn.mol.nao), SPIN_DENSITY, SPIN_DENSITY, atoms.tolist(), shares)
    ]
    frame.others[keys[0]] = partial(_surface, wfn, analysis)
    for k, pair in enumerate(analysis.magnetic_pairs[:_MOST_PAIRS]):
        label = f"magnetic pair {k + 1}, overlap {pair.overlap:.2f}"
        ends = (pair.alpha_atoms, pair.alpha_shares), (pair.beta_atoms, pair.beta_shares)
        for spin, end in enumerate(ends):
            keys.append(
                _entry(
                    frame,
                    spin,
                    analysis._magnetic_orbitals[spin, :, k],
                    MAGNETIC_ORBITAL,
                    label,
                    *end,
                )
            )
    return replace(subject, listed=(*subject.listed, *keys), chosen=(*subject.chosen, *keys))
