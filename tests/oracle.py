"""Each functional straight from its definition, with dense tensors and PySCF's integrals."""

import numpy as np
from pyscf import lo
from scipy.linalg import expm, sqrtm


def operators(mol, coeff, method):
    """(F, n, n) for npl, ndl, boys, pm (Mulliken), lowdin and ibo."""
    overlap = mol.intor("int1e_ovlp")
    if method in ("npl", "ndl"):
        matrices = []
        for atom in np.flatnonzero(mol.atom_charges()):
            centre = mol.atom_coord(atom)
            with mol.with_rinv_origin(centre), mol.with_common_origin(centre):
                potential = mol.atom_charge(atom) * mol.intor("int1e_rinv")
                matrices.append(potential if method == "npl" else mol.intor("int1e_r2"))
        return coeff.T @ np.array(matrices) @ coeff
    if method == "boys":
        return coeff.T @ mol.intor("int1e_r") @ coeff
    basis, left, right = mol, coeff, overlap @ coeff
    if method == "lowdin":
        left = right = sqrtm(overlap).real @ coeff
    elif method == "ibo":
        basis = lo.iao.reference_mol(mol)
        left = right = lo.orth.vec_lowdin(lo.iao.iao(mol, coeff), overlap).T @ overlap @ coeff
    halves = np.array([left[a:b].T @ right[a:b] for _, _, a, b in basis.aoslice_by_atom()])
    return (halves + halves.transpose(0, 2, 1)) / 2


def value(tensor, h=np.square, step=None):
    """L, after the rotation exp(step)."""
    turn = np.eye(tensor.shape[1]) if step is None else expm(step)
    return h(np.einsum("ji,fjk,ki->fi", turn, tensor, turn, optimize=True)).sum()


def derivatives(tensor, p=2):
    """The gradient and the whole Hessian of Σ x^p over the pairs, by the chain rule."""
    n = tensor.shape[1]
    generators = np.zeros((n * (n - 1) // 2, n, n))
    for generator, j, i in zip(generators, *np.tril_indices(n, -1), strict=True):
        generator[j, i], generator[i, j] = 1, -1
    x = np.einsum("fii->fi", tensor)
    slope, curvature = p * x ** (p - 1), p * (p - 1) * x ** (p - 2)
    # d/dθ_a of an operator is its commutator with generator a.
    first = tensor[None] @ generators[:, None] - generators[:, None] @ tensor[None]
    change = np.einsum("afii->afi", first)
    second = 2 * np.einsum("afij,bji,fi->ab", first, generators, slope, optimize=True)
    hessian = np.einsum("afi,fi,bfi->ab", change, curvature, change) + (second + second.T) / 2
    return np.einsum("afi,fi->a", change, slope), hessian


def assert_maximum(tensor, result, p=2, sign=1):
    """`result` has the value of `tensor`, which is stationary and curves up in no direction."""
    gradient, hessian = derivatives(tensor, p)
    assert result.converged and result.stable
    np.testing.assert_allclose(result.value, value(tensor, lambda x: x**p), rtol=1e-10)
    assert abs(gradient).max(initial=0) <= 1.05e-6
    assert np.linalg.eigvalsh(sign * hessian).max(initial=0) < 1e-5
