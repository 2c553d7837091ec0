"""An active space for CASSCF: the metals' d shells, and the orbitals that bond with them.

The state is first split into doubly occupied, open-shell and empty orbitals; an unrestricted
state by its natural orbitals. All open shells are active. From each of the other two sets come
the combinations that overlap the metals' d IAOs, at most five a metal. This is the projection of
AVAS, with intrinsic atomic orbitals as its target.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import scf
from pyscf.data.elements import ELEMENTS

from gpuloc.analysis import dshell
from gpuloc.analysis.records import MAGNETIC, SHAPES, ActiveSpace
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.analysis.sources import EMPTY
from gpuloc.atoms import iao
from gpuloc.atoms.minimal import Reference, cross_overlap, reference
from gpuloc.device import to_host
from gpuloc.errors import InputError
from gpuloc.wavefunction import Wavefunction

_PARTNER = 0.04  # The least weight in the d shells that makes an orbital active.
_PARTNERS = ("bonding partner", "open-shell partner", "antibonding partner")


def _chosen_shells(skeleton: Skeleton, minimal: Reference, around: Any) -> dict[int, np.ndarray]:
    """For each metal that `around` names, the rows of its valence d or f shell in `minimal`."""
    shells = {}
    for atom in np.flatnonzero(skeleton.is_metal).tolist():
        f = dshell.rows(minimal, atom, 3)
        if len(rows := f if len(f) else dshell.rows(minimal, atom)):
            shells[atom] = rows
    if around is None:
        if not shells:
            raise InputError("an active space needs a metal with a valence d or f shell")
        return shells
    chosen: set[int] = set()
    for name in around if isinstance(around, list | tuple | range | np.ndarray) else [around]:
        if isinstance(name, str):
            words = zip(skeleton.names, (ELEMENTS[z] for z in skeleton.numbers), strict=True)
            atoms = [a for a, pair in enumerate(words) if name.lower() in map(str.lower, pair)]
        else:
            is_index = isinstance(name, Integral) and not isinstance(name, bool)
            atoms = [int(name)] if is_index and 0 <= int(name) < len(skeleton.names) else []
        if not atoms:
            raise InputError(f"around: the molecule has no atom {name!r}")
        if atoms[0] not in shells:
            raise InputError(
                f"around: {skeleton.names[atoms[0]]} is not a metal with a valence d or f shell "
                "in this basis"
            )
        chosen.update(atoms)
    if not chosen:
        raise InputError("around is empty; name a metal")
    return {atom: shells[atom] for atom in sorted(chosen)}


def _split(
    wfn: Wavefunction, overlap: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The closed, open and empty orbitals, those that define the IAOs, and a matrix to order by.

    A weakly occupied natural orbital can lie outside the minimal basis, and defines no IAO.
    That matrix has the orbitals' energies on its diagonal. If they or the virtual orbitals are
    missing, it is the core Hamiltonian.
    """
    densities, focks = [], []
    for arrays in wfn.spins():
        coeff, occ, energy = (np.asarray(to_host(a), dtype=float) for a in arrays)
        s_coeff = overlap @ coeff
        densities.append(s_coeff * occ @ s_coeff.T)
        if occ.min(initial=1) < 0.25 and np.isfinite(energy).all() and energy.any():
            focks.append(s_coeff * energy @ s_coeff.T)
    # A file may lack the virtual orbitals, so the space is taken from the basis itself.
    norms = np.sqrt(overlap.diagonal())
    values, vectors = np.linalg.eigh(overlap / norms / norms[:, None])
    basis = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]) / norms[:, None]
    n, vectors = np.linalg.eigh(basis.T @ sum(densities) @ basis)
    n, natural = n[::-1], basis @ vectors[:, ::-1]
    if wfn.partial or abs(n.sum() - wfn.mol.nelectron) > 0.05:
        raise InputError("an active space needs all occupied orbitals, and some are missing")
    # A magnetic pair of overlap s has natural occupations 1 + s and 1 − s.
    closed = min(np.count_nonzero(n > 1 + MAGNETIC), min(wfn.mol.nelec))
    used = max(np.count_nonzero(n >= 1 - MAGNETIC), max(wfn.mol.nelec))
    fock = np.sum(focks, axis=0) if focks else scf.hf.get_hcore(wfn.mol)
    filled = max(np.count_nonzero(n > EMPTY), max(wfn.mol.nelec))
    return np.split(natural, [closed, used], axis=1), natural[:, :filled], fock


def _aligned(overlaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For overlaps (k, t) with targets, the rotation (k, k) toward the k best, and those."""
    if not len(overlaps):
        return np.zeros((0, 0)), np.zeros(0, dtype=int)
    targets = np.sort(scipy.linalg.qr(overlaps.round(8), pivoting=True)[2][: len(overlaps)])
    left, _, right = np.linalg.svd(overlaps[:, targets])
    return left @ right, targets


def _dilations(mol: Any, minimal: Reference, shells: dict[int, np.ndarray]) -> np.ndarray:
    """(nao, t) overlaps of the AOs with r·∇ of each shell's functions, which has one more node."""
    cross, own = cross_overlap(mol, minimal), mol.copy()
    inverse = np.linalg.pinv(mol.intor_symmetric("int1e_ovlp"), 1e-10, hermitian=True)
    columns = []
    for atom, rows in shells.items():
        own.set_common_origin(mol.atom_coord(atom))
        columns.append(own.intor("int1e_irp", comp=9)[::4].sum(axis=0) @ inverse @ cross[:, rows])
    return np.hstack(columns)


def _targets(
    skeleton: Skeleton, minimal: Reference, shells: dict[int, np.ndarray]
) -> tuple[np.ndarray, list[tuple[str, int, str]]]:
    """(t, t) from the shells' functions to those in the ligands' axes; each one's atom, n, name."""
    turns, names = [], []
    for atom, rows in shells.items():
        is_d = len(rows) == 5
        axes = dshell.frame(skeleton, atom, np.zeros((5, 0)))
        turns.append(dshell.functions(axes).T if is_d else np.eye(7))
        words = [f"d {shape}" for shape in SHAPES] if is_d else ["f"] * 7
        names += [(skeleton.names[atom], int(minimal.n[rows[0]]), word) for word in words]
    return scipy.linalg.block_diag(*turns), names


def _radicals(amplitudes: np.ndarray, atoms: np.ndarray, names: Sequence[str]) -> list[str]:
    """Labels of open shells that have no part in the chosen d shells."""
    shares = (np.bincount(atoms, column**2) for column in amplitudes.T)
    leading = ([a for a in np.argsort(-q)[:3] if q[a] > q.max() / 3] for q in shares)
    return [f"open shell on {', '.join(names[a] for a in group)}" for group in leading]


def build(wfn: Wavefunction, around: Any, double_shell: bool) -> ActiveSpace:
    """See `gpuloc.active_space`."""
    mol = wfn.mol
    skeleton, minimal = Skeleton(mol, wfn.sites), reference(mol)
    shells = _chosen_shells(skeleton, minimal, around)
    overlap = mol.intor_symmetric("int1e_ovlp")
    spaces, filled, fock = _split(wfn, overlap)
    iaos = overlap @ iao.build(mol, filled, overlap).coeff
    turn, names = _targets(skeleton, minimal, shells)
    targets = iaos[:, np.concatenate(list(shells.values()))] @ turn

    active, rest, matches = [], [], []
    weights = np.zeros((3, len(names)))
    for k, space in enumerate(spaces):
        vectors, roots, _ = np.linalg.svd(space.T @ targets)
        taken, left = np.split(space @ vectors, [np.count_nonzero(roots**2 > _PARTNER)], axis=1)
        rotation, matched = _aligned(taken.T @ targets)
        active.append(taken @ rotation)
        weights[k, matched] = np.sum(active[k] * targets[:, matched], axis=0) ** 2
        rest.append(left)
        matches.append(matched)
    labels = [
        [
            "{} {}{}".format(*names[t]) + f" {_PARTNERS[k]}" * int(weights[:, t].argmax() != k)
            for t in matched
        ]
        for k, matched in enumerate(matches)
    ]
    # Leaving an open shell out would change the state.
    active[1] = np.hstack([active[1], rest[1]])
    labels[1] += _radicals(iaos.T @ rest[1], minimal.atoms, skeleton.names)
    if double_shell:
        dilations = rest[2].T @ _dilations(mol, minimal, shells) @ turn
        vectors, roots, _ = np.linalg.svd(dilations)
        if np.count_nonzero(roots > 0.3) < len(names):
            raise InputError("this basis is too small for a double shell; use def2-SVP or larger")
        taken, rest[2] = np.split(rest[2] @ vectors, [len(names)], axis=1)
        active.append(taken @ _aligned(vectors[:, : len(names)].T @ dilations)[0])
        labels.append([f"{atom} {n + 1}{word} double shell" for atom, n, word in names])

    # CASSCF's preconditioner expects the inactive orbitals to be nearly canonical.
    core, virtual = (c @ np.linalg.eigh(c.T @ fock @ c)[1] for c in (rest[0], rest[2]))
    coeff = np.hstack([core, *active, virtual])
    ncore, ncas = core.shape[1], sum(map(len, labels))
    nelecas = mol.nelectron - 2 * ncore
    # In the file, the open shells share evenly the electrons that the closed ones leave.
    closed, shared, empty = (space.shape[1] for space in spaces)
    each = (mol.nelectron - 2 * closed) / max(1, shared)
    occ = np.repeat([2.0, each, 0.0], [closed, shared, empty])
    written = Wavefunction(
        mol=mol,
        mo_coeff=coeff,
        mo_occ=occ,
        mo_energy=np.full(len(occ), np.nan),
        title=f"CAS({nelecas},{ncas}) in orbitals {ncore + 1}-{ncore + ncas}",
        sites=wfn.sites,
    )
    return ActiveSpace(nelecas, [label for group in labels for label in group], written)
