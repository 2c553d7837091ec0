"""The isosurface that encloses a share of an orbital's density, as triangles in Å."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pyscf.data.nist import BOHR
from scipy import ndimage
from scipy.spatial import KDTree

from gpuloc.errors import InputError
from gpuloc.extras import require
from gpuloc.view.density import Cloud, sample
from gpuloc.view.field import Array, Basis


@dataclass(frozen=True, eq=False)
class Lobes:
    """All closed surfaces of one sign: (n, 3) vertices and outward normals, (m, 3) faces."""

    sign: int
    vertices: Array
    normals: Array
    faces: NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Surface:
    """Where |ψ| equals `isovalue` (in bohr^−3/2); `lobes` has an entry for each sign present."""

    isovalue: float
    lobes: tuple[Lobes, ...]

    @property
    def vertices(self) -> Array:
        return np.concatenate([part.vertices for part in self.lobes])

    @property
    def radius(self) -> float:
        """Of a sphere around the vertices' mean that holds the surface."""
        vertices = self.vertices
        return float(np.linalg.norm(vertices - vertices.mean(axis=0), axis=1).max())


def interior(basis: Basis, cloud: Cloud, isovalue: float) -> Array:
    """The quadrature points within the surface, in bohr.

    An orbital's tail spikes at the nuclei of far atoms. Such specks lie inside the atoms' balls,
    and would only stretch the box.
    """
    inside = np.abs(cloud.values) >= isovalue
    points, weights = cloud.points[inside], cloud.weights[inside]
    distance, atom = KDTree(basis.coords).query(points)
    speck = (distance < 0.3) & (np.bincount(atom, weights)[atom] < 1e-3 * weights.sum())
    return points[~speck]


def isosurface(basis: Basis, coeff: Array, enclosed: float, resolution: int = 36) -> Surface:
    """The surface around `enclosed` of ψ², from about `resolution`³ points in a box that fits it.

    The box follows the surface's own size and axes, so a 1s core is as smooth as a bond.
    """
    cloud = sample(basis, coeff)
    isovalue = cloud.isovalue(enclosed)
    points = interior(basis, cloud, isovalue)
    centre = points.mean(axis=0)
    axes = np.linalg.eigh(np.cov(points.T))[1].T
    axes[2] = np.cross(axes[0], axes[1])
    local = (points - centre) @ axes.T
    low, high = local.min(axis=0), local.max(axis=0)
    margin = np.full((2, 3), 0.08 * (high - low).max())

    for _ in range(5):
        sides = high - low + margin.sum(axis=0)
        # An orbital spread over many atoms gets more points, up to eight times as many.
        spacing = float(np.prod(sides) ** (1 / 3) / resolution)
        spacing = max(min(spacing, 9.0 / resolution), spacing / 2)
        shape = tuple(int(n) for n in np.ceil(sides / spacing) + 1)
        origin = centre + (low - margin[0]) @ axes
        values = basis.on_grid(coeff, origin, spacing * axes, shape, 1e-3 * isovalue)
        peaks = [[np.abs(values.take(end, axis)).max() for axis in range(3)] for end in (0, -1)]
        cut = np.array(peaks) >= isovalue
        if not cut.any():
            break
        margin[cut] *= 2.5

    # A border of zeros closes whatever still touches the box.
    values, origin = np.pad(values, 1), origin - spacing * axes.sum(axis=0)
    lobes = [
        march(values, sign, isovalue, origin, spacing, axes)
        for sign in (1, -1)
        if (sign * values).max() > isovalue
    ]
    if not lobes:
        raise InputError(
            f"the surface around {enclosed:.0%} of this orbital's density is too small to draw; "
            "choose a larger share"
        )
    return Surface(isovalue, tuple(lobes))


def march(
    values: Array, sign: int, isovalue: float, origin: Array, spacing: float, axes: Array
) -> Lobes:
    measure = require("skimage.measure", "view", "Drawing an orbital")
    field = sign * values
    vertices, faces, _, _ = measure.marching_cubes(field, isovalue, gradient_direction="ascent")
    gradient = np.gradient(field)

    def normals(at: Array) -> Array:
        slope = np.column_stack([ndimage.map_coordinates(g, at.T, order=1) for g in gradient])
        return -slope / np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), 1e-300)

    # Marching cubes leave slivers, which blotch the shading of a viewer that takes its normals
    # from the faces. Sliding each vertex along the surface toward its neighbours evens them out.
    starts, ends = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    degree = np.bincount(starts)[:, None]
    for _ in range(2):
        mean = np.column_stack([np.bincount(starts, x[ends]) for x in vertices.T]) / degree
        normal, pull = normals(vertices), mean - vertices
        vertices = vertices + 0.7 * (pull - normal * np.sum(pull * normal, axis=1, keepdims=True))
    positions = BOHR * (origin + spacing * vertices @ axes)
    return Lobes(sign, positions, normals(vertices) @ axes, faces.astype(np.intp))
