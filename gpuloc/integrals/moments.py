"""The orbitals' multipole moments, about the centre of the atoms."""

from typing import Any

import numpy as np

from gpuloc.device import Array, Device


def moment_matrices(mol: Any, orbitals: Array, device: Device, names: tuple[str, ...]) -> Array:
    """(r, n, n) over `orbitals`, for PySCF's integrals `names`, about `centre(mol)`."""
    matrices = []
    with mol.with_common_origin(centre(mol)):
        for name in names:
            matrices += [
                orbitals.T @ (device.put(matrix) @ orbitals)
                for matrix in mol.intor_symmetric(name).reshape(-1, mol.nao, mol.nao)
            ]
    return device.xp.stack([0.5 * (matrix + matrix.T) for matrix in matrices])


def second_moment(mol: Any, orbitals: Array, device: Device) -> float:
    """Σ_i <i| |r − centre|² |i>."""
    with mol.with_common_origin(centre(mol)):
        matrix = device.put(mol.intor_symmetric("int1e_r2"))
    return float(((matrix @ orbitals) * orbitals).sum())


def centre(mol: Any) -> np.ndarray:
    return np.asarray(mol.atom_coords().mean(0))


def expectations(matrices: Array, rotation: Array) -> Array:
    """(r, n) diagonals of the rotated matrices."""
    return ((matrices @ rotation) * rotation).sum(1)


def bytes_needed(nao: int, n: int) -> int:
    return 8 * (4 * nao * nao + 2 * nao * n + 10 * n * n)
