"""Fitting bases for orbital densities, in the Coulomb metric (ER) or the overlap metric (vN).

The Coulomb metric takes def2-universal-jkfit wherever that covers the atom's explicit shells.
Otherwise each atom gets even-tempered functions, for each l the shortest series that reproduces
the products of its own atomic shells.
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.elements import ELEMENTS

from gpuloc.atoms.basis import Kind, Radial, kinds, with_basis
from gpuloc.atoms.minimal import cross_overlap, reference, reference_radials
from gpuloc.errors import InputError

# The last element of each range of def2-universal-jkfit, and the ECP that it was made for.
_JKFIT_CORES = ((36, 0), (54, 28), (57, 46), (71, 28), (86, 60))
# Ratios of neighbouring exponents. The largest that fits well enough is taken.
_RATIOS = (2.6, 2.3, 2.0, 1.8, 1.6)
_LOSS = 1e-4  # The fitting error allowed in a product of shells that each have ∫R⁴ r² dr = 1.
_BOND = 3.5  # bohr⁻²; polarizing functions go up to this exponent, for the density in bonds.
_HIGHEST_L = 6
_R = np.geomspace(1e-6, 100, 900)


def auxiliary_mol(
    mol: Any, metric: str, auxbasis: Any = None, *, mo_coeff: np.ndarray | None = None
) -> Any:
    """A `Mole` with the fitting basis on the atoms of `mol`, Cartesian if `mol` is.

    With the default basis, the fitted Σ_i (ii|ii) or Σ_i ∫φ_i⁴ of localized occupied orbitals is
    within 1e-3 of the exact one. That was validated with the metric scaled to a unit diagonal
    and its eigenvalues dropped below a cutoff of 1e-9, 1e-10 or 1e-11.

    Args:
        metric: "coulomb" or "overlap".
        auxbasis: a basis in any of PySCF's forms, or None for the default.
        mo_coeff: (nao, n) the orbitals to be fitted. If they reach beyond the minimal basis, as
            virtuals do, the default becomes a larger one that covers the whole orbital basis.
    """
    if metric not in ("coulomb", "overlap"):
        raise InputError(f"unknown metric {metric!r}; choose coulomb or overlap")
    if auxbasis is not None:
        return _chosen(mol, auxbasis)
    whole = mo_coeff is not None and _beyond_valence(mol, mo_coeff)
    bases = [(kind, _default(kind, metric, whole)) for kind in kinds(mol)]
    return with_basis(mol, bases, cart=mol.cart)


def _chosen(mol: Any, auxbasis: Any) -> Any:
    table = auxbasis if isinstance(auxbasis, Mapping) else {"default": auxbasis}
    loaded: dict[str, list[Any]] = {}
    bases = []
    for atom in range(mol.natm):
        label, symbol = mol.atom_symbol(atom), mol.atom_pure_symbol(atom)
        key = next((k for k in (label, symbol, "default") if k in table), None)
        name = label if key == label else symbol
        if name not in loaded:
            # A ghost with no element has nothing to look up.
            nameless = key in (None, "default") and symbol.upper() in ("X", "GHOST")
            loaded[name] = [] if nameless else _load(table.get(key), symbol)
        bases.append((Kind(gto.charge(symbol), 0, {}, [atom]), loaded[name]))
    return with_basis(mol, bases, cart=mol.cart)


def _load(basis: Any, symbol: str) -> list[Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PySCF's advice on where else to look.
            shells = gto.format_basis({symbol: basis})[symbol]
    except Exception as error:  # PySCF's parsers fail on bad input in many ways.
        what = f"auxbasis {basis!r}" if isinstance(basis, str) else "this auxbasis"
        raise InputError(f"{what} is unknown, or has no functions for {symbol}") from error
    return list(shells)


def _beyond_valence(mol: Any, mo_coeff: np.ndarray) -> bool:
    """Whether the orbitals lie further outside the minimal basis than occupied ones would."""
    minimal = reference(mol)
    overlaps = cross_overlap(mol, minimal).T @ mo_coeff
    regular = minimal.overlap + 1e-10 * np.eye(len(overlaps))
    return bool(np.sum(overlaps * np.linalg.solve(regular, overlaps)) < 0.9 * mo_coeff.shape[1])


def _default(kind: Kind, metric: str, whole: bool) -> list[Any]:
    if not kind.radials:
        return []
    # No product of this atom's functions is more diffuse.
    floor = 2 * min(radial.exponents.min() for radial in kind.radials.values())
    if whole:
        return _even_tempered(_singly(kind.radials.values()), floor)
    core = next((core for last, core in _JKFIT_CORES if kind.number <= last), np.inf)
    if metric == "coulomb" and kind.number and kind.core >= core:
        basis = list(gto.basis.load("def2-universal-jkfit", ELEMENTS[kind.number]))
    else:
        basis = _even_tempered(_atomic_shells(kind), floor)
    # An anion in a diffuse basis is wider than the neutral atom.
    softest = min((row[0] for l, *rows in basis if l == 0 for row in rows), default=0)
    while (softest := softest / 2.6) > floor:
        basis.insert(sum(shell[0] == 0 for shell in basis), [0, [softest, 1.0]])
    return basis


def _atomic_shells(kind: Kind) -> list[Radial]:
    """The free atom's shells projected into its own basis, one function each."""
    drawn = [radial.within(kind.radials[l]) for l, radial in reference_radials(kind).items()]
    return _singly(drawn)


def _singly(radials: Iterable[Radial]) -> list[Radial]:
    return [radial.columns([k]) for radial in radials for k in range(radial.coeff.shape[1])]


def _even_tempered(shells: list[Radial], floor: float) -> list[Any]:
    """Uncontracted shells for the products of `shells`, and higher l to polarize them."""
    if not shells:
        return []
    values = [shell.values(_R)[:, 0] for shell in shells]
    # On a logarithmic grid, r² dr is r³ times a constant that every ratio below cancels.
    values = [v / np.sum(v**4 * _R**3) ** 0.25 for v in values]
    widest = max(np.sum(v**2 * _R**5) / np.sum(v**2 * _R**3) for v in values)
    softest = min(max(0.9 / widest, floor), 0.25)
    top = max(shell.l for shell in shells)
    basis = []
    highest = min(max(2 * top, top + 2), _HIGHEST_L)
    for l in range(highest + 1):
        products = [
            values[i] * values[j] * _R**1.5
            for i, a in enumerate(shells)
            for j, b in enumerate(shells[: i + 1])
            if abs(a.l - b.l) <= l <= a.l + b.l and (a.l + b.l + l) % 2 == 0
        ]
        exponents = _series(l, softest * 1.3**l, np.reshape(products, (-1, len(_R))).T)
        basis += [[l, [float(a), 1.0]] for a in exponents[::-1]]
    if top > 0 and highest < _HIGHEST_L:
        # Short multiple bonds need this. Without it, the valence of N₂ is off by 1e-3.
        basis.append([highest + 1, [_BOND / 2.3, 1.0]])
    return basis


def _series(l: int, softest: float, products: np.ndarray) -> np.ndarray:
    """The fewest exponents from `softest` up whose functions fit `products` (radii, k)."""
    norms = (products**2).sum(axis=0)
    options = []
    for ratio in _RATIOS:
        ladder = softest * ratio ** np.arange(np.log(1e9 / softest) // np.log(ratio))
        functions = Radial(l, ladder, np.eye(len(ladder))).values(_R) * _R[:, None] ** 1.5
        fitted = np.cumsum((np.linalg.qr(functions)[0].T @ products) ** 2, axis=0)
        losses = (norms - fitted).max(axis=1, initial=0)
        count = 1 + int(np.argmax(losses <= max(_LOSS, 2 * losses[-1])))
        count = max(count, int(np.searchsorted(ladder, _BOND)))
        options.append((max(losses[count - 1], _LOSS), count, ladder[:count]))
    return min(options, key=lambda option: option[:2])[2]
