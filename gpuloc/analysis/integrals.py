"""One-electron integrals over orbitals, on the device where they were localized.

No matrix over all AOs is ever held. The engine's kernels make it one slab at a time.
"""

from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import Array, Device, to_host, with_all_threads
from gpuloc.integrals import moments
from gpuloc.integrals.shells import Shells

# In a large basis, the integrals over orbitals are good to this.
_ERROR = 1e-7
_BATCH = 64_000_000


class Integrals:
    """For coefficients (nao, n) on the host, in the order of the AOs of `mol`."""

    def __init__(self, mol: Any, device: Device | None = None) -> None:
        self.mol, self.device = mol, device or Device()
        self.error = _ERROR * (mol.nao > moments.SCREENED_AOS)

    @cached_property
    def shells(self) -> Shells:
        return Shells.of(self.mol, self.device)

    def put(self, coeff: np.ndarray) -> Array:
        """The coefficients on the device, in the engine's order of AOs."""
        return self.device.put(coeff).take(self.device.put(self.shells.order), axis=0)

    def moments(self, coeff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """<r> (n, 3) in bohr and <r²> − <r>² (n,) in bohr²."""
        with with_all_threads(self.device.xp):
            sums = to_host(moments.diagonals(self.shells, self.put(coeff), self.error, _BATCH))
        first, second = sums[1:4].T / sums[0, :, None], sums[4] / sums[0]
        return first + self.shells.origin, second - (first**2).sum(axis=1)

    def overlap_times(self, coeff: np.ndarray) -> np.ndarray:
        """S C."""
        product = moments.overlaps(self.shells, self.shells, self.put(coeff), self.error, _BATCH)
        return to_host(product)[np.argsort(self.shells.order)]

    def overlaps_with(self, other: Any, coeff: np.ndarray) -> Array:
        """On the device, the orbitals' overlaps with the AOs of another basis on the same atoms."""
        shells = self.shells.alike(other)
        with with_all_threads(self.device.xp):
            found = moments.overlaps(self.shells, shells, self.put(coeff), 10 * self.error, _BATCH)
        return found.take(self.device.put(np.argsort(shells.order)), axis=0)
