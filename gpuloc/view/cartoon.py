"""A protein's backbone as a ribbon: broad for helices, an arrow for strands, a cord for loops.

Lengths are in Å.
"""

import os
import warnings
from collections.abc import Sequence

import numpy as np
from biotite import structure
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from gpuloc.errors import GpulocWarning
from gpuloc.io.entry import read_entry
from gpuloc.view.field import Array
from gpuloc.wavefunction import Site

_LONGEST_STEP = 4.3  # Consecutive Cα atoms farther apart have a break in the chain between them.
_SHORTEST = 5  # residues; a shorter piece gets no ribbon.
_NEAR = 15.0  # Of an entry, only the chains that come this close to the molecule are drawn.
_STEPS, _SIDES = 8, 12  # Rings to a residue, and corners to a ring.
_WIDTHS = {"a": 0.95, "b": 0.85}  # Half-widths, by biotite's letters for helix and strand.
_CORD = 0.17


def _pieces(alphas: Array) -> list[Array]:
    if len(alphas) < _SHORTEST:
        return []
    # An atom's alternate locations follow it in the file, and are dropped.
    alphas = alphas[np.r_[True, np.linalg.norm(np.diff(alphas, axis=0), axis=1) > 2]]
    steps = np.linalg.norm(np.diff(alphas, axis=0), axis=1)
    pieces = np.split(alphas, 1 + np.flatnonzero(steps > _LONGEST_STEP))
    return [piece for piece in pieces if len(piece) >= _SHORTEST]


def own_chains(sites: Sequence[Site], coords: Array, is_carbon: np.ndarray) -> list[Array]:
    """The Cα positions (k, 3) of each unbroken chain in the molecule itself."""
    return _pieces(coords[np.array([site.atom == "CA" for site in sites]) & is_carbon])


def entry_chains(path: str | os.PathLike[str], coords: Array) -> list[Array]:
    """The same from a PDB or mmCIF file, out of which the atoms `coords` were cut."""
    atoms = read_entry(path).atoms
    if np.sum(KDTree(atoms.coord).query(coords)[0] < 0.1) < min(4, len(coords)):
        message = f"{path}: its atoms don't lie where the molecule's do, so it is not drawn"
        warnings.warn(message, GpulocWarning, stacklevel=4)
        return []
    alphas = atoms.coord[(atoms.atom_name == "CA") & (atoms.element == "C")].astype(float)
    near = KDTree(coords)
    return [piece for piece in _pieces(alphas) if near.query(piece)[0].min() < _NEAR]


def _secondary(alphas: Array) -> np.ndarray:
    """(k,) "a" for a helix, "b" for a strand and "c" for a loop, from the Cα atoms alone."""
    atoms = structure.AtomArray(len(alphas))
    atoms.coord, atoms.res_id = alphas, np.arange(len(alphas))
    atoms.res_name[:], atoms.atom_name[:], atoms.element[:] = "GLY", "CA", "C"
    return structure.annotate_sse(atoms)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-9)


def _ribbon(alphas: Array) -> Array:
    """(rings, `_SIDES`, 3) points on the surface of one chain."""
    kinds, count = _secondary(alphas), len(alphas)
    # The normal of three consecutive atoms runs along a helix's axis, and across a sheet.
    steps = np.diff(alphas, axis=0)
    sides = _unit(np.cross(steps[:-1], steps[1:]))[[0, *range(count - 2), -1]]
    turns = np.where(np.sum(sides[1:] * sides[:-1], axis=1) < 0, -1, 1)
    sides[1:] *= np.cumprod(turns)[:, None]
    # A strand's pleats are ironed out.
    points, pleated = alphas.copy(), 1 + np.flatnonzero(kinds[1:-1] == "b")
    points[pleated] = (alphas[pleated - 1] + 2 * alphas[pleated] + alphas[pleated + 1]) / 4

    residues, t = np.arange(count), np.linspace(0, count - 1, _STEPS * (count - 1) + 1)
    curve = CubicSpline(residues, points)
    along = _unit(curve(t, 1))
    up = _unit(np.cross(along, CubicSpline(residues, sides)(t)))
    across = np.cross(up, along)
    width = np.interp(t, residues, [_WIDTHS.get(kind, _CORD) for kind in kinds])
    for last in np.flatnonzero((kinds[:-1] == "b") & (kinds[1:] != "b")):
        head = (t > last) & (t <= last + 1)
        width[head] = _CORD + 1.5 * (last + 1 - t[head])
    height = np.full(len(t), _CORD)
    width[[0, -1]] = height[[0, -1]] = 0.01
    angles = 2 * np.pi * np.arange(_SIDES)[:, None] / _SIDES
    wide, high = (width[:, None] * across)[:, None], (height[:, None] * up)[:, None]
    return curve(t)[:, None] + np.cos(angles) * wide + np.sin(angles) * high


def mesh(chains: Sequence[Array]) -> tuple[Array, np.ndarray]:
    """The (n, 3) vertices and (m, 3) triangles of the ribbons of all chains."""
    vertices, faces, start = [], [], 0
    for rings in map(_ribbon, chains):
        here = start + np.arange(rings.size // 3).reshape(-1, _SIDES)
        beside = np.roll(here, -1, axis=1)
        for corners in (here[:-1], beside[:-1], here[1:]), (beside[:-1], beside[1:], here[1:]):
            faces.append(np.stack(corners, axis=-1).reshape(-1, 3))
        vertices.append(rings.reshape(-1, 3))
        start += here.size
    return np.vstack(vertices), np.vstack(faces)
