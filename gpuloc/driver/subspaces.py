"""The valence and valence-virtual spaces of one spin, found through its IAOs.

Core orbitals are those that lie on core IAOs, whatever their energy. If one has under 90% of its
weight there, a rotation first separates core from valence, and a note says so.

The valence virtuals are the part of the virtual space that the IAOs span. They take the first
virtual columns, and the other virtual orbitals are rotated to stay orthogonal to them.
"""

from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import Device, beside, like, namespace, take, to_host
from gpuloc.errors import InputError
from gpuloc.integrals import shells
from gpuloc.linalg import factorization

# An orbital with this weight on core IAOs is a core orbital, and needs no rotation.
PURE_CORE = 0.9
# The virtual orbitals must hold this much of each antibonding combination of IAOs.
SPANNED = 0.99
ROUNDING = 1e-8
# Valence orbitals have this much of their norm in the minimal basis; occupied ones about 0.99.
VALENCE = 0.8
# In a large basis, the products that lead to the IAOs are screened to about this.
_ACCURACY = 1e-11


def rotated_diagonal(values: np.ndarray, rotation: Any) -> np.ndarray:
    """Σ_k U_ki² v_k, the diagonal of Uᵀ diag(v) U. It is exact if all values are equal."""
    with beside(rotation):
        return values[0] + to_host(like(values - values[0], rotation) @ (rotation * rotation))


def replaced(array: Any, columns: Any, values: Any) -> Any:
    """A float64 copy of `array`, on its device, with `values` in `columns` of the last axis."""
    xp = namespace(array)
    with beside(array):
        copy = xp.array(array, dtype=np.float64)
        index = xp.asarray(np.asarray(columns, dtype=np.int64))
        copy[(slice(None), index) if copy.ndim == 2 else index] = values
    return copy


def check_valence(mol: Any, coeff: np.ndarray) -> None:
    """Raise `InputError` unless IAOs that are built from `coeff` (nao, n) are the molecule's.

    IAOs span whatever orbitals they are built from, so virtual ones would go unnoticed.
    """
    from gpuloc.atoms.minimal import cross_overlap, reference

    minimal = reference(mol)
    if not coeff.size or not np.isfinite(coeff).all():
        return
    overlaps = cross_overlap(mol, minimal).T @ coeff
    try:
        weights = np.linalg.eigvalsh(overlaps.T @ np.linalg.solve(minimal.overlap, overlaps))
    except np.linalg.LinAlgError:
        raise InputError("the minimal basis is singular; do two atoms coincide?") from None
    # An anion or an excited state may have a diffuse orbital among many that are not.
    occupied = len(weights) in mol.nelec and weights.mean() > 0.9
    if weights[0] < VALENCE and not occupied:
        raise InputError(
            f"the molecule's IAOs don't span these orbitals: a combination of them has only "
            f"{max(weights[0], 0):.0%} of its weight in the minimal basis. For virtual orbitals, "
            "use another method, or the valence virtuals with the IAOs of the occupied orbitals"
        )


class CoreValenceSplit:
    """One spin's orbitals, from which spaces are split off. The given arrays are not changed.

    Attributes:
        coeff, occ, energy: the orbitals, after any rotation that a split needed.
        notes: one line for each such rotation.
    """

    def __init__(self, mol: Any, coeff: Any, occ: Any, energy: Any, occupied: np.ndarray) -> None:
        self.mol, self.coeff, self.occ, self.energy = mol, coeff, occ, energy
        self.notes: list[str] = []
        self._occupied = occupied

    def without_cores(self, columns: np.ndarray) -> np.ndarray:
        """The valence orbitals among `columns`.

        Cores are found by their weight on core IAOs and not by energy, since a metal's semicore can
        lie above a ligand's 2s, or mix with it.
        """
        from gpuloc.atoms.minimal import core_orbital_count

        if not len(columns) or not core_orbital_count(self.mol):
            return columns
        on_cores = self._on_cores(columns)
        _, singular, directions = np.linalg.svd(on_cores)
        count = int(np.sum(singular**2 > 0.5))
        weights = np.sum(on_cores**2, axis=0)
        ranked = np.argsort(-weights, kind="stable")
        if np.all(weights[ranked[:count]] >= PURE_CORE) or count == len(columns):
            return np.sort(columns[ranked[count:]])
        self._split(columns, directions.T, count)
        self.notes.append("core and valence were mixed, and have been separated by a rotation")
        return columns[count:]

    def valence_virtuals(self, virtual: np.ndarray) -> np.ndarray:
        """The columns that now hold the part of the virtual space that the IAOs span."""
        count = self._iaos.coeff.shape[1] - len(self._occupied)
        if count <= 0:
            return virtual[:0]
        if count <= len(virtual):
            _, singular, directions = np.linalg.svd(self._on_iaos(virtual))
            if singular[count - 1] ** 2 >= SPANNED:
                if count < len(virtual):
                    self._split(virtual, directions.T, count)
                if (outside := 1 - singular[count - 1] ** 2) > ROUNDING:
                    self._complete(virtual[:count], outside)
                return virtual[:count]
        raise InputError(
            f"the {len(virtual)} virtual orbitals given don't span the {count} valence virtuals; "
            "write the wavefunction with all of its virtual orbitals"
        )

    @cached_property
    def _overlap(self) -> np.ndarray:
        return self.mol.intor_symmetric("int1e_ovlp")

    @cached_property
    def _iaos(self) -> Any:
        from gpuloc.atoms import iao

        return iao.build(self.mol, to_host(take(self.coeff, self._occupied)), self._overlap)

    def _on_iaos(self, columns: np.ndarray) -> np.ndarray:
        """(IAOs, columns): those orbitals in the IAO basis."""
        return self._iaos.coeff.T @ (self._overlap @ to_host(take(self.coeff, columns)))

    def _on_cores(self, columns: np.ndarray) -> np.ndarray:
        """The rows of `_on_iaos` that are cores. In a large basis the IAOs are never formed."""
        from gpuloc.atoms.iao_amplitudes import iao_amplitudes
        from gpuloc.atoms.minimal import reference

        if self.mol.nao > factorization.DIAGONALIZED:
            basis = shells.Shells.of(self.mol, Device())
            sets = (to_host(take(self.coeff, own)) for own in (columns, self._occupied))
            coeff, occupied = (np.asarray(own, np.float64)[basis.order] for own in sets)
            if found := iao_amplitudes(self.mol, basis, coeff, occupied, _ACCURACY):
                return np.asarray(found[0][reference(self.mol).core[found[1]]])
        return np.asarray(self._on_iaos(columns)[self._iaos.core])

    def _complete(self, columns: np.ndarray, outside: float) -> None:
        """Move nearly spanned valence virtuals into the IAOs' span.

        A file may hold spherical orbitals in Cartesian functions, of which the IAOs use all. The
        projections stay orthogonal to every other orbital, by the SVD that chose them.
        """
        left, _, right = np.linalg.svd(self._on_iaos(columns), full_matrices=False)
        projected = like(self._iaos.coeff @ (left @ right), self.coeff)
        self.coeff = replaced(self.coeff, columns, projected)
        self.notes.append(
            f"up to {outside:.0e} of a valence virtual lies outside the virtual orbitals given"
        )

    def _split(self, columns: np.ndarray, basis: np.ndarray, count: int) -> None:
        """Rotate `columns` so that the first `count` span basis[:, :count].

        Each part is made to diagonalize the Fock matrix, so that Σ_k U_ki² ε_k stays the exact
        energy of an orbital localized within it.
        """
        energy, occ = (np.asarray(to_host(a))[columns] for a in (self.energy, self.occ))
        # Without energies, the input's order still gives each part a defined basis.
        scale = energy if np.all(np.isfinite(energy)) else np.arange(len(columns), dtype=float)
        parts = np.hsplit(basis, [count])
        rotation = np.hstack([p @ np.linalg.eigh((p.T * scale) @ p)[1] for p in parts])
        rotation *= np.sign(rotation[np.abs(rotation).argmax(axis=0), np.arange(len(columns))])

        with beside(self.coeff):
            rotated = take(self.coeff, columns) @ like(rotation, self.coeff)
        self.coeff = replaced(self.coeff, columns, rotated)
        self.energy = replaced(
            self.energy, columns, like(rotated_diagonal(energy, rotation), self.energy)
        )
        self.occ = replaced(self.occ, columns, like(rotated_diagonal(occ, rotation), self.occ))
