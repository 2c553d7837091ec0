"""The default start, and the order and sign of the result.

All three are made from the orbitals' overlaps with the atoms' own functions, and from their
values at points fixed to the molecule. So they don't change when the molecule is moved or
turned, or when the input orbitals are mixed.
"""

from typing import Any

import numpy as np
from pyscf import gto, lib

from gpuloc.atoms.basis import ao_atoms
from gpuloc.device import Array, kernels, namespace
from gpuloc.functionals import Job
from gpuloc.solver.rotations import pivoted_rotation

# In bohr, in the molecule's own frame, and on none of its likely symmetry elements.
_PROBES = np.array([[0.11, 0.17, 0.23], [0.71, 0.43, 0.59]])


def irregular(count: int) -> np.ndarray:
    """Distinct numbers in (0, 1) with no pattern, which break ties the same way every time."""
    return np.asarray(np.arange(1, count + 1) ** 2 * 0.6180339887498949 % 1)


class Convention:
    """For a job's orbitals. After it is made, it works on the device alone."""

    def __init__(self, job: Job) -> None:
        mol, orbitals, overlap, device = job.mol, job.orbitals, job.overlap, job.device
        atoms = ao_atoms(mol)
        order = np.argsort(atoms, kind="stable")
        bounds = np.searchsorted(atoms[order], np.arange(mol.natm + 1))
        self.coeff, self.dual = device.put(orbitals[order]), device.put(job.dual[order])
        self.bounds = device.put(bounds.astype(np.int64))
        self.atom_weights = device.put(1 + 1e-3 * irregular(mol.natm))
        self.row_weights = device.put(irregular(mol.natm)[atoms[order]])

        # Atoms with equally many functions are handled as one batch.
        self.blocks, self.shells = [], []
        owners = mol._bas[:, gto.ATOM_OF]
        widths = np.diff(bounds)
        for width in np.unique(widths[widths > 0]):
            own = bounds[:-1][widths == width, None] + np.arange(width)
            self.shells.append([owners == atom for atom in np.flatnonzero(widths == width)])
            values, axes = np.linalg.eigh(overlap[order[own][:, :, None], order[own][:, None, :]])
            inverse = (values > 1e-8) / np.sqrt(values.clip(1e-8))
            self.blocks.append((device.put(own), device.put((axes * inverse[:, None]).mT)))

        points = (mol.atom_coords()[:, None] + _PROBES @ _frame(mol.atom_coords())).reshape(-1, 3)
        self.probes = device.put(mol.eval_gto("GTOval", points) @ orbitals)
        self.probe_weights = device.put(1 + irregular(len(points)))

    def start(self) -> Array:
        """Local orbitals by selected columns of the density matrix.

        The columns are the density's projections of each atom's natural hybrids.
        """
        xp, n = namespace(self.coeff), self.coeff.shape[1]
        rows = [transform @ self.dual[own] for own, transform in self.blocks]
        flat = xp.concatenate([block.reshape(-1, n) for block in rows])
        weights = xp.concatenate([self.row_weights[own].ravel() for own, _ in self.blocks])
        # Weighting the neighbours unequally lifts the degeneracy of equivalent hybrids.
        metric = flat.T @ ((1 + weights)[:, None] * flat)
        hybrids = []
        for block in rows:
            weighted = (block.reshape(-1, n) @ metric).reshape(block.shape)
            axes = xp.linalg.eigh(weighted @ block.transpose(0, 2, 1))[1]
            hybrids.append((axes.transpose(0, 2, 1) @ block).reshape(-1, n))
        return pivoted_rotation(xp.concatenate(hybrids) * (1 + 1e-3 * weights)[:, None])

    def tie_breaker(self, mol: Any) -> Array:
        """(n, n) the bare atoms' Hamiltonians, which tell core from valence and s from p.

        A trace of the probes sets apart the members of a p or d shell.
        """
        xp, n = namespace(self.coeff), self.coeff.shape[1]
        matrix = 1e-4 * self.probes.T @ (self.probe_weights[:, None] * self.probes)
        for (own, _), shells in zip(self.blocks, self.shells, strict=True):
            # Atoms of one kind share their basis parameters, and so their matrix.
            kinds = [mol._bas[atom, 1:].tobytes() for atom in shells]
            alike = dict(zip(kinds, shells, strict=True))
            energies = {kind: _atomic_energy(mol, atom) for kind, atom in alike.items()}
            energy = xp.asarray(np.array([energies[kind] for kind in kinds]))
            rows = self.coeff[own]
            matrix += rows.reshape(-1, n).T @ (energy @ rows).reshape(-1, n)
        return matrix

    def arrange(self, rotation: Array) -> Array:
        """The rotation with its columns ordered and signed.

        Orbitals come by their leading atom, and there by falling population.
        """
        xp = namespace(rotation)
        products = (self.coeff @ rotation) * (self.dual @ rotation)
        populations = kernels(rotation).segment_sums(products, self.bounds)
        populations *= self.atom_weights[:, None]
        values = self.probes @ rotation
        size = self.probe_weights @ (values * values)
        key = populations.argmax(0) - 0.1 * xp.tanh(populations.max(0)) - 2e-4 * size / (1 + size)
        signs = xp.where(self.probe_weights @ (values * values * values) < 0, -1.0, 1.0)
        return xp.take(rotation * signs, xp.argsort(key), axis=1)


def _atomic_energy(mol: Any, shells: np.ndarray) -> np.ndarray:
    """T − Z/r over one atom's `shells`, with that nucleus alone."""
    bas = mol._bas[shells]
    atm = mol._atm[bas[:1, gto.ATOM_OF]]
    bas[:, gto.ATOM_OF] = 0
    names = (mol._add_suffix(name) for name in ("int1e_kin", "int1e_nuc"))
    return np.sum([gto.getints(n, atm, bas, mol._env, cintopt=lib.c_null_ptr()) for n in names], 0)


def _frame(coords: np.ndarray) -> np.ndarray:
    """Right-handed axes, as rows, along the first atoms that aren't on one line."""
    axes: list[np.ndarray] = []
    for vector in (*(coords - coords[0]), *np.eye(3)):
        vector = vector - sum(axis * (axis @ vector) for axis in axes)
        if np.linalg.norm(vector) > 0.2:
            axes.append(vector / np.linalg.norm(vector))
        if len(axes) == 2:
            break
    return np.array([*axes, np.cross(axes[0], axes[1])])
