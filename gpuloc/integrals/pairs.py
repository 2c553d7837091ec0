"""Which pairs of shells matter to a set of orbitals, and how they are cut into tiles."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# A pair smaller than the last of these is left out; those between two of them share tiles.
LEVELS = (np.inf, 3e-2, 1e-3, 1e-5, 3e-8, 1e-10)
# float32 keeps a pair smaller than this to within the last level.
SINGLE = 1e-3
_TILE_AOS = 64
_STEP = 0.1  # bohr


@dataclass(frozen=True, eq=False)
class Layout:
    """One tile: for each of some nearby shells, its partner shells.

    Attributes:
        count: the number of AO pairs.
        dtype: what their integrals are stored as.
    """

    partners: list[tuple[int, np.ndarray]]
    count: int
    dtype: Any


class ShellPairs:
    """The estimated size of each pair of shells in the density of any mixture of `orbitals`.

    Attributes:
        norms: (nao,) the largest coefficient that such a mixture can have on an AO's shell.
        weights: (nbas,) the norms, raised for core shells.
        sizes: (nbas, nbas) float32, the envelope overlap of the two shells times their norms.
    """

    def __init__(self, mol: Any, orbitals: np.ndarray) -> None:
        self.mol = mol
        self.starts = mol.ao_loc_nr()
        self.widths = np.diff(self.starts)
        norms = np.sqrt(np.add.reduceat((orbitals**2).sum(1), self.starts[:-1]) / self.widths)
        norms = np.maximum(norms, 1e-30)
        self.norms = np.repeat(norms, self.widths)
        self.atoms = np.array([mol.bas_atom(shell) for shell in range(mol.nbas)])
        kinds, table, depths = _envelopes(mol)
        self.weights = norms * depths[kinds] ** 2
        coords = mol.atom_coords()
        self.sizes = np.empty((mol.nbas, mol.nbas), np.float32)
        for shell, atom in enumerate(self.atoms):
            steps = np.linalg.norm(coords - coords[atom], axis=1) / _STEP
            steps = np.minimum(steps.astype(int), table.shape[2] - 1)[self.atoms]
            self.sizes[shell] = table[kinds[shell], kinds, steps] * norms * norms[shell]

    def aos(self, shells: np.ndarray) -> np.ndarray:
        """The AOs of `shells`, in their order."""
        widths = self.widths[shells]
        offsets = self.starts[shells] - (np.cumsum(widths) - widths)
        return np.asarray(np.repeat(offsets, widths) + np.arange(widths.sum()))

    def layouts(self) -> list[Layout]:
        """Tiles that hold each significant pair once; a shell that is its own partner is first."""
        tiles = []
        seen = np.zeros(len(self.widths), bool)
        for cluster in self._clusters(np.arange(len(self.widths))):
            rows: list[list[tuple[int, np.ndarray]]] = [[] for _ in LEVELS[1:]]
            for shell in cluster.tolist():
                candidates = np.append(shell, np.flatnonzero(seen))
                seen[shell] = True
                level = np.digitize(self.sizes[shell, candidates], LEVELS[1:])
                for number, row in enumerate(rows):
                    if (partners := candidates[level == number]).size:
                        row.append((shell, partners))
            for upper, row in zip(LEVELS, rows, strict=False):
                if row:
                    count = sum(self._count(*entry) for entry in row)
                    tiles.append(Layout(row, count, np.float64 if upper > SINGLE else np.float32))
        return tiles

    def ao_pairs(self, shell: int, partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (2, P) AO pairs, and which of the (partner AOs × shell's AOs) they are."""
        others, end = self.aos(partners), self.starts[shell + 1]
        pairs = np.empty((2, len(others), self.widths[shell]), np.int64)
        pairs[0], pairs[1] = np.arange(self.starts[shell], end), others[:, None]
        pairs = pairs.reshape(2, -1)
        keep = (pairs[1] <= pairs[0]) | (pairs[1] >= end)
        return pairs[:, keep], keep

    def _count(self, shell: int, partners: np.ndarray) -> int:
        width = int(self.widths[shell])
        repeated = width * (width - 1) // 2 if partners[0] == shell else 0
        return width * int(self.widths[partners].sum()) - repeated

    def _clusters(self, shells: np.ndarray) -> list[np.ndarray]:
        """Halve along the longest axis until each part is small."""
        if self.widths[shells].sum() <= _TILE_AOS or len(shells) == 1:
            return [shells]
        coords = self.mol.atom_coords()[self.atoms[shells]]
        shells = shells[np.argsort(coords[:, np.ptp(coords, axis=0).argmax()], kind="stable")]
        return [part for half in np.array_split(shells, 2) for part in self._clusters(half)]


def _envelopes(mol: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each shell's kind, (kinds, kinds, distances) estimates of ∫|χ_μ χ_ν|, and kinds' depths.

    A core shell counts for more, as it lies where the nuclear potential is deep.
    """
    numbers: dict[tuple[Any, ...], int] = {}
    kinds = []
    for shell in range(mol.nbas):
        key = (
            mol.bas_angular(shell),
            mol.atom_charge(mol.bas_atom(shell)),
            tuple(mol.bas_exp(shell)),
            tuple(abs(mol.bas_ctr_coeff(shell)).max(1)),
        )
        kinds.append(numbers.setdefault(key, len(numbers)))
    shapes = [(l, z, np.array(a), np.array(c)) for l, z, a, c in numbers]
    reach = np.sqrt(80 / min(a.min() for _, _, a, _ in shapes))
    r = np.arange(0, reach, _STEP)
    table = np.empty((len(shapes), len(shapes), len(r)))
    depths = [max(1.0, z * 1.6 * (c**2 @ a**0.5) / (c @ c) / (l + 1) / 8) for l, z, a, c in shapes]
    for i, (la, _, exponents_a, ca) in enumerate(shapes):
        for j, (lb, _, exponents_b, cb) in enumerate(shapes[: i + 1]):
            a, b = exponents_a[:, None, None], exponents_b[:, None]
            terms = (2 * np.sqrt(a * b) / (a + b)) ** 1.5 * np.exp(-a * b / (a + b) * r**2)
            for l, own, other in ((la, a, b), (lb, b, a)):
                terms *= (own / (a + b) * (2 + 2 * (other * r) ** 2 / (a + b))) ** (l / 2)
            size = np.einsum("a,b,abr->r", ca, cb, terms) * max(depths[i], depths[j]) ** 2
            table[i, j] = table[j, i] = np.maximum.accumulate(size[::-1])[::-1]
    return np.array(kinds), table, np.array(depths)
