"""The potentials Σ_{A in F} Z_A / |r − R_A|, over the pairs of shells that matter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.gto import mole, moleintor
from scipy import sparse

from gpuloc.device import Array, Device, ordered_map
from gpuloc.integrals import on_gpu
from gpuloc.integrals.pairs import LEVELS, Layout, ShellPairs
from gpuloc.operators.tiles import Tile, TileSet

Progress = Callable[[str, str], None]
_PRIMITIVE = 1e-11


class Potentials:
    """The operators of `fragments`, each an array of atoms."""

    def __init__(self, pairs: ShellPairs, fragments: list[np.ndarray], device: Device) -> None:
        mol = self.mol = pairs.mol
        self.pairs, self.fragments, self.device = pairs, fragments, device
        atoms = np.concatenate(fragments)
        self._charges = mol.atom_charges()[atoms].astype(float)
        bounds = np.cumsum([0, *map(len, fragments)])
        self._sum = None
        if len(atoms) > len(fragments):
            self._sum = sparse.csr_array((self._charges, np.arange(len(atoms)), bounds)).T
        # libcint skips primitive pairs below a cutoff that can't be set above exp(−40). With the
        # shells scaled down, it skips those that are below _PRIMITIVE for these orbitals.
        scales = np.minimum(1, pairs.weights * np.sqrt(np.exp(-40) / _PRIMITIVE))
        self._scales = np.repeat(scales, pairs.widths)
        coeffs = [mol._libcint_ctr_coeff(k).T.ravel() * scales[k] for k in range(mol.nbas)]
        self._env = np.concatenate([mol._env, mol.atom_coords()[atoms].ravel(), *coeffs])
        self._env[mole.NGRIDS], self._env[mole.PTR_GRIDS] = len(atoms), len(mol._env)
        self._env[mole.PTR_EXPCUTOFF] = 40
        self._bas = mol._bas.copy()
        lengths = np.array([len(c) for c in coeffs])
        self._bas[:, mole.PTR_COEFF] = len(self._env) - np.cumsum(lengths[::-1])[::-1]
        self._name = "int1e_grids_cart" if mol.cart else "int1e_grids_sph"

    def _block(self, shell: int, partners: np.ndarray) -> np.ndarray:
        """(partner AOs × the shell's AOs, F) from PySCF, for the scaled shells."""
        shells = self._bas[np.append(shell, partners)]
        block = moleintor.getints2c(
            self._name,
            self.mol._atm,
            shells,
            self._env,
            (0, 1, 1, len(shells)),
            cintopt=lib.c_null_ptr(),
        ).T.reshape(-1, len(self._charges))
        if self._sum is not None:
            return np.asarray(block @ self._sum)
        block *= self._charges
        return np.asarray(block)

    def dense(self, orbitals: np.ndarray, batch: int, progress: Progress) -> Array:
        """(F, n, n) over `orbitals`, on the device."""
        device, pairs, count, n = self.device, self.pairs, len(self.fragments), orbitals.shape[1]
        xp, coeff = device.xp, device.put(orbitals)
        out = xp.zeros((count, n, n))
        if source := on_gpu.nuclear_potentials(self.mol, self.fragments, device):
            for number, matrix in enumerate(source):
                out[number] = coeff.T @ (matrix @ coeff)
                progress("integrals", f"{number + 1}/{count}")
            return out

        scaled = orbitals / self._scales[:, None]

        def half_transform(shell: int) -> np.ndarray:
            partners = np.flatnonzero(pairs.sizes[shell, : shell + 1] >= LEVELS[-1])
            width = pairs.widths[shell]
            if not partners.size:
                return np.zeros((width, count, n))
            # The pair of a shell with itself is met twice when the transpose is added.
            weights = np.repeat(np.where(partners == shell, 0.5, 1), pairs.widths[partners])
            block = self._block(shell, partners).reshape(len(weights), -1)
            rows = scaled[pairs.aos(partners)] * weights[:, None]
            return np.asarray(block.T @ rows).reshape(width, count, n)

        shells = np.flatnonzero(pairs.sizes.max(1) >= LEVELS[-1])
        most = max(1, min(96, batch // (8 * count * n)))
        size = max(1, batch // (8 * n * n))
        held: list[np.ndarray] = []
        for position, half in enumerate(ordered_map(half_transform, shells.tolist(), None), 1):
            held.append(half)
            if sum(map(len, held)) >= most or position == len(shells):
                rows = device.put(scaled[pairs.aos(shells[position - len(held) : position])].T)
                halves = device.put(np.concatenate(held)).transpose(1, 0, 2)
                for first in range(0, count, size):
                    part = rows @ halves[first : first + size]
                    out[first : first + size] += part + part.transpose(0, 2, 1)
                held = []
                progress("integrals", f"{position}/{len(shells)}")
        return out

    def tiles(self, layouts: list[Layout], progress: Progress) -> TileSet:
        """The tiles on the device, for AOs scaled by `pairs.norms`."""
        device, pairs, nao = self.device, self.pairs, self.mol.nao
        source = on_gpu.nuclear_potentials(self.mol, self.fragments, device)

        def compute(layout: Layout) -> tuple[np.ndarray, Any]:
            listed = [pairs.ao_pairs(*entry) for entry in layout.partners]
            indices = np.concatenate([index for index, _ in listed], axis=1)
            if source:
                return indices, None
            values, first = np.empty((layout.count, len(self.fragments)), layout.dtype), 0
            for entry, (index, keep) in zip(layout.partners, listed, strict=True):
                block = self._block(*entry)
                block = block if keep.all() else block[keep]
                weights = self._weights(index) / self._scales[index].prod(0)
                np.multiply(block, weights[:, None], out=values[first : first + len(block)])
                first += len(block)
            return indices, values

        shell_of = np.repeat(np.arange(len(pairs.widths)), pairs.widths)
        rows, row_sizes, column_sizes = np.zeros((3, len(layouts), nao))
        found = []
        for number, (indices, values) in enumerate(ordered_map(compute, layouts, None)):
            squares = pairs.sizes[shell_of[indices[0]], shell_of[indices[1]]].astype(float) ** 2
            rows[number, indices[0]] = 1
            row_sizes[number] = np.bincount(indices[0], squares, nao)
            column_sizes[number] = np.bincount(indices[1], squares, nao)
            found.append((indices, None if source else device.put(values)))
            progress("integrals", f"{number + 1}/{len(layouts)}")
        if source:
            indices_of = [indices for indices, _ in found]
            found = list(zip(indices_of, self._gather(source, layouts, indices_of), strict=True))
        atoms = np.repeat(pairs.atoms, pairs.widths)
        bounds = np.flatnonzero(np.diff(atoms, prepend=-1, append=-1)).astype(np.int64)
        tiles = [Tile.of(device.xp, values, indices) for indices, values in found]
        return TileSet(tiles, *map(device.put, (rows, row_sizes, column_sizes, bounds)))

    def _weights(self, indices: np.ndarray) -> np.ndarray:
        return np.asarray((2 - (indices[0] == indices[1])) * self.pairs.norms[indices].prod(0))

    def _gather(self, source: Any, layouts: list[Layout], indices: list[np.ndarray]) -> list[Array]:
        """Each tile's values, picked out of one whole AO matrix after another."""
        device, tiles, stores = self.device, {}, []
        for dtype in {layout.dtype for layout in layouts}:
            numbers = [k for k, layout in enumerate(layouts) if layout.dtype is dtype]
            chosen = np.concatenate([indices[k] for k in numbers], axis=1)
            store = device.xp.empty((chosen.shape[1], len(self.fragments)), dtype)
            flat = device.put(chosen[0].astype(np.int64) * self.mol.nao + chosen[1])
            stores.append((store, flat, device.put(self._weights(chosen))))
            first = 0
            for k in numbers:
                tiles[k] = store[first : first + layouts[k].count]
                first += layouts[k].count
        for number, matrix in enumerate(source):
            for store, flat, weights in stores:
                store[:, number] = device.xp.take(matrix, flat) * weights
        return [tiles[k] for k in range(len(layouts))]
