"""Residue and atom names for a molecule from elsewhere, by laying it on a structure."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from gpuloc.errors import InputError
from gpuloc.io.entry import read_entry
from gpuloc.io.parsing import plain_title
from gpuloc.io.text import PathLike
from gpuloc.structure import crystal
from gpuloc.structure.conformers import one_conformer
from gpuloc.wavefunction import Site

# An atom may have moved this far, in Å, as it does when a model's geometry is optimized.
TOLERANCE, HYDROGEN_TOLERANCE = 0.9, 0.4
# The share of a molecule's heavy atoms that must find their place.
LEAST_SHARE = 0.8
MOST_TRIALS = 5000


def names_from(
    path: PathLike, symbols: Sequence[str], coords: np.ndarray
) -> tuple[tuple[Site, ...], str]:
    """Each atom's name in the PDB or mmCIF file, and a note on the fit.

    The molecule, with (natm, 3) `coords` in Å, may be a part of the structure, in any order,
    place and orientation. A hydrogen that the file lacks is named after the atom that holds it.
    """
    entry = read_entry(path)
    atoms = crystal.with_mates(one_conformer(entry.atoms), entry.space_group)[0]
    elements, target = np.array(symbols), atoms.coord.astype(float)
    heavy = np.flatnonzero((elements != "H") & ~np.char.startswith(elements, "GHOST"))
    if not len(heavy):
        raise InputError(f"{path}: a molecule with no heavy atom can't be matched to it")
    fit = _Fit(elements, coords, atoms.element, target)

    def score(placed: np.ndarray) -> tuple[int, float]:
        partners, distances = fit.partners(placed, heavy, TOLERANCE)
        found = distances[partners >= 0]
        return len(found), -float(np.sqrt(np.mean(found**2))) if len(found) else 0.0

    best, (count, deviation) = coords, score(coords)
    if count < len(heavy) or -deviation > 0.1:
        for placed in fit.placements(heavy):
            if (trial := score(placed)) > (count, deviation + 1e-3):
                best, (count, deviation) = placed, trial
            if count == len(heavy) and -deviation < 0.01:
                break
    if count < LEAST_SHARE * len(heavy):
        raise InputError(
            f"{path}: only {count} of the molecule's {len(heavy)} heavy atoms can be matched to "
            "it; is this the structure that the molecule was made from?"
        )

    partners = np.full(len(elements), -1)
    hydrogens = np.flatnonzero(elements == "H")
    partners[heavy] = fit.partners(best, heavy, TOLERANCE)[0]
    partners[hydrogens] = fit.partners(best, hydrogens, HYDROGEN_TOLERANCE)[0]
    numbers = np.char.add(atoms.res_id.astype(str), atoms.ins_code)
    columns = (atoms.res_name, numbers, atoms.chain_id, atoms.atom_name)
    sites = [
        Site(*(plain_title(str(column[i])) if i >= 0 else "" for column in columns))
        for i in partners
    ]
    used, holders = set(sites), KDTree(coords[heavy])
    for atom in hydrogens[partners[hydrogens] < 0]:
        holder = sites[heavy[holders.query(coords[atom])[1]]]
        if holder.atom:
            options = (holder._replace(atom=f"H{holder.atom[1:]}{n}") for n in range(1, 100))
            sites[atom] = next(site for site in options if site not in used)
            used.add(sites[atom])
    note = f"names from {path}: {count} of {len(heavy)} heavy atoms match"
    return tuple(sites), f"{note}, within {abs(deviation):.2f} Å (RMS)"


class _Fit:
    """Rigid motions of a molecule onto a target, and which atoms then coincide."""

    def __init__(
        self, elements: np.ndarray, coords: np.ndarray, there: np.ndarray, target: np.ndarray
    ) -> None:
        self.elements, self.coords, self.target = elements, coords, target
        self.alike = {symbol: np.flatnonzero(there == symbol) for symbol in set(elements)}
        self.trees = {s: KDTree(target[found]) for s, found in self.alike.items() if len(found)}

    def partners(
        self, placed: np.ndarray, atoms: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of `atoms`, the nearest atom of its element or −1, and how far that is."""
        partners, distances = np.full(len(atoms), -1), np.full(len(atoms), np.inf)
        for symbol, tree in self.trees.items():
            own = self.elements[atoms] == symbol
            distances[own], nearest = tree.query(placed[atoms[own]])
            partners[own] = self.alike[symbol][nearest]
        partners[distances > tolerance] = -1
        # Of two atoms that claim one partner, the nearer has it.
        order = np.argsort(distances)
        first = order[np.unique(partners[order], return_index=True)[1]]
        return np.where(np.isin(np.arange(len(atoms)), first), partners, -1), distances

    def placements(self, heavy: np.ndarray) -> Iterator[np.ndarray]:
        """The molecule laid on each triangle of the target that is like one of its own."""
        anchors = self._anchors(heavy)
        if len(anchors) < 3:
            return
        a, b, c = anchors

        def around(centre: int | np.integer, own: int, atom: int) -> np.ndarray:
            others = self.alike[self.elements[atom]]
            wanted = np.linalg.norm(self.coords[own] - self.coords[atom])
            lengths = np.linalg.norm(self.target[others] - self.target[centre], axis=1)
            return others[(np.abs(lengths - wanted) < TOLERANCE) & (others != centre)]

        triangles = (
            [i, j, k]
            for i in self.alike[self.elements[a]]
            for j in around(i, a, b)
            for k in np.intersect1d(around(i, a, c), around(j, b, c))
        )
        for _, triangle in zip(range(MOST_TRIALS), triangles, strict=False):
            placed = self._superposed(np.array(anchors), np.array(triangle))
            for tolerance in (2 * TOLERANCE, TOLERANCE):
                partners = self.partners(placed, heavy, tolerance)[0]
                if (partners >= 0).sum() > 3:
                    placed = self._superposed(heavy[partners >= 0], partners[partners >= 0])
            yield placed

    def _anchors(self, heavy: np.ndarray) -> list[int]:
        """Three nearby atoms that aren't in a line, of the target's rarest elements."""
        counts = Counter({symbol: len(found) for symbol, found in self.alike.items()})
        usable = [int(atom) for atom in heavy if counts[self.elements[atom]]]
        anchors = sorted(usable, key=lambda atom: counts[self.elements[atom]])[:1]
        for first in anchors[:1]:
            arms = self.coords - self.coords[first]
            lengths = np.linalg.norm(arms, axis=1)
            for atom in sorted(
                usable, key=lambda a: (lengths[a] > 5, counts[self.elements[a]], lengths[a])
            ):
                off_line = (
                    len(anchors) < 2 or np.linalg.norm(np.cross(arms[atom], arms[anchors[1]])) > 1
                )
                if atom not in anchors and off_line and len(anchors) < 3:
                    anchors.append(atom)
        return anchors

    def _superposed(self, own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        here, there = self.coords[own].mean(axis=0), self.target[theirs].mean(axis=0)
        # Kabsch's rotation, as the proper rotation nearest to the covariance matrix.
        left, _, right = np.linalg.svd((self.coords[own] - here).T @ (self.target[theirs] - there))
        left[:, 2] *= np.linalg.det(left @ right)
        return (self.coords - here) @ left @ right + there
