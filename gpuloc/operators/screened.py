"""Operators held over the significant AO pairs, with no tensor over orbital pairs.

The value, the gradient and products with the whole Hessian come straight from the tiles. Each
tile meets only the orbitals that reach it, with no more of its rank and precision than the error
allowed needs. The orbitals must be local, and neighbours adjacent, for that to save work.
"""

from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import Array, Panels, kernels, multiply, namespace, ordered_map
from gpuloc.device.tiles import TileSet
from gpuloc.operators.near import NearPairs
from gpuloc.operators.objective import HFunction
from gpuloc.operators.protocol import Point, Product, solver_bytes

# No smaller error is sought in a gradient, since the stored integrals are no better.
LEAST_ERROR = 1e-9
# The near Hessian has the operators between each orbital and this many of its neighbours, with
# this relative accuracy.
_COUPLED, _NEAR_ACCURACY = 32, 1e-2


class Screened:
    """Operators from tiles.

    Args:
        orbitals: (nao, n) coefficients in the AOs of the tiles.
        atom_bounds: (atoms + 1,) where each atom's AOs begin.
        batch: bytes for one batch of orbital pairs.
    """

    storage = "screened"
    expensive_gradient = True

    def __init__(self, tiles: TileSet, orbitals: Array, atom_bounds: Array, batch: int) -> None:
        self.tiles, self.atom_bounds, self.batch = tiles, atom_bounds, batch
        self.n = orbitals.shape[1]
        self.transpose = Panels.of(orbitals.T)
        # The sizes of the last point's terms tell how accurate the next point's parts must be.
        self._sizes: tuple[float, float] | None = None

    @staticmethod
    def bytes_needed(n: int, count: int, nao: int, batch: int) -> int:
        """Beside the tiles."""
        return 2 * n * _COUPLED * count + 72 * nao * n + 3 * batch + solver_bytes(n, count)

    def at(self, rotation: Array, h: HFunction, error: float = 0.0) -> "ScreenedPoint":
        xp, allowed = namespace(rotation), max(error, LEAST_ERROR)
        potential, response = assumed = self._sizes or (1.0, 1.0)
        orbitals = Panels.of(multiply(self.transpose, rotation, allowed / potential))
        diagonals = self.tiles.elements(orbitals, orbitals, allowed / response)
        slope = h.slope(diagonals)
        sizes = abs(slope * diagonals).sum(1).max(), 2 * abs(h.curvature(diagonals)).max()
        self._sizes = float(xp.nan_to_num(sizes[0])) or 1.0, float(xp.nan_to_num(sizes[1])) or 1.0
        if any(found > 3 * size for found, size in zip(self._sizes, assumed, strict=True)):
            return self.at(rotation, h, error)
        lagrangian = multiply(orbitals, self.tiles.fields(orbitals, slope, allowed), allowed)
        lagrangian *= 0.5
        common = {"rotation": rotation, "h": h, "diagonals": diagonals, "error": error}
        return ScreenedPoint(operators=self, orbitals=orbitals, lagrangian=lagrangian, **common)

    def value(self, rotation: Array, h: HFunction) -> float:
        # The errors of all orbitals' diagonals add up in L, so each must be smaller than usual.
        orbitals = Panels.of(multiply(self.transpose, rotation, 1e-3 * LEAST_ERROR))
        return float(h.value(self.tiles.elements(orbitals, orbitals, 0.3 * LEAST_ERROR)).sum())


class ScreenedPoint(Point):
    def __init__(self, *, operators: Screened, orbitals: Panels, **common: Any) -> None:
        super().__init__(**common)
        self.operators, self.orbitals = operators, orbitals

    @property
    def value_roundoff(self) -> float:
        return super().value_roundoff + self.n * LEAST_ERROR

    def release(self) -> None:
        super().release()
        self.__dict__.pop("_rows", None)

    @cached_property
    def _rows(self) -> Array:
        """(n, nao) the orbitals' coefficients."""
        nao, values = self.orbitals.shape[0], self.orbitals.doubles
        rows = values[:, :nao].swapaxes(1, 2).reshape(-1, nao)  # type: ignore[index]
        return self.xp.ascontiguousarray(rows[: self.n])

    def closeness(self) -> Array:
        squares = self.xp.ascontiguousarray(self._rows.T * self._rows.T)
        weights = kernels(squares).segment_sums(squares, self.operators.atom_bounds)
        amplitudes = Panels.of(self.xp.sqrt(weights), precise=False)
        return multiply(amplitudes, amplitudes, 1e-3)

    @cached_property
    def _separations(self) -> Array:
        """(n,) about |d_i − d_j| for the orbital j that is most like each.

        The curvature between two like orbitals is a small difference of large terms, so their
        operators need errors that are small beside this.
        """
        distances = abs(self.distances)
        distances.reshape(-1)[:: self.n + 1] = np.inf
        squares = distances.min(1) / (abs(self.h.curvature(self.diagonals)).max(1) + 1e-300)
        return self.xp.sqrt(self.xp.clip(squares, 1e-6, 1.0))

    def _elements(self, first: Array, second: Array, accuracy: float, dtype: Any) -> Array:
        """(pairs, F) <first|o_F|second>."""
        xp, source, rows = self.xp, self.operators, self._rows
        errors = accuracy * xp.minimum(self._separations[first], self._separations[second])
        # Sixteen pairs share one threshold, so those that need many digits are put together.
        order = xp.argsort((errors < 0.1 * accuracy).astype(np.int64), kind="stable")
        out = xp.empty((len(first), source.tiles.count), dtype)
        size = 16 * max(8, source.batch // (16 * (24 * rows.shape[1] + 16 * out.shape[1])))
        for start in range(0, len(first), size):
            part = order[start : start + size]
            sides = (Panels.of(rows.T, side[part], accuracy < 1e-3) for side in (first, second))
            out[part] = source.tiles.elements(*sides, errors[part]).astype(dtype, copy=False)
        return out

    def blocks(self, groups: Array, accuracy: float) -> Array:
        xp, (count, m) = self.xp, groups.shape
        lower, upper = map(xp.asarray, np.tril_indices(m, -1))
        first, second = groups[:, lower].ravel(), groups[:, upper].ravel()
        values = self._elements(first, second, accuracy, np.float64).reshape(count, len(lower), -1)
        tensor = xp.empty((count, m * m, values.shape[2]))
        tensor[:, lower * m + upper] = tensor[:, upper * m + lower] = values
        tensor[:, :: m + 1] = self.diagonals[groups]
        return tensor.reshape(count, m, m, -1)

    def near_hessian(self, pairs: NearPairs, batch: int) -> Array:
        xp, neighbours = self.xp, pairs.neighbours
        (n, slots), own = neighbours.shape, xp.arange(self.n)[:, None]
        coupled = neighbours[:, :_COUPLED]
        width, back = coupled.shape[1], pairs.slot(coupled, own).astype(np.int64)
        mutual = (back > 0) & (back < width)
        listed = xp.flatnonzero(mutual & (coupled < own))
        values = self._elements(listed // width, coupled.take(listed), _NEAR_ACCURACY, np.float32)
        numbers = xp.zeros(n * width, np.int64)
        numbers[listed] = xp.arange(len(listed))
        numbers = numbers.reshape(n, width) + numbers.take(coupled * width + back * mutual)
        slope = self.h.slope(self.diagonals)
        slope = (slope - slope.mean(0)).astype(np.float32)
        curvature = (4 * self.h.curvature(self.diagonals)).astype(np.float32)

        def contract(part: slice) -> tuple[Array, Array, Array]:
            """For each orbital a of `part`: (V_i)_ab for its neighbours b and i, and its Gram."""
            off = values.take(numbers[part], axis=0)
            off *= mutual[part, :, None]
            fields = off @ slope.take(neighbours[part], axis=0).transpose(0, 2, 1)
            shared = fields[:, :, 0] + fields[:, :, :width].diagonal(0, 1, 2)
            centres = neighbours[part, None, :]
            places = (centres * slots + pairs.slot(centres, own[part, None])) * slots
            places = places + pairs.slot(centres, coupled[part, :, None])
            gram = (off * curvature[part, None]) @ off.transpose(0, 2, 1)
            return places, 2 * fields - shared[:, :, None], gram

        size = max(1, batch // (32 * slots * max(width * 4, slope.shape[1])))
        parts = [slice(first, first + size) for first in range(0, n, size)]
        out, grams = xp.zeros((n, slots, slots), np.float32), []
        for places, fields, gram in ordered_map(contract, parts, out):
            out.reshape(-1)[places] = fields
            grams.append(gram)
        # What belongs to no near pair was written to slot 0, which no step uses.
        out[:, 0] = out[:, :, 0] = 0
        out[:, :width, :width] += xp.concatenate(grams)
        return out

    def hessian(self, dtype: Any) -> Product:
        tiles, orbitals, transpose = self.operators.tiles, self.orbitals, Panels.of(self._rows)
        slope, curvature = self.h.slope(self.diagonals), 2 * self.h.curvature(self.diagonals)
        shared = Panels.of(self.lagrangian + self.lagrangian.T)
        potentials = abs(slope * self.diagonals).sum(1) + 1e-300
        responses = abs(curvature).max(1) + 1e-300
        self.__dict__.pop("_rows")

        def product(step: Array, error: "float | Array" = 0.0) -> Array:
            turn = Panels.of(step)
            turned = Panels.of(multiply(transpose, turn, error / potentials))
            response = curvature * tiles.elements(orbitals, turned, error / responses)
            fields = tiles.fields(turned, slope, error)
            del turned
            fields += tiles.fields(orbitals, response, error)
            out = multiply(orbitals, fields, error)
            out -= multiply(shared, turn, error)
            return (out - out.T).astype(dtype, copy=False)

        return product
