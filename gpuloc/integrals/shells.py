"""A basis as the integral kernels take it: single contractions, sorted through space."""

import logging
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from pyscf import gto

from gpuloc.device import Array, Device, compiler

logger = logging.getLogger(__name__)

HIGHEST_L = 4


def stack_bytes(mol: Any, potentials: bool) -> int:
    """A bound on a GPU thread's stack in the moments' kernel and, if asked for, the potentials'."""
    l = int(mol._bas[:, gto.ANG_OF].max())
    if not 2 < l <= HIGHEST_L:
        return 0
    sums = ((l + 1) * (l + 2) // 2) ** 2
    overlaps, hermite = 3 * (l + 1) * (l + 3), (2 * l + 1) * (2 * l + 2) * (2 * l + 3) // 6
    return 8 * (sums + max(overlaps, hermite * potentials)) + 384


def compact_groups(coords: np.ndarray, size: int) -> list[np.ndarray]:
    """The points in groups of at most `size`, found by halving along the widest direction."""

    def split(points: np.ndarray) -> list[np.ndarray]:
        if len(points) <= size:
            return [points]
        offsets = coords[points] - coords[points].mean(0)
        along = offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1]
        # The sign of an eigenvector is arbitrary, and this one doesn't depend on the orientation.
        along *= -1 if (along**3).sum() < 0 else 1
        points = points[np.argsort(along, kind="stable")]
        groups = -(-len(points) // size)
        middle = len(points) * (groups // 2) // groups
        return split(points[:middle]) + split(points[middle:])

    return split(np.arange(len(coords)))


@dataclass(frozen=True, eq=False)
class Shells:
    """The shells of a molecule, in the engine's own order. Lengths are in bohr.

    Attributes:
        mol: a molecule that has these shells, for PySCF to compute with.
        order: (nao,) the caller's index of each AO.
        origin: (3,) the centre of the atoms, from which all positions are measured.
        atom_order: (atoms,) the atoms, in the order that their shells come in.
    """

    mol: Any
    order: np.ndarray
    origin: np.ndarray
    atom_order: np.ndarray
    device: Device

    @classmethod
    def of(cls, mol: Any, device: Device) -> "Shells":
        coords = mol.atom_coords()
        return cls._of(mol, coords.mean(0), np.concatenate(compact_groups(coords, 6)), device)

    def alike(self, mol: Any) -> "Shells":
        """Another basis on the same atoms."""
        return self._of(mol, self.origin, self.atom_order, self.device)

    def points(self, positions: np.ndarray) -> "Shells":
        """Functions so tight that their overlap with an orbital is its value at `positions`."""
        mol = gto.fakemol_for_charges(positions, expnt=1e14)
        return self._of(mol, self.origin, np.arange(len(positions)), self.device)

    @classmethod
    def _of(cls, mol: Any, origin: np.ndarray, atom_order: np.ndarray, device: Device) -> "Shells":
        bas = mol._bas
        # A general contraction becomes one shell for each of its functions.
        counts = bas[:, gto.NCTR_OF]
        single = np.repeat(bas, counts, axis=0)
        within = np.arange(len(single)) - np.repeat(np.cumsum(counts) - counts, counts)
        single[:, gto.PTR_COEFF] += within * single[:, gto.NPRIM_OF]
        single[:, gto.NCTR_OF] = 1
        own = mol.copy(deep=False)
        own._bas = single
        starts = own.ao_loc_nr()
        shells = np.argsort(np.argsort(atom_order)[single[:, gto.ATOM_OF]], kind="stable")
        own._bas = np.ascontiguousarray(single[shells])
        moved = own.ao_loc_nr()
        order = np.repeat(starts[shells] - moved[:-1], np.diff(moved)) + np.arange(moved[-1])
        return cls(own, order, origin, atom_order, device)

    @property
    def nao(self) -> int:
        return len(self.order)

    @cached_property
    def highest_l(self) -> int:
        return int(self.mol._bas[:, gto.ANG_OF].max())

    @cached_property
    def starts(self) -> np.ndarray:
        """(shells + 1,) each shell's first AO."""
        return np.asarray(self.mol.ao_loc_nr(), np.int64)

    @cached_property
    def atoms(self) -> np.ndarray:
        """(shells,) each shell's atom."""
        return np.asarray(self.mol._bas[:, gto.ATOM_OF], np.int64)

    @cached_property
    def ao_atoms(self) -> np.ndarray:
        """(nao,) each AO's atom."""
        return np.repeat(self.atoms, np.diff(self.starts))

    @cached_property
    def atom_bounds(self) -> np.ndarray:
        """(atoms + 1,) where the AOs of each atom in `atom_order` begin."""
        counts = np.bincount(self.ao_atoms, minlength=self.mol.natm)[self.atom_order]
        return np.append(0, np.cumsum(counts))

    @cached_property
    def coords(self) -> np.ndarray:
        """(atoms, 3) from `origin`."""
        return np.asarray(self.mol.atom_coords() - self.origin)

    @cached_property
    def kinds(self) -> tuple[np.ndarray, list[tuple[int, np.ndarray, np.ndarray]]]:
        """Each shell's kind, and each kind's l, ascending exponents and libcint coefficients."""
        env, numbers, kinds = self.mol._env, {}, []  # type: ignore[var-annotated]
        for _, l, count, _, _, exponents, coefficients, _ in self.mol._bas.tolist():
            key = (
                l,
                *(env[first : first + count].tobytes() for first in (exponents, coefficients)),
            )
            kinds.append(numbers.setdefault(key, len(numbers)))
        shapes = []
        for l, *data in numbers:
            exponents, coefficients = map(np.frombuffer, data)
            used = [k for k in np.argsort(exponents) if coefficients[k]] or [0]
            shapes.append((l, exponents[used], coefficients[used]))
        return np.array(kinds), shapes

    @cached_property
    def compiled(self) -> bool:
        """Whether gpuloc's own kernels compute these shells' integrals; otherwise PySCF does."""
        if self.highest_l > HIGHEST_L:
            logger.info("the basis has shells above g, so PySCF computes the integrals, on the CPU")
            return False
        return compiler.available("integrals/integrals", self.device.xp.empty(0))

    @cached_property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The kernels' `table`, `numbers` and `frames`, on the device."""
        kinds, shapes = self.kinds
        lengths = np.array([len(exponents) for _, exponents, _ in shapes])[kinds]
        sizes = 3 + 2 * lengths
        offsets = np.cumsum(sizes) - sizes
        numbers = np.empty(sizes.sum())
        numbers[offsets[:, None] + np.arange(3)] = self.coords[self.atoms]
        for kind, (_, exponents, coefficients) in enumerate(shapes):
            places = offsets[kinds == kind, None] + 3 + np.arange(2 * len(exponents))
            numbers[places] = np.append(exponents, coefficients)
        angular = self.mol._bas[:, gto.ANG_OF]
        table = np.column_stack([angular, self.starts[:-1], np.diff(self.starts), lengths, offsets])
        put = self.device.put
        return put(table.astype(np.int32)), put(numbers), put(_frames(bool(self.mol.cart)))


@cache
def _frames(cartesian: bool) -> np.ndarray:
    """(5, 15, 15): for each l, each AO's coefficients on the Cartesian monomials."""
    frames = np.zeros((HIGHEST_L + 1, 15, 15))
    for l in range(HIGHEST_L + 1):
        frame = np.eye((l + 1) * (l + 2) // 2) if cartesian and l > 1 else gto.cart2sph(l).T
        frames[l, : len(frame), : frame.shape[1]] = frame
    return frames
