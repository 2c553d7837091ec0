"""The direction from which an orbital and its atoms are seen best."""

from collections.abc import Sequence

import numpy as np

from gpuloc.view.field import Array
from gpuloc.view.surface import Surface

_CELLS = 20


def _views(count: int) -> Array:
    """(count, 3, 3) right-handed frames whose last rows cover a hemisphere evenly."""
    z = (np.arange(count) + 0.5) / count
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    ring = np.sqrt(1 - z**2)
    toward = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])
    right = np.column_stack([-np.sin(angle), np.cos(angle), np.zeros(count)])
    return np.stack([right, np.cross(toward, right), toward], axis=1)


def _lobes_seen(surface: Surface, views: Array) -> Array:
    """For each view, up to 1: the area that the lobes cover, less a penalty on overlap."""
    centre, radius = surface.vertices.mean(axis=0), surface.radius * 1.001
    covered = np.zeros((len(views), 2, _CELLS, _CELLS), dtype=bool)
    stride = max(1, len(surface.vertices) // 2000)
    for layer, lobes in enumerate(surface.lobes):
        flat = views[:, :2] @ (lobes.vertices[::stride] - centre).T
        cell = ((flat / radius + 1) * _CELLS / 2).astype(int)
        covered[np.arange(len(views))[:, None], layer, cell[:, 0], cell[:, 1]] = True
    area, overlap = covered.any(axis=1).sum(axis=(1, 2)), covered.all(axis=1).sum(axis=(1, 2))
    return (area - 2.5 * overlap) / area.max()


def _atoms_seen(atoms: Array, centre: Array, views: Array) -> Array:
    """For each view, from 0 to 1, how well the atoms near `centre` stand clear of each other."""
    if len(atoms) < 2:
        return np.ones(len(views))
    distance = np.linalg.norm(atoms - centre, axis=1)
    nearest = np.argsort(distance)[:40]
    flat = views[:, :2] @ atoms[nearest].T
    apart = np.linalg.norm(flat[..., :, None] - flat[..., None, :], axis=1)
    clear = np.minimum(apart + np.eye(len(nearest)), 0.8).min(axis=2) / 0.8
    return np.average(clear, axis=1, weights=1 / (1 + distance[nearest]))


def best_view(scenes: Sequence[tuple[Surface, Array]], axis: Array | None = None) -> Array:
    """One rotation for all (surface, atoms' coordinates); its rows are right, up and toward us.

    The lobes hide each other little, and so do the atoms. The longest direction lies across. An
    `axis`, the unit vector of a bond or a lone pair, is seen from the side if it can be.
    """
    atoms = np.concatenate([coords - coords.mean(axis=0) for _, coords in scenes])
    # Views are taken in the atoms' own axes, so that like orbitals are drawn alike.
    axes = np.linalg.eigh(atoms.T @ atoms)[1].T[::-1].copy()
    axes[2] = np.cross(axes[0], axes[1])
    views = _views(240) @ axes
    score = sum(
        _lobes_seen(surface, views) + _atoms_seen(coords, surface.vertices.mean(axis=0), views)
        for surface, coords in scenes
    )
    axis = np.zeros(3) if axis is None else axis
    score -= (views[:, 2] @ axis) ** 2
    right, up, toward = views[np.argmax(score)]

    vertices = scenes[0][0].vertices
    spread = np.cov(vertices.T) + atoms.T @ atoms / len(atoms) + 0.7 * np.outer(axis, axis)
    plane = np.array([right, up])
    across = np.linalg.eigh(plane @ spread @ plane.T)[1][:, 1] @ plane
    if across @ axes[0] < 0:
        across = -across
    return np.array([across, np.cross(toward, across), toward])
