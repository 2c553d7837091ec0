"""The overlap, dipole and second-moment integrals, applied to orbitals one slab at a time."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from pyscf import gto

from gpuloc.device import LANES, Array, compiler
from gpuloc.integrals.shells import Shells
from gpuloc.linalg import Panels, column_dots, multiply, multiply_to_panels

# The operators are 1, x, y, z and r², in this order and about the centre of the atoms.
MOMENTS = 5
_PYSCF = ("int1e_ovlp", "int1e_r", "int1e_r2")
# Integrals below this are beyond float64, beside those of size 1.
_ROUNDING = 1e-16
# With no more AOs than this, screening their matrices would cost digits and save no time.
SCREENED_AOS = 600


def integrals(
    shells: Shells, other: Shells, moments: int = 1, error: float = 0.0, part: slice = slice(None)
) -> Array:
    """(moments, AOs of `shells`, AOs of `other`) the first `moments` operators, good to `error`.

    `part` chooses some of the shells of `other`.
    """
    first, last, _ = part.indices(other.mol.nbas)
    shape = (shells.nao, int(other.starts[last] - other.starts[first]))
    if not (shells.compiled and other.compiled):
        return shells.device.put(_from_pyscf(shells, other, moments, slice(first, last)))
    out, (table, *rest) = shells.device.xp.zeros((moments, *shape)), other.arrays
    arguments = (
        *(*shells.arrays, shells.mol.nbas, table[first:last], *rest, last - first),
        first if other is shells else -1,
        *(moments, *shape, -math.log(max(0.3 * error, _ROUNDING)), out),
    )
    if shells.device.is_gpu:
        grid = -(-shells.mol.nbas * (last - first) // 128)
        highest = max(2, shells.highest_l, other.highest_l)
        compiler.launch(
            "integrals/moments", "multipole_moments", grid, 128, *arguments, MOST_L=highest
        )
    else:
        compiler.run("integrals/integrals", "multipole_moments", *arguments)
    return out


def _from_pyscf(shells: Shells, other: Shells, moments: int, part: slice) -> np.ndarray:
    """What the kernel must compute."""
    left, right = shells.mol, other.mol.copy(deep=False)
    right._bas = right._bas[part]
    suffix = "_cart" if left.cart or right.cart else "_sph"
    with left.with_common_origin(shells.origin):
        found = [gto.intor_cross(name + suffix, left, right) for name in _PYSCF[:moments]]
    stack = np.concatenate([a.reshape(-1, *a.shape[-2:]) for a in found])[:moments]
    if right.cart and not left.cart:
        stack = left.cart2sph_coeff().T @ stack
    if left.cart and not right.cart:
        stack = stack @ right.cart2sph_coeff()
    return np.ascontiguousarray(stack)


def slabs(
    shells: Shells, other: Shells, moments: int, error: float, batch: int
) -> Iterator[tuple[slice, Array]]:
    """The AOs of `other` in turn, with their `integrals`, which take about `batch` bytes."""
    for part in shell_ranges(other, max(LANES, batch // ((12 + 8 * moments) * shells.nao))):
        rows = slice(int(other.starts[part.start]), int(other.starts[part.stop]))
        yield rows, integrals(shells, other, moments, error, part)


def shell_ranges(shells: Shells, width: int) -> list[slice]:
    """All the shells, in ranges of about `width` AOs."""
    edges = np.searchsorted(shells.starts, np.arange(0, shells.nao, width))
    return [slice(*ends) for ends in pairwise(np.union1d(edges, [shells.mol.nbas]).tolist())]


def overlaps(shells: Shells, other: Shells, coeff: Array, error: float, batch: int) -> Array:
    """<ν|i> for each AO ν of `other`, and the orbitals `coeff` in the AOs of `shells`."""
    orbitals = Panels.of(coeff, precise=error < 1e-6) if error else coeff
    out = shells.device.xp.zeros((other.nao, coeff.shape[1]))
    for rows, slab in slabs(shells, other, 1, error, batch):
        own = Panels.of(slab[0], precise=error < 1e-6) if error else slab[0]
        multiply(own, orbitals, error, onto=out[rows])
    return out


def matrices(shells: Shells, coeff: Array, error: float, batch: int) -> Array:
    """(5, n, n) all the operators over the orbitals `coeff`, each element good to `error`."""
    error *= shells.nao > SCREENED_AOS
    orbitals, n = Panels.of(coeff) if error else coeff, coeff.shape[1]
    out = shells.device.xp.zeros((MOMENTS, n, n))
    for rows, slab in slabs(shells, shells, MOMENTS, error, max(batch, 48 * shells.nao * n // 4)):
        own = Panels.of(coeff[rows]) if error else coeff[rows]
        for matrix, part in zip(out, slab, strict=True):
            # A slab's share is not symmetric, but the sum of all shares is.
            half = (multiply_to_panels if error else multiply)(part, orbitals, error)
            multiply(own, half, error, onto=matrix, symmetric=True)
    return out


def diagonals(shells: Shells, coeff: Array, error: float, batch: int) -> Array:
    """(5, n) the expectation values of all the operators, for each of the orbitals `coeff`."""
    orbitals = Panels.of(coeff) if error else coeff
    out = shells.device.xp.zeros((MOMENTS, coeff.shape[1]))
    for rows, slab in slabs(shells, shells, MOMENTS, error, batch):
        for sums, part in zip(out, slab, strict=True):
            sums += column_dots(multiply(part, orbitals, error), coeff[rows])
    return out


def expectations(operators: "Array | list[Array | Panels]", rotation: Array, error: float) -> Array:
    """(r, n) the diagonals of the symmetric `operators` (r, n, n) after a rotation."""
    turn, dots = Panels.of(rotation) if error else rotation, column_dots
    return np.concatenate([dots(multiply(m, turn, error), rotation)[None] for m in operators])


def bytes_needed(nao: int, n: int, batch: int) -> int:
    """For `matrices`, beside its result."""
    return 28 * nao * n + 24 * n * n + min(batch, 52 * nao * nao)
