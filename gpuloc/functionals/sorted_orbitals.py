"""Orbitals on the device, with their AOs in the engine's order, which is not the molecule's."""

import numpy as np

from gpuloc.device import Array, as_contiguous, to_host
from gpuloc.integrals import moments
from gpuloc.integrals.shells import Shells

_ROUGH_ERROR = 1e-6


class SortedOrbitals:
    """Coefficients (nao, n) whose rows follow `shells`, and their overlaps once those are known.

    Args:
        accuracy: the error allowed in an operator's element, for screening; 0 for none.
        rough: `rough_overlaps`, if they are at hand.
    """

    def __init__(self, shells: Shells, coeff: Array, accuracy: float, rough: Array = None) -> None:
        self.shells, self.accuracy, self.count = shells, accuracy, int(coeff.shape[1])
        self._coeff, self._rough = coeff, rough
        self._exact: Array = None
        self._unsorted: Array = None

    @classmethod
    def of(cls, shells: Shells, mo_coeff: Array, accuracy: float) -> "SortedOrbitals":
        """From coefficients in the molecule's order, which must stay as they are."""
        made = cls(shells, _in_order_of(shells, mo_coeff), accuracy)
        made._unsorted = mo_coeff
        return made

    @property
    def coeff(self) -> Array:
        if self._coeff is None:
            self._coeff = _in_order_of(self.shells, self._unsorted)
        return self._coeff

    def unsorted(self, coeff: Array) -> Array:
        """Sorted coefficients in the molecule's order again, still on the device."""
        return coeff.take(self.shells.device.put(np.argsort(self.shells.order)), axis=0)

    def on_host(self) -> np.ndarray:
        """The coefficients as PySCF takes them."""
        return to_host(self.unsorted(self.coeff))

    def overlaps(self, batch: int) -> Array:
        """(nao, n) S C."""
        if self._exact is None:
            self._exact = self._overlaps(self.accuracy, batch)
        return self._exact

    def rough_overlaps(self, batch: int) -> Array:
        """S C to about six digits and in float32, if the job is screened; otherwise `overlaps`."""
        if self._rough is None and self.accuracy:
            self._rough = as_contiguous(self._overlaps(_ROUGH_ERROR, batch), np.float32)
        return self.overlaps(batch) if self._rough is None else self._rough

    def release(self) -> None:
        """Drop what can be made again: the overlaps, and a sorted copy of the caller's matrix."""
        self._exact = self._rough = None
        if self._unsorted is not None:
            self._coeff = None

    def rotated(self, rotation: Array) -> "SortedOrbitals":
        """The orbitals `coeff @ rotation`, which may be fewer."""
        rough = self._rough
        if rough is not None:
            rough = rough @ as_contiguous(rotation, rough.dtype)
        return SortedOrbitals(self.shells, self.coeff @ rotation, self.accuracy, rough)

    def reordered(self, order: Array) -> "SortedOrbitals":
        rough = None if self._rough is None else self._rough.take(order, axis=1)
        return SortedOrbitals(self.shells, self.coeff.take(order, axis=1), self.accuracy, rough)

    def _overlaps(self, error: float, batch: int) -> Array:
        return moments.overlaps(self.shells, self.shells, self.coeff, error, batch)


def _in_order_of(shells: Shells, mo_coeff: Array) -> Array:
    put = shells.device.put
    return put(mo_coeff).take(put(shells.order), axis=0)
