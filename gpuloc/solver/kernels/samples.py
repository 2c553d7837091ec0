"""Inputs on which a GPU's results are compared with the CPU's."""

from typing import Any

import numpy as np
from pyscf import gto

from gpuloc.device import to_host
from gpuloc.solver.kernels import cpu, cuda

# The largest error allowed, relative to the largest element.
TOLERANCE = {np.dtype(np.float64): 1e-12, np.dtype(np.float32): 2e-5}


def samples(dtype: Any, n: int, width: int, blocks: int = 3) -> dict[str, tuple[Any, ...]]:
    """Each kernel function's host arguments, for n orbitals and `width` operators."""
    rng = np.random.default_rng([n, width, blocks])

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=shape).astype(dtype)

    def indices(limit: int, *shape: int) -> np.ndarray:
        return rng.integers(limit, size=shape, dtype=np.int64)

    # An odd block is padded to an even width, as in a tournament.
    m = n + n % 2
    k, rows = m // 2, 2 * n + 1
    pairs = rng.permutation(m).reshape(2, k).astype(np.int64)
    sizes = np.maximum(n - np.arange(blocks, dtype=np.int64), 1)
    tensor = normal(blocks, m, m, width)
    # The last pair of each group of modes is padding.
    places, mirrors = 1 + rng.permutation(2 * blocks * (n + 1)).reshape(2, blocks, n + 1)
    modes, length = normal(blocks, n + 1, n + 1), 2 * places.size + 1
    places[:, -1] = mirrors[:, -1] = modes[:, -1] = 0
    out, direction = normal(length) * (np.arange(length) > 0), normal(rows, width)
    state, bound = np.array([3.0, 1e-9, cpu.RUNNING]), (np.inf, 0.2, 1e3)[n % 3]
    step, image = 0.01 * normal(rows, width), 2 * direction + 0.1 * normal(rows, width)
    return {
        "pair_elements": (tensor, pairs),
        "pair_sums": tuple(normal(planes, blocks, k, width) for planes in (3, 2, 2)),
        "pair_angles": (normal(2, blocks, k), pairs, sizes, 0.3),
        "rotate_pairs": (tensor, normal(blocks, m, m), pairs, normal(blocks, k)),
        "scale_modes": (out, normal(length), modes, normal(*places.shape), places, mirrors, n > 7),
        "near_product": (normal(n, m, m), normal(n, m), indices(n * m, n, m), normal(n, m)),
        "shifted_residual": (normal(n, m), normal(n, m), normal(n, m), 0.3),
        "chebyshev_step": (normal(n, m), normal(n, m), normal(n, m), 0.3, 0.8),
        "cg_direction": (state, normal(rows, width), direction, image, 0.1, 0.0, np.inf),
        "cg_step": (state, step, normal(rows, width), direction, image, bound),
    }


def copies(xp: Any, arguments: tuple[Any, ...]) -> list[Any]:
    return [xp.array(a) if isinstance(a, np.ndarray) else a for a in arguments]


def outcome(xp: Any, name: str, arguments: tuple[Any, ...]) -> list[np.ndarray]:
    """What a kernel function returns, and then its array arguments as it leaves them."""
    own = copies(xp, arguments)
    returned = getattr(cpu if xp is np else cuda, name)(*own)
    return [to_host(a) for a in (returned, *own) if isinstance(a, xp.ndarray)]


def deviation(xp: Any, name: str, arguments: tuple[Any, ...]) -> float:
    """The relative difference from NumPy's `outcome`; inf for a wrong shape, dtype or NaN."""
    worst = 0.0
    pairs = zip(outcome(xp, name, arguments), outcome(np, name, arguments), strict=True)
    for got, expected in pairs:
        if (got.shape, got.dtype) != (expected.shape, expected.dtype) or np.isnan(got).any():
            return np.inf
        worst = max(worst, float(abs(got - expected).max() / (abs(expected).max() or 1)))
    return worst


def hydrogens(count: int) -> tuple[Any, np.ndarray]:
    """(mol, bonding orbitals) of `count` H2 molecules: many orbitals at little cost."""
    rng = np.random.default_rng(count)
    sites = 3.2 * np.array(np.unravel_index(np.arange(count), (count, 3, 3))).T
    sites += rng.uniform(-0.3, 0.3, sites.shape)
    axes = rng.normal(size=sites.shape)
    axes *= 0.37 / np.linalg.norm(axes, axis=1, keepdims=True)
    atoms = np.stack([sites - axes, sites + axes], axis=1).reshape(-1, 3)
    mol = gto.M(atom=[("H", xyz) for xyz in atoms], basis={"H": [[0, (0.4, 1.0)]]}, verbose=0)
    values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    return mol, vectors[:, count:] / np.sqrt(values[count:])
