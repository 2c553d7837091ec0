"""A small renderer that needs no display: exact balls and sticks under translucent lobes.

The projection is orthographic. Each kind of object is drawn with a depth buffer into a layer of
its own, lit pixel by pixel, and the layers are blended from back to front at every pixel.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuloc.view.field import Array
from gpuloc.view.model import LOBE_COLOURS, STICK_RADIUS, Model
from gpuloc.view.surface import Lobes, Surface

_OVERSAMPLE = 2
_LIGHT = np.array([-0.42, 0.56, 0.714])
_HALFWAY = (_LIGHT + np.array([0, 0, 1])) / np.linalg.norm(_LIGHT + np.array([0, 0, 1]))


@dataclass(frozen=True, eq=False)
class Camera:
    """`rotation`'s rows point right, up and toward us; `scale` is in pixels per Å."""

    rotation: Array
    centre: Array
    scale: float
    width: int
    height: int

    def project(self, points: Array) -> Array:
        """(n, 3) points as column, row from the bottom and nearness, all in pixels."""
        middle = np.array([self.width - 1, self.height - 1, 0]) / 2
        return (points - self.centre) @ self.rotation.T * self.scale + middle


class _Layer:
    """The nearest fragment at each pixel."""

    def __init__(self, camera: Camera) -> None:
        self.camera = camera
        shape = (camera.height, camera.width)
        self.depth = np.full(shape, -np.inf, dtype=np.float32)
        self.normal = np.zeros((*shape, 3), dtype=np.float32)
        self.colour = np.zeros((*shape, 3), dtype=np.float32)

    def _window(self, ends: Array, radius: float) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Columns and rows of the pixels within `radius` of the ends' bounding box."""
        low = np.maximum(np.floor(ends.min(axis=0) - radius), 0).astype(int)
        high = np.ceil(ends.max(axis=0) + radius).astype(int) + 1
        x, y = np.meshgrid(
            np.arange(low[0], min(high[0], self.camera.width)),
            np.arange(low[1], min(high[1], self.camera.height)),
        )
        return x.ravel(), y.ravel()

    def _put(
        self, x: NDArray[np.intp], y: NDArray[np.intp], z: Array, normal: Array, colour: str
    ) -> None:
        """Keep the fragments, each at a pixel of its own, that are nearer than what is there."""
        nearer = z > self.depth[y, x]
        x, y = x[nearer], y[nearer]
        self.depth[y, x] = z[nearer]
        self.normal[y, x] = normal[nearer]
        self.colour[y, x] = np.array(list(bytes.fromhex(colour[1:]))) / 255

    def ball(self, centre: Array, radius: float, colour: str) -> None:
        centre, radius = self.camera.project(centre), radius * self.camera.scale
        x, y = self._window(centre[None], radius)
        square = radius**2 - (x - centre[0]) ** 2 - (y - centre[1]) ** 2
        x, y, z = x[square > 0], y[square > 0], centre[2] + np.sqrt(square[square > 0])
        self._put(x, y, z, (np.column_stack([x, y, z]) - centre) / radius, colour)

    def stick(self, start: Array, end: Array, radius: float, colour: str) -> None:
        ends, radius = self.camera.project(np.array([start, end])), radius * self.camera.scale
        length = np.linalg.norm(ends[1] - ends[0])
        axis = (ends[1] - ends[0]) / max(length, 1e-9)
        slant = 1 - axis[2] ** 2
        if slant < 1e-6 or length < 1e-9:
            return
        # A pixel's ray, offset + z ẑ, meets the cylinder where a quadratic in z vanishes.
        x, y = self._window(ends, radius)
        dx, dy = x - ends[0, 0], y - ends[0, 1]
        along = dx * axis[0] + dy * axis[1]
        square = (along * axis[2]) ** 2 - slant * (dx**2 + dy**2 - along**2 - radius**2)
        z = (along * axis[2] + np.sqrt(np.maximum(square, 0))) / slant
        along = along + z * axis[2]
        hit = (square > 0) & (along >= 0) & (along <= length)
        normal = (np.column_stack([dx[hit], dy[hit], z[hit]]) - np.outer(along[hit], axis)) / radius
        self._put(x[hit], y[hit], z[hit] + ends[0, 2], normal, colour)

    def mesh(self, lobes: Lobes) -> None:
        points = self.camera.project(lobes.vertices)
        a, b, c = points[lobes.faces].transpose(1, 0, 2)
        area = np.cross(b - a, c - a)[:, 2]
        front = area > 1e-9
        faces, a, b, c, area = lobes.faces[front], a[front], b[front], c[front], area[front]

        # Every pixel of every triangle's bounding box, in one flat list.
        limit = [self.camera.width - 1, self.camera.height - 1]
        low = np.maximum(np.ceil(np.minimum(np.minimum(a, b), c)[:, :2]), 0).astype(int)
        high = np.minimum(np.floor(np.maximum(np.maximum(a, b), c)[:, :2]), limit).astype(int)
        size = np.maximum(high - low + 1, 0)
        counts = size.prod(axis=1)
        face = np.repeat(np.arange(len(faces)), counts)
        place = np.arange(counts.sum()) - (np.cumsum(counts) - counts)[face]
        x, y = low[face, 0] + place % size[face, 0], low[face, 1] + place // size[face, 0]

        dx, dy = x - a[face, 0], y - a[face, 1]
        ab, ac = (b - a) / area[:, None], (c - a) / area[:, None]
        u, v = dx * ac[face, 1] - dy * ac[face, 0], dy * ab[face, 0] - dx * ab[face, 1]
        inside = (u >= -1e-9) & (v >= -1e-9) & (u + v <= 1 + 1e-9)
        x, y, corners = x[inside], y[inside], faces[face[inside]]
        weights = np.column_stack([1 - u[inside] - v[inside], u[inside], v[inside]])
        z = (weights * points[corners, 2]).sum(axis=1)

        order = np.argsort(-z)
        top = order[np.unique((y * self.camera.width + x)[order], return_index=True)[1]]
        normals = lobes.normals @ self.camera.rotation.T
        normal = np.einsum("pk,pkd->pd", weights[top], normals[corners[top]])
        normal /= np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1e-12)
        self._put(x[top], y[top], z[top], normal, LOBE_COLOURS[lobes.sign])

    def lit(self, pixels: NDArray[np.bool_], opacity: float) -> Array:
        """(n, 4) RGBA at the chosen pixels. Rims are darker and more opaque, as on glass."""
        normal = self.normal[pixels]
        rim = (1 - np.clip(normal[:, 2], 0, 1)) ** 2
        diffuse = 0.5 + 0.58 * np.maximum(normal @ _LIGHT, 0)
        gloss = 0.4 * np.maximum(normal @ _HALFWAY, 0) ** 50
        rgb = self.colour[pixels] * (diffuse * (1 - 0.4 * rim**2))[:, None] + gloss[:, None]
        alpha = (opacity + (1 - opacity) * rim) * np.isfinite(self.depth[pixels])
        return np.column_stack([np.minimum(rgb, 1), alpha])


def _draw_model(layer: _Layer, model: Model, atoms: NDArray[np.intp], shrink: float) -> None:
    for atom in atoms:
        layer.ball(model.coords[atom], shrink * model.radii[atom], model.colours[atom])
    shown, radius = set(atoms.tolist()), shrink * STICK_RADIUS
    halves = np.concatenate([model.bonds, model.bonds[:, ::-1]])
    for atom, other in halves[np.isin(halves[:, 0], atoms)]:
        start, colour = model.coords[atom], model.colours[atom]
        end = (start + model.coords[other]) / 2
        layer.stick(start, end, radius, colour)
        # Half of a bond to an atom that is left out shows that the molecule goes on.
        if other not in shown:
            layer.ball(end, radius, colour)


def render(
    camera: Camera, model: Model, atoms: NDArray[np.intp], surface: Surface, shrink: float = 1.0
) -> NDArray[np.uint8]:
    """A (height, width, 3) picture on white, top row first; `shrink` scales balls and sticks."""
    n = _OVERSAMPLE
    fine = Camera(
        camera.rotation, camera.centre, n * camera.scale, n * camera.width, n * camera.height
    )
    layers = [_Layer(fine) for _ in range(1 + len(surface.lobes))]
    _draw_model(layers[0], model, atoms, shrink)
    for layer, lobes in zip(layers[1:], surface.lobes, strict=True):
        layer.mesh(lobes)

    depth = np.array([layer.depth for layer in layers])
    pixels = np.isfinite(depth).any(axis=0)
    rgba = np.array([layer.lit(pixels, 0.7 if i else 1.0) for i, layer in enumerate(layers)])
    blend = np.ones((rgba.shape[1], 3))
    for farthest in np.argsort(depth[:, pixels], axis=0):
        fragment = rgba[farthest, np.arange(len(blend))]
        blend += fragment[:, 3:] * (fragment[:, :3] - blend)

    image = np.ones((fine.height, fine.width, 3), dtype=np.float32)
    image[pixels] = blend
    smooth = np.mean([image[i::n, j::n] for i in range(n) for j in range(n)], axis=0)
    return np.round(255 * smooth[::-1]).astype(np.uint8)
