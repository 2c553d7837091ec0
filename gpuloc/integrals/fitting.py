"""Fitted densities J^(−1/2) (P|ij), whose squares sum to a four-index integral."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from pyscf.df import incore

from gpuloc.device import Array, Device, coulomb, ordered_map, workers

# Each metric's two- and three-centre integrals.
_INTEGRALS = {"coulomb": ("int2c2e", "int3c2e"), "overlap": ("int1e_ovlp", "int3c1e")}
_DEPENDENT = 1e-11


def fitted_densities(
    mol: Any,
    auxmol: Any,
    metric: str,
    coeff: Array,
    share: slice,
    device: Device,
    batch: int,
    progress: Callable[[str, str], None],
) -> Array:
    """(F, n, n) on the device, for the fitting functions in `share`."""
    xp, (nao, n) = device.xp, coeff.shape
    two, three = _INTEGRALS[metric]
    values, vectors = xp.linalg.eigh(device.put(auxmol.intor(two)))
    inverse = (values > _DEPENDENT) / xp.sqrt(xp.maximum(values, _DEPENDENT))
    root = (vectors[share] * inverse) @ vectors.T
    out = xp.zeros((len(root), n * n))
    starts = auxmol.ao_loc_nr()
    edges = np.searchsorted(starts, np.arange(0, starts[-1], _width(nao, batch, device)))
    parts = list(pairwise(np.union1d(edges, [auxmol.nbas]).tolist()))
    size, unpacking = max(1, batch // (8 * n * n)), _unpacking(xp, nao)

    def transformed(part: tuple[int, int]) -> Array:
        (first, last), block = part, None
        if metric == "coulomb":
            block = coulomb.three_centre(mol, auxmol, slice(first, last), device)
        if block is None:
            shells = (0, mol.nbas, 0, mol.nbas, first, last)
            packed = incore.aux_e2(mol, auxmol, three, aosym="s2ij", shls_slice=shells)
            block = xp.take(device.put(packed.T), unpacking, axis=1)
        half = (block.reshape(-1, nao) @ coeff).reshape(-1, nao, n)
        return (coeff.T @ half).reshape(-1, n * n)

    for (first, last), block in zip(parts, ordered_map(transformed, parts, out), strict=True):
        for row in range(0, len(root), size):
            out[row : row + size] += root[row : row + size, starts[first] : starts[last]] @ block
        progress("integrals", f"{last}/{auxmol.nbas}")
    return out.reshape(-1, n, n)


def bytes_needed(nao: int, count: int, batch: int, device: Device) -> int:
    """Beside the result."""
    at_once = workers(device.xp) * (_width(nao, batch, device) + 15)
    return 8 * (4 * count * count + 3 * min(count, at_once) * nao * nao)


def _width(nao: int, batch: int, device: Device) -> int:
    """The fitting functions that one worker takes at a time."""
    return max(1, batch // (8 * nao * nao * workers(device.xp)))


def _unpacking(xp: Any, nao: int) -> Array:
    """Where each element of a symmetric matrix stands in its packed lower triangle."""
    index = xp.arange(nao)
    row, column = xp.maximum(index[:, None], index), xp.minimum(index[:, None], index)
    return (row * (row + 1) // 2 + column).ravel()
