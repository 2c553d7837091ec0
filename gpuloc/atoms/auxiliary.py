"""Fitting bases for orbital densities, in the Coulomb metric (ER) or the overlap metric (vN)."""

import warnings
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.elements import ELEMENTS

from gpuloc.atoms.basis import Kind, Radial, kinds, with_basis
from gpuloc.atoms.minimal import reference_radials
from gpuloc.errors import InputError

_JKFIT = "def2-universal-jkfit"
_RATIO = 2.4  # Between neighbouring exponents.
_TIGHT_LOSS = 1e-4  # The share of a shell's ∫ρ² that may be lost with the tightest functions.


def auxiliary_mol(mol: Any, metric: str, auxbasis: Any = None) -> Any:
    """A `Mole` on the atoms of `mol`, Cartesian if that is, with the fitting basis."""
    if metric not in ("coulomb", "overlap"):
        raise InputError(f"unknown metric {metric!r}; choose coulomb or overlap")
    if auxbasis is not None:
        return _chosen(mol, auxbasis)
    return with_basis(mol, [(kind, _default(kind, metric)) for kind in kinds(mol)], cart=mol.cart)


def _chosen(mol: Any, auxbasis: Any) -> Any:
    from pyscf.df.addons import make_auxmol

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return make_auxmol(mol, auxbasis)
    except (RuntimeError, KeyError, ValueError, TypeError, IndexError, OSError) as error:
        raise InputError(f"can't use auxbasis {auxbasis!r}: {error}") from error


def _default(kind: Kind, metric: str) -> list[Any]:
    z = kind.number
    if metric == "coulomb" and (0 < z <= 36 or (z <= 54 and kind.core >= 28)):
        return gto.basis.load(_JKFIT, ELEMENTS[z])
    return _even_tempered(kind)


def _occupied_shells(kind: Kind) -> list[Radial]:
    """The free atom's shells as its own basis draws them, one function each."""
    shells = []
    for l, wanted in reference_radials(kind).items():
        own = kind.radials[l]
        found = np.linalg.lstsq(own.overlap(own), own.overlap(wanted), rcond=1e-10)[0]
        shells += [Radial(l, own.exponents, own.coeff @ column[:, None]) for column in found.T]
    return shells


def _even_tempered(kind: Kind) -> list[Any]:
    shells = _occupied_shells(kind)
    if not shells:
        return []
    r = np.geomspace(1e-5, 60, 700)
    values = [shell.values(r)[:, 0] for shell in shells]
    values = [v / np.sum(v**4 * r**3) ** 0.25 for v in values]
    size = max(np.sum(v**2 * r**5) / np.sum(v**2 * r**3) for v in values)
    softest = min(0.9 / size, 0.25)
    top = max(shell.l for shell in shells)
    basis = []
    for l in range(max(2 * top, top + 2) + 1):
        products = [
            values[i] * values[j] * r**1.5
            for i, a in enumerate(shells)
            for j, b in enumerate(shells[: i + 1])
            if abs(a.l - b.l) <= l <= a.l + b.l and (a.l + b.l + l) % 2 == 0
        ]
        ladder = softest * 1.3**l * _RATIO ** np.arange(24)
        count = max(1, int(np.searchsorted(ladder, 3.0)))
        if products:
            functions = Radial(l, ladder, np.eye(len(ladder))).values(r) * r[:, None] ** 1.5
            gains = (np.linalg.qr(functions)[0].T @ np.array(products).T) ** 2
            losses = np.cumsum(gains[::-1], axis=0)[::-1].max(axis=1)
            count = max(count, int((losses > _TIGHT_LOSS).sum()))
        basis += [[l, [float(a), 1.0]] for a in ladder[:count][::-1]]
    return basis
