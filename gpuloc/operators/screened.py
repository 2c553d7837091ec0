"""Operators held over the significant AO pairs, with no tensor over orbital pairs.

The value, the gradient and products with the whole Hessian come straight from the tiles. Each
tile meets only the orbitals that reach it, with no more of its rank and precision than the error
allowed needs. The orbitals must be local, and neighbours adjacent, for that to save work.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import Array, as_contiguous, diagonal_of, fetch, ordered_map
from gpuloc.linalg import Panels, maximum, multiply, multiply_to_panels, put_where, segment_sums
from gpuloc.linalg.panels import part_of, unpacked
from gpuloc.linalg.transpose import with_transpose
from gpuloc.operators.near import NearPairs
from gpuloc.operators.objective import HFunction, Objective
from gpuloc.operators.protocol import Point, Product, centred, solver_bytes
from gpuloc.operators.tiles import TileSet

# No smaller error is sought in a gradient than this many times that of the stored integrals.
LEAST_ERROR = 10
# Where most orbitals have turned by less than this, a point is made from the change since the last
# one, which is small and so is screened much more. Each increment adds this share of the error,
# so only this many are made in a row. A point with a larger error than this is cheap anyway.
_BARELY, _INCREMENT_ERROR, _MOST_INCREMENTS, _ROUGH = 1e-2, 0.5, 8, 1e-5
# A product over all AOs skips many small terms, so it gets only this share of a gradient's error.
_PRODUCT_ERROR = 0.3
# The near Hessian has the operators between each orbital and this many of its neighbours, with
# this relative accuracy.
_COUPLED, _NEAR_ACCURACY = 32, 1e-2
# A product with the whole Hessian takes this many columns at a time, which bounds its memory.
_COLUMNS = 1024


@dataclass(frozen=True, eq=False)
class _Evaluation:
    """What the next point needs in order to compute only what has changed.

    Attributes:
        increments: how many points in a row have been made in that way.
    """

    rotation: Array
    h: HFunction
    error: float
    orbitals: Panels
    diagonals: Array
    fields: Panels
    increments: int


class Screened:
    """Operators from tiles.

    Args:
        orbitals: (nao, n) coefficients in the AOs of the tiles.
        atom_bounds: (atoms + 1,) where each atom's AOs begin.
        batch: bytes for one batch of orbital pairs.
    """

    storage = "screened"
    expensive_gradient = True

    def __init__(
        self, tiles: TileSet, orbitals: Array, atom_bounds: Array, batch: int, large: bool
    ) -> None:
        self.tiles, self.atom_bounds, self.batch = tiles, atom_bounds, batch
        self.large = large
        self.n, self.least_error = orbitals.shape[1], LEAST_ERROR * tiles.accuracy
        self.transpose = Panels.of(orbitals.T)
        # The sizes of the last point's terms tell how accurate the next point's parts must be.
        self._sizes: tuple[float, float] | None = None
        self._last: _Evaluation | None = None

    @staticmethod
    def bytes_needed(n: int, count: int, nao: int, batch: int, large: bool) -> int:
        """Beside the tiles."""
        own = 2 * n * _COUPLED * count + 84 * nao * n + 3 * batch
        return own + solver_bytes(n, count, large)

    def at(self, rotation: Array, h: Objective, error: float = 0.0) -> "ScreenedPoint":
        assert isinstance(h, HFunction)
        allowed = max(error, self.least_error)
        potential, response = assumed = self._sizes or (1.0, 1.0)
        last = self._last if self._is_near_last(rotation, h, allowed) else None
        self._last, share = None, 1.0 if last is None else _INCREMENT_ERROR
        turn = rotation if last is None else rotation - last.rotation
        orbital_error = _PRODUCT_ERROR * share * allowed / potential
        orbitals = change = multiply_to_panels(self.transpose, turn, orbital_error, peaks=True)
        element_error = share * allowed / response
        if last is None:
            diagonals = self.tiles.elements(orbitals, orbitals, element_error)
        else:
            cross = self.tiles.elements(change, last.orbitals, 0.5 * element_error)
            square = self.tiles.elements(change, change, element_error)
            diagonals = last.diagonals + 2 * cross + square
            del cross, square
        slope = h.slope(diagonals)
        sizes = fetch(
            _potentials(slope, diagonals).max(),
            2 * maximum(abs(h.curvature(diagonals))),
        )
        potential, response = (float(np.nan_to_num(size)) or 1.0 for size in sizes)
        self._sizes = potential, response
        if any(found > 3 * size for found, size in zip(self._sizes, assumed, strict=True)):
            return self.at(rotation, h, error)
        if last is None:
            fields = self.tiles.fields([(orbitals, slope)], allowed)
        else:
            terms = [(change, slope), (last.orbitals, slope - h.slope(last.diagonals))]
            fields = self.tiles.fields(terms, share * allowed, onto=last.fields)
            orbitals = change.add(last.orbitals)
        lagrangian = multiply(orbitals, fields, _PRODUCT_ERROR * allowed, scale=0.5)
        increments = 0 if last is None else last.increments + 1
        if increments < _MOST_INCREMENTS and allowed < _ROUGH:
            self._last = _Evaluation(rotation, h, allowed, orbitals, diagonals, fields, increments)
        common = {"rotation": rotation, "h": h, "diagonals": diagonals, "error": error}
        return ScreenedPoint(
            operators=self, orbitals=orbitals, lagrangian=lagrangian, large=self.large, **common
        )

    def _is_near_last(self, rotation: Array, h: HFunction, allowed: float) -> bool:
        """Whether the last point was accurate enough, and most orbitals have barely turned."""
        last = self._last
        if last is None or last.h is not h or last.error > 1.01 * allowed:
            return False
        squares = ((rotation - last.rotation) * (rotation - last.rotation)).sum(0)
        return float((squares > _BARELY**2).sum()) < 0.1 * self.n

    def forget(self) -> None:
        """Drop what was kept of the last point."""
        self._last = None

    def value(self, rotation: Array, h: Objective) -> float:
        # The errors of all orbitals' diagonals add up in L, so each must be smaller than usual.
        orbitals = multiply_to_panels(self.transpose, rotation, 1e-3 * self.least_error, peaks=True)
        diagonals = self.tiles.elements(orbitals, orbitals, 0.3 * self.least_error)
        return float(h.value(diagonals).sum())


def _potentials(slope: Array, diagonals: Array) -> Array:
    """(n,) the size of each orbital's <i|V_i|i>, were none of its terms to cancel."""
    return abs(slope * diagonals).sum(1)


class ScreenedPoint(Point):
    h: HFunction

    def __init__(self, *, operators: Screened, orbitals: Panels, **common: Any) -> None:
        super().__init__(**common)
        self.operators, self.orbitals = operators, orbitals

    @property
    def value_roundoff(self) -> float:
        # The diagonals' errors have one sign, and each is multiplied by a slope.
        response = (self.operators._sizes or (1.0, 1.0))[1]
        slopes = (self.n * self._numbers[2] / response) ** 0.5
        error = max(self.error, self.operators.least_error)
        return super().value_roundoff + 0.1 * slopes * error + self.n * self.operators.least_error

    def release(self) -> None:
        super().release()
        self.__dict__.pop("_rows", None)

    @cached_property
    def _rows(self) -> Array:
        """(n, nao) the orbitals' coefficients."""
        return self.orbitals.transpose()

    def closeness(self) -> Array:
        squares = np.square(unpacked(self.orbitals.singles, self.orbitals.shape))
        weights = segment_sums(as_contiguous(squares, float), self.operators.atom_bounds)
        # Unless each orbital's weights sum to 1, a core orbital is not even close to its own shell.
        amplitudes = Panels.of(np.sqrt(weights / weights.sum(0)), precise=False)
        return multiply(amplitudes, amplitudes, 1e-3, symmetric=True)

    @cached_property
    def _responses(self) -> Array:
        """(n,) each orbital's largest |h''|."""
        return (abs(self.h.curvature(self.diagonals)) + 1e-300).max(1)

    @cached_property
    def _separations(self) -> Array:
        """(n,) about |d_i − d_j| for the orbital j that is most like each.

        The curvature between two like orbitals is a small difference of large terms, so their
        operators need errors that are small beside this.
        """
        distances = abs(self.distances)
        diagonal_of(distances)[...] = np.inf
        least = distances.min(1)
        return np.sqrt((least / self._responses).clip(1e-06, 1.0))

    def _elements(self, first: Array, second: Array, accuracy: float, dtype: Any) -> Array:
        """(pairs, F) <first|o_F|second>."""
        xp, source, rows = self.xp, self.operators, self._rows
        errors = accuracy * np.minimum(
            self._separations.take(first), self._separations.take(second)
        )
        # Sixteen pairs share one threshold, so those that need many digits are put together.
        order = xp.argsort((errors >= 0.1 * accuracy).astype(np.int64), kind="stable")
        first, second, errors = (array.take(order, axis=0) for array in (first, second, errors))
        size = 16 * max(8, source.batch // (16 * (24 * rows.shape[1] + 16 * source.tiles.count)))
        found = xp.empty((len(order), source.tiles.count), dtype)
        for part in (slice(start, start + size) for start in range(0, len(order), size)):
            left, right = (
                Panels.of(rows.T, side[part], precise=accuracy < 1e-3, peaks=True)
                for side in (first, second)
            )
            found[order[part]] = source.tiles.elements(left, right, errors[part], dtype)
        return found

    def blocks(self, groups: Array, accuracy: float) -> Array:
        xp, (count, m) = self.xp, groups.shape
        lower, upper = np.tril_indices(m, -1)
        first, second = (groups.take(xp.asarray(side), axis=1).ravel() for side in (lower, upper))
        values = self._elements(first, second, accuracy, np.float64).reshape(count, len(lower), -1)
        values = np.concatenate([values, self.diagonals.take(groups, axis=0)], 1)
        numbers = np.diag(len(lower) + np.arange(m))
        numbers[lower, upper] = numbers[upper, lower] = np.arange(len(lower))
        return values.take(xp.asarray(numbers), axis=1)

    def near_hessian(self, pairs: NearPairs, batch: int) -> Array:
        xp, neighbours = self.xp, pairs.neighbours
        (n, slots), own = neighbours.shape, xp.arange(self.n)[:, None]
        coupled = as_contiguous(neighbours[:, :_COUPLED])
        width, back = coupled.shape[1], pairs.slot(coupled, own)
        mutual = (back > 0) & (back < width)
        listed = np.flatnonzero(mutual & (coupled < own))
        first, second = listed // width, coupled.take(listed)
        values = self._elements(first, second, _NEAR_ACCURACY, np.float32)
        numbers = xp.zeros((n, width), np.int64)
        numbers.reshape(-1)[listed] = xp.arange(len(listed))
        numbers = numbers + numbers.take(coupled * width + back * mutual)
        slope = as_contiguous(centred(self.slopes), np.float32)
        curvature = 4 * self.h.curvature(self.diagonals).astype(np.float32)
        out = xp.zeros((n, slots, slots), np.float32)

        def contract(part: slice) -> Array:
            """For each orbital a of `part`: sets (V_i)_ab for its neighbours b and i in `out`.

            Returns:
                The Gram matrix of each one's operators.
            """
            off = values.take(numbers[part], axis=0) * mutual[part, :, None]
            columns, centres = as_contiguous(off.swapaxes(1, 2)), neighbours[part, :, None]
            fields = slope.take(neighbours[part], axis=0) @ columns
            fields = 2 * fields - fields[:, :1] - fields[:, :width].diagonal(0, 1, 2)[:, None]
            a, b = (pairs.slot(centres, side[part, None]) for side in (own, coupled))
            places = (centres * slots + a) * slots + b
            # Slot 0 stands for all that is no near pair.
            put_where(out, places, fields, (a > 0) & (b > 0))
            return (off * curvature[part, None]) @ columns

        size = max(1, batch // (32 * slots * max(width * 4, slope.shape[1])))
        parts = [slice(first, first + size) for first in range(0, n, size)]
        out[:, :width, :width] += np.concatenate(list(ordered_map(contract, parts, out)))
        return out

    def hessian(self, dtype: Any) -> Product:
        self.operators.forget()
        source, rotation = self.operators, Panels.of(self.rotation.T)
        tiles, slope, curvature = source.tiles, self.slopes, self.h.curvature(self.diagonals)
        shared = Panels.of(with_transpose(self.lagrangian, 1))
        potentials, responses = _potentials(slope, self.diagonals), self._responses
        self.__dict__.pop("_rows", None)

        def columns(step: Array, part: slice, error: "float | Array") -> Array:
            turn, own = Panels.of(step[:, part]), self.orbitals.columns(part)
            allowed = error / (potentials[part] + 1e-300)
            turned = multiply_to_panels(rotation, turn, allowed)
            turned = multiply_to_panels(source.transpose, turned, allowed, peaks=True)
            change = tiles.elements(own, turned, 0.5 * error / responses[part])
            response = 2 * curvature[part] * change
            fields = tiles.fields([(turned, slope[part]), (own, response)], error)
            del turned
            out = multiply(self.orbitals, fields, error)
            return multiply(shared, turn, error, scale=-1.0, onto=out)

        def product(step: Array, error: "float | Array" = 0.0) -> Array:
            parts = (slice(first, first + _COLUMNS) for first in range(0, self.n, _COLUMNS))
            out = [columns(step, part, part_of(error, part)) for part in parts]
            return with_transpose(np.concatenate(out, 1), -1, dtype=dtype)

        return product
