"""Reading one atom's basis out of a molecule, and putting another basis on its atoms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data.elements import ELEMENTS
from scipy.special import gamma


class Radial(NamedTuple):
    """Contracted radial functions of one l, over normalized primitives r^l exp(−a r²).

    Attributes:
        l: the angular momentum.
        exponents: (p,) in bohr⁻².
        coeff: (p, k), one column a function.
    """

    l: int
    exponents: np.ndarray
    coeff: np.ndarray

    def overlap(self, other: "Radial") -> np.ndarray:
        """(k, k') overlap with functions of the same l and m on the same centre."""
        a, b = self.exponents[:, None], other.exponents
        return self.coeff.T @ (2 * np.sqrt(a * b) / (a + b)) ** (self.l + 1.5) @ other.coeff

    def values(self, r: np.ndarray) -> np.ndarray:
        """(len(r), k) values R(r), with ∫ R² r² dr = 1 for a normalized function."""
        norms = np.sqrt(2 * (2 * self.exponents) ** (self.l + 1.5) / gamma(self.l + 1.5))
        primitives = r[:, None] ** self.l * np.exp(-np.outer(r**2, self.exponents)) * norms
        return primitives @ self.coeff

    def within(self, own: "Radial") -> "Radial":
        """These functions projected into the span of `own`, then orthonormalized in turn."""
        values, axes = np.linalg.eigh(own.overlap(own))
        frame = axes[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
        q, r = np.linalg.qr(frame.T @ own.overlap(self), mode="reduced")
        signs = np.where(r.diagonal() < 0, -1.0, 1.0)
        return Radial(self.l, own.exponents, own.coeff @ frame @ (q * signs))

    def columns(self, which: Any) -> "Radial":
        """The functions chosen by a slice or a list."""
        return Radial(self.l, self.exponents, self.coeff[:, which])

    def shell(self) -> list[Any]:
        """The same functions as one shell in PySCF's basis format."""
        used = self.coeff.any(axis=1)
        return [self.l, *np.column_stack([self.exponents, self.coeff])[used].tolist()]


class Kind(NamedTuple):
    """Atoms that share an element, a core size and a basis.

    Attributes:
        number: the atomic number, 0 for a ghost.
        core: electrons taken away by an ECP.
        radials: the atom's own normalized functions by l, in the molecule's order.
        atoms: the atoms of this kind.
    """

    number: int
    core: int
    radials: dict[int, Radial]
    atoms: list[int]


def _merge(l: int, parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> Radial:
    exponents = np.concatenate([a for a, _ in parts])
    coeff = np.zeros((len(exponents), sum(c.shape[1] for _, c in parts)))
    row = column = 0
    for _, c in parts:
        coeff[row : row + c.shape[0], column : column + c.shape[1]] = c
        row, column = row + c.shape[0], column + c.shape[1]
    raw = Radial(l, exponents, coeff)
    return Radial(l, exponents, coeff / np.sqrt(raw.overlap(raw).diagonal()))


def library_radials(name: str, number: int) -> dict[int, Radial]:
    """An element's functions by l, in one of PySCF's basis sets."""
    parts: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for l, *rows in gto.basis.load(name, ELEMENTS[number]):
        table = np.array(rows, dtype=float)
        parts.setdefault(l, []).append((table[:, 0], table[:, 1:]))
    return {l: _merge(l, shells) for l, shells in parts.items()}


def atomic_numbers(mol: Any) -> np.ndarray:
    """(natm,) true atomic numbers, whatever the ECPs; 0 for a ghost."""
    numbers = np.array([gto.charge(mol.atom_pure_symbol(a)) for a in range(mol.natm)], dtype=int)
    return np.where(mol.atom_charges() == 0, 0, numbers)


def ao_atoms(mol: Any) -> np.ndarray:
    """(nao,) the atom of each basis function."""
    return np.repeat(mol._bas[:, gto.ATOM_OF].astype(int), np.diff(mol.ao_loc_nr()))


def kinds(mol: Any) -> list[Kind]:
    """The distinct atoms of `mol`, by content: readers give each atom a label of its own."""
    shells: list[list[int]] = [[] for _ in range(mol.natm)]
    keys: list[list[bytes]] = [[] for _ in range(mol.natm)]
    for index, (atom, l, nprim, nctr, _, exps, coeffs, _) in enumerate(mol._bas.tolist()):
        shells[atom].append(index)
        keys[atom] += [
            bytes([l]),
            mol._env[exps : exps + nprim].tobytes(),
            mol._env[coeffs : coeffs + nprim * nctr].tobytes(),
        ]
    found: dict[Any, Kind] = {}
    charges = mol.atom_charges()
    for atom, number in enumerate(atomic_numbers(mol).tolist()):
        core = max(0, round(number - charges[atom]))
        key = (number, core, *keys[atom])
        if key not in found:
            parts: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
            for index in shells[atom]:
                part = (mol.bas_exp(index), mol.bas_ctr_coeff(index))
                parts.setdefault(int(mol.bas_angular(index)), []).append(part)
            found[key] = Kind(number, core, {l: _merge(l, parts[l]) for l in sorted(parts)}, [])
        found[key].atoms.append(atom)
    return list(found.values())


def with_basis(mol: Any, bases: Sequence[tuple[Kind, list[Any]]], *, cart: bool) -> Any:
    """A `Mole` for integrals on the atoms of `mol`, with each kind's shells in PySCF's format."""
    labels = [""] * mol.natm
    basis = {}
    for index, (kind, shells) in enumerate(bases):
        label = f"{ELEMENTS[kind.number]}{index}"
        basis[label] = shells
        for atom in kind.atoms:
            labels[atom] = label
    other = gto.Mole(verbose=0, unit="Bohr", cart=cart, max_memory=mol.max_memory)
    other.atom = other._atom = list(zip(labels, mol.atom_coords().tolist(), strict=True))
    other.basis = other._basis = {label: shells for label, shells in basis.items() if shells}
    # Mole.build would complain on stderr of each atom that has no functions.
    env = [np.zeros(gto.PTR_ENV_START), mol.atom_coords().ravel()]
    other._atm = np.zeros((mol.natm, gto.ATM_SLOTS), dtype=np.int32)
    other._atm[:, gto.CHARGE_OF] = mol.atom_charges()
    other._atm[:, gto.PTR_COORD] = gto.PTR_ENV_START + 3 * np.arange(mol.natm)
    tables = {}
    for label, shells in basis.items():
        tables[label], values = gto.make_bas_env(shells, 0, sum(map(len, env)))
        env.append(values)
    other._bas = np.vstack([tables[label] for label in labels]).astype(np.int32)
    other._bas[:, gto.ATOM_OF] = np.repeat(np.arange(mol.natm), [len(tables[x]) for x in labels])
    other._env = np.concatenate(env)
    other.charge, other.spin, other._built = mol.charge, mol.spin, True
    return other
