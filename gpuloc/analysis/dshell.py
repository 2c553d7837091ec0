"""The axes that its ligands give a metal, and the names of d orbitals in those axes.

The axes follow the textbook conventions without knowing any polyhedron. With the donors'
directions u and weights w, they make the cubic term of the ligand field,

    K = Σ w (uₓ⁴ + u_y⁴ + u_z⁴ − 3/5),

as large in size as they can. At the maximum of K they run along the bonds, as in an octahedron
or a square. At its minimum they bisect the bonds, as in a tetrahedron. The axis that differs most
from the other two is z.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from gpuloc.analysis.records import SHAPES
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.atoms.minimal import Reference

_PURE = 0.7  # The least weight for one shape to name an orbital.
_ALIKE = 0.02  # Ligand fields that differ by less leave the choice of axes to the orbitals.

# The angles between all pairs of bonds, ascending, in degrees.
_POLYHEDRA: dict[str, Sequence[float]] = {
    "linear": [180],
    "bent": [110],
    "trigonal planar": [120] * 3,
    "T-shaped": [90, 90, 180],
    "pyramidal": [100] * 3,
    "tetrahedral": [109.5] * 6,
    "square planar": [90] * 4 + [180] * 2,
    "trigonal pyramidal": [90] * 3 + [120] * 3,
    "square pyramidal": [88] * 4 + [100] * 4 + [160] * 2,
    "trigonal bipyramidal": [90] * 6 + [120] * 3 + [180],
    "octahedral": [90] * 12 + [180] * 3,
    "trigonal prismatic": [82] * 9 + [136] * 6,
    "pentagonal bipyramidal": [72] * 5 + [90] * 10 + [144] * 5 + [180],
}


def rows(minimal: Reference, atom: int, l: int = 2) -> np.ndarray:
    """The IAOs of an atom's valence d shell, or of that with another `l`; none if it has none."""
    return np.flatnonzero((minimal.atoms == atom) & (minimal.l == l) & ~minimal.core)


def polyhedron(skeleton: Skeleton, metal: int) -> str:
    """Such as "distorted tetrahedral" or "8-coordinate"; empty for a bare ion or a π complex."""
    groups = skeleton.donor_groups(metal)
    if not groups or max(map(len, groups)) > 1:
        return ""
    bonds = skeleton.coords[np.concatenate(groups)] - skeleton.coords[metal]
    bonds /= np.linalg.norm(bonds, axis=1, keepdims=True)
    angles = np.sort(
        [np.degrees(np.arccos(np.clip(a @ b, -1, 1))) for a, b in combinations(bonds, 2)]
    )
    errors = [
        (np.sqrt(np.mean((angles - ideal) ** 2)), name)
        for name, ideal in _POLYHEDRA.items()
        if len(ideal) == len(angles)
    ]
    error, name = min(errors, default=(90, ""))
    return name if error < 7 else f"distorted {name}" if error < 18 else f"{len(bonds)}-coordinate"


def _tensors() -> np.ndarray:
    """(5, 3, 3) orthonormal quadratic forms of the real d functions, in PySCF's order."""
    forms = np.zeros((5, 3, 3))
    for k, (i, j) in (0, (0, 1)), (1, (1, 2)), (3, (0, 2)):
        forms[k, i, j] = forms[k, j, i] = 1
    forms[2], forms[4] = np.diag([-1, -1, 2]), np.diag([1, -1, 0])
    return forms / np.linalg.norm(forms, axis=(1, 2), keepdims=True)


_FORMS = _tensors()


def functions(axes: np.ndarray) -> np.ndarray:
    """(5, 5) whose rows are the d functions of `SHAPES` about `axes`, in PySCF's d functions."""
    return np.einsum("aij,bij->ab", axes.T @ _FORMS @ axes, _FORMS)


def shape(amplitudes: np.ndarray, axes: np.ndarray) -> str:
    """Such as "xy" or "mixed xz+yz", for (5,) amplitudes in PySCF's d functions."""
    weights = (functions(axes) @ amplitudes) ** 2 / np.sum(amplitudes**2)
    order = np.argsort(-weights.round(4), kind="stable")
    if weights[order[0]] >= _PURE:
        return SHAPES[order[0]]
    count = 1 + np.count_nonzero(np.cumsum(weights[order]) < 0.8)
    return "mixed " + "+".join(SHAPES[k] for k in order[: max(2, count)])


def _turned(axes: np.ndarray, angle: float) -> np.ndarray:
    """The axes after a turn about the third."""
    c, s = np.cos(angle), np.sin(angle)
    return np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]]) @ axes


def _fourfold(axes: np.ndarray, directions: np.ndarray, weights: np.ndarray) -> complex:
    """Σ w (x + iy)⁴, whose real part is all of K that a turn about z changes."""
    x, y = axes[:2] @ directions.T
    return complex(weights @ (x + 1j * y) ** 4)


def _along(z: np.ndarray, hint: np.ndarray) -> np.ndarray:
    """Right-handed axes with this z, and with x toward `hint` if that is not parallel to it."""
    z = z / np.linalg.norm(z)
    if np.linalg.norm(np.cross(z, hint)) < 1e-3:
        hint = np.eye(3)[np.abs(z).argmin()]
    y = np.cross(z, hint) / np.linalg.norm(np.cross(z, hint))
    return np.array([np.cross(y, z), y, z])


def _cubic_axes(directions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The axes of the largest |K|, by Jacobi turns from starts that the donors define."""
    starts = [(1, _along(directions[0], directions[-1]))]
    for a, b in combinations(directions[:4], 2):
        if np.linalg.norm(np.cross(a, b)) > 0.2:
            starts += [(1, _along(a, b)), (1, _along(np.cross(a, b), a))]
            starts += [(-1, _turned(_along(a + b, a), np.pi / 4))]
    found = []
    for sign, axes in starts:
        for _ in range(30):
            term = sign * _fourfold(axes, directions, weights)
            axes = _turned(axes, float(np.angle(term)) / 4 if abs(term) > 1e-6 else 0.0)
            axes = np.roll(axes, 1, axis=0)
        cubic = weights @ (((directions @ axes.T) ** 4).sum(axis=1) - 0.6)
        found.append((round(abs(cubic), 5), axes))
    return max(found, key=lambda pair: pair[0])[1]


def frame(skeleton: Skeleton, metal: int, orbitals: np.ndarray) -> np.ndarray:
    """(3, 3) the unit vectors x, y and z of a metal, as rows.

    Where the ligands leave a choice, as a regular octahedron does for z and a linear complex
    for x, the axes are those in which `orbitals` (5, k), the d amplitudes of the localized d
    orbitals, are purest. A bare ion starts from the molecule's own axes.
    """
    groups = skeleton.donor_groups(metal)
    offsets = np.reshape([skeleton.coords[g].mean(axis=0) for g in groups], (-1, 3))
    offsets = offsets - skeleton.coords[metal]
    lengths = np.linalg.norm(offsets, axis=1)
    # A ring of bonded donors around the metal points nowhere.
    groups = [group for group, length in zip(groups, lengths, strict=True) if length > 0.5]
    offsets, lengths = offsets[lengths > 0.5], lengths[lengths > 0.5]
    directions, weights = offsets / lengths[:, None], lengths**-3 / np.sum(lengths**-3)
    axes = _cubic_axes(directions, weights) if groups else np.eye(3)

    choices = [np.roll(axes, k, axis=0) for k in range(3)]
    unevenness = np.array([abs(np.diff(weights @ (directions @ c[:2].T) ** 2)[0]) for c in choices])
    # A macrocycle such as a porphyrin defines the xy plane, whatever binds above and below it.
    owners = skeleton.fragments[[group[0] for group in groups]]
    for owner in set(owners.tolist()):
        heights = np.abs(directions[owners == owner] @ np.array([c[2] for c in choices]).T)
        ring = (heights < 0.35).sum(axis=0) >= 4
        if ring.sum() == 1:
            unevenness[ring] = -1
    candidates = []
    for axes in (
        c for c, u in zip(choices, unevenness, strict=True) if u < min(unevenness) + _ALIKE
    ):
        if abs(_fourfold(axes, directions, weights)) > _ALIKE or not orbitals.size:
            along = weights @ (directions @ axes[:2].T) ** 2
            candidates.append(axes if along[0] > along[1] - 1e-4 else _turned(axes, np.pi / 2))
            continue
        xy, yz, _, xz, x2 = functions(axes) @ orbitals
        # Each of these turns makes one orbital pure.
        angles = [
            *np.arctan2(yz, xz)[yz**2 + xz**2 > 0.2],
            *np.arctan2(xy, x2)[xy**2 + x2**2 > 0.2] / 2,
        ]
        candidates += [_turned(axes, angle) for angle in angles or [0.0]]
    return max(candidates, key=lambda c: round(float(np.sum((functions(c) @ orbitals) ** 4)), 4))
