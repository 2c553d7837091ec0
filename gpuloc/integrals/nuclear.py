"""The integrals <μ| Z_A / |r − R_A| |ν> for chosen pairs of shells and chosen nuclei."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from pyscf import gto, lib
from scipy.special import hyp1f1

from gpuloc.device import LANES, Array, aligned_zeros, compiler, namespace, to_host
from gpuloc.integrals.pairs import ShellPairs
from gpuloc.integrals.shells import HIGHEST_L, Shells
from gpuloc.linalg import segment_sums

# A pair of primitives is skipped where its prefactor, times the pair's weight, is below this.
LEAST_PRIMITIVE = 1e-12


@dataclass(frozen=True, eq=False)
class Rows:
    """Pairs of shells, as arrays (pairs,) on the device.

    Attributes:
        starts: the first of the rows that a pair's integrals fill.
        weights: what its integrals are multiplied by.
    """

    first: Array
    second: Array
    starts: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Potentials:
    """Integrals over `shells`. Nuclei are given as (4, count) x, y, z and Z, on the device."""

    shells: Shells
    least: float = LEAST_PRIMITIVE

    def nuclei(self, atoms: np.ndarray) -> Array:
        """Those atoms' nuclei."""
        charges = self.shells.mol.atom_charges()[atoms]
        return self.shells.device.put(np.vstack([self.shells.coords[atoms].T, charges]))

    def values(self, pairs: Rows, nuclei: Array, rows: int) -> Array:
        """(rows, nuclei padded to a multiple of 16) the integrals; other elements are 0."""
        xp, nuclei = namespace(nuclei), _padded(nuclei)
        out = aligned_zeros(xp, (rows, nuclei.shape[1]))
        if not self.shells.compiled:
            places, values = self._from_pyscf(pairs, to_host(nuclei))
            out[xp.asarray(places)] = xp.asarray(values)
        else:
            self._launch(pairs, nuclei, 0, out)
        return out

    def sketch(self, pairs: Rows, nuclei: Array, out: Array) -> None:
        """Add each row of integrals, with random weights, to three rows of `out`.

        `out` is (chunks of 16 nuclei, 3 × buckets + 3, 16). Such a sparse sketch keeps the lengths
        of all combinations of the columns roughly, if it has more rows than their rank.
        """
        nuclei, buckets = _padded(nuclei), out.shape[1] // 3 - 1
        if self.shells.compiled:
            self._launch(pairs, nuclei, buckets, out)
            return
        places, values = self._from_pyscf(pairs, to_host(nuclei))
        mixing = np.zeros((out.shape[1], len(places)))
        for k in range(3):
            bucket = k * buckets + k // 2 + places % (buckets + k)
            mixing[bucket, np.arange(len(places))] = _scrambled(3 * places + k)
        sums = (mixing @ values).reshape(len(mixing), -1, LANES).swapaxes(0, 1)
        out += self.shells.device.put(sums)

    @cached_property
    def _boys(self) -> Array:
        return self.shells.device.put(_boys_table())

    def _launch(self, pairs: Rows, nuclei: Array, buckets: int, out: Array) -> None:
        width, name = nuclei.shape[1], "nuclear_potentials"
        inputs = (*self.shells.arrays, self._boys, *vars(pairs).values())
        if namespace(out) is np:
            arguments = (len(pairs.first), nuclei, width // LANES, buckets, self.least, out)
            compiler.run("integrals/integrals", name, *inputs, *arguments)
            return
        threads = min(128, -(-width // 32) * 32)
        for la, lb, chosen in self._classes(pairs):
            grid = len(chosen), -(-width // threads)
            arguments = (chosen, nuclei, width, buckets, self.least, out)
            compiler.launch(
                "integrals/nuclear", name, grid, threads, *inputs, *arguments, LA=la, LB=lb
            )

    def _classes(self, pairs: Rows) -> Iterator[tuple[int, int, Array]]:
        """The higher and the lower angular momentum of each class, and the numbers of its pairs."""
        xp, momenta, base = namespace(pairs.first), self._momenta, HIGHEST_L + 1
        first, second = momenta.take(pairs.first), momenta.take(pairs.second)
        classes = np.maximum(first, second) * base + np.minimum(first, second)
        order = xp.argsort(classes, kind="stable")
        bounds = to_host(xp.searchsorted(classes.take(order), xp.arange(base * base + 1)))
        for number in np.flatnonzero(np.diff(bounds)).tolist():
            yield number // base, number % base, order[bounds[number] : bounds[number + 1]]

    @cached_property
    def _momenta(self) -> Array:
        return self.shells.device.put(self.shells.mol._bas[:, gto.ANG_OF].astype(np.int64))

    def _from_pyscf(self, pairs: Rows, nuclei: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the integrals fill, and their values: what the kernel must compute."""
        mol, widths = self.shells.mol, np.diff(self.shells.starts)
        env = np.append(mol._env, nuclei[:3].T + self.shells.origin)
        env[gto.NGRIDS], env[gto.PTR_GRIDS] = nuclei.shape[1], len(mol._env)
        first, second, starts, weights = map(to_host, vars(pairs).values())
        places, values = [np.zeros(0, np.int64)], [np.zeros((0, nuclei.shape[1]))]
        for shell in np.unique(first):
            own = np.flatnonzero(first == shell)
            bas, sizes = mol._bas[np.append(shell, second[own])], widths[second[own]]
            name, part = mol._add_suffix("int1e_grids"), (0, 1, 1, len(bas))
            block = gto.getints(name, mol._atm, bas, env, part, cintopt=lib.c_null_ptr())
            pair = np.repeat(np.arange(len(own)), sizes)
            within = np.arange(len(pair)) - (np.cumsum(sizes) - sizes)[pair]
            rows = starts[own][pair] + within + np.arange(int(widths[shell]))[:, None] * sizes[pair]
            places.append(rows.ravel())
            values.append((block * weights[own][pair]).reshape(len(block), -1).T * nuclei[3])
        return np.concatenate(places), np.concatenate(values)


def tensor(
    potentials: Potentials,
    pairs: ShellPairs,
    fragments: list[np.ndarray],
    coeff: Array,
    batch: int,
    progress: Callable[[str, str], None],
) -> Array:
    """(F, n, n) each fragment's operator over `coeff`, which is divided by `pairs.norms`."""
    xp, (nao, n), shells = namespace(coeff), coeff.shape, potentials.shells
    atoms = np.concatenate(fragments)
    owners = np.repeat(np.arange(len(fragments)), list(map(len, fragments)))
    mu, nu = pairs.ao_pairs(shells)
    places = mu.astype(np.int64) * nao + nu
    rows = Rows(pairs.first, pairs.second, pairs.rows[:-1], pairs.weights)
    out, size = xp.zeros((len(fragments), n, n)), max(1, batch // (8 * nao * nao))
    for start in range(0, len(atoms), LANES):
        values = potentials.values(
            rows, potentials.nuclei(atoms[start : start + LANES]), len(places)
        )
        listed, bounds = np.unique(owners[start : start + LANES], return_index=True)
        bounds = xp.asarray(np.append(bounds, len(atoms[start : start + LANES])))
        values = segment_sums(xp.ascontiguousarray(values.T), bounds)
        for done in range(0, len(listed), size):
            matrices = xp.zeros((len(values[done : done + size]), nao * nao))
            matrices[:, places] = values[done : done + size]
            half = coeff.T @ (matrices.reshape(-1, nao) @ coeff).reshape(-1, nao, n)
            number = int(listed[done])
            out[number : number + len(half)] += 0.5 * (half + half.transpose(0, 2, 1))
        progress("integrals", f"{min(len(atoms), start + LANES)}/{len(atoms)}")
    return out


def tensor_bytes(pairs: ShellPairs, nao: int, n: int) -> int:
    """For `tensor`, beside its result and one batch."""
    return (24 * LANES + 72) * pairs.row_bounds[-1] + 16 * nao * (nao + n)


def _padded(nuclei: Array) -> Array:
    """With nuclei of no charge added, up to a multiple of 16."""
    padded = namespace(nuclei).zeros((4, -(-nuclei.shape[1] // LANES) * LANES))
    padded[:, : nuclei.shape[1]] = nuclei
    return padded


@cache
def _boys_table() -> np.ndarray:
    """F_0(T) to F_15(T) and exp(−T), for T from 0 to 48 in steps of 1/8."""
    t, n = np.arange(385)[:, None] / 8, np.arange(16)
    return np.hstack([hyp1f1(n + 0.5, n + 1.5, -t) / (2 * n + 1), np.exp(-t)])


def _scrambled(keys: np.ndarray) -> np.ndarray:
    """The kernel's random weights."""
    bits = keys.astype(np.uint32)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x7FEB352D)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x846CA68B)
    bits ^= bits >> 16
    return np.asarray(np.where(bits & 1, 1, -1) * (0.5 + (bits >> 8) * (0.5 / 2**24)))
