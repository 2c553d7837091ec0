"""Which conventions a file's writer followed, found from the orbitals' orthonormality.

Programs depart from the standard, normalized functions in four independent ways. Every combination
is scored by how far CᵀSC is from 1, and the best is taken. Taking the first that passes would not
do, because a wrong scale on d functions barely shows in a file of occupied orbitals.

| departure from the standard | seen in |
|---|---|
| contraction coefficients include the primitives' norms | ORCA, xtb, Psi4 before 1.0, NWChem |
| contractions are not normalized | Psi4, NWChem |
| pure functions with m = ±3 and ±4 have the other sign | ORCA |
| Cartesian components have other norms | Psi4, CFOUR, Turbomole, libcint |

If none fits, the reader tries other pure and Cartesian flags, coefficients in the order of
`[Atoms]`, β orbitals that are labelled α, and the other unit of length.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from gpuloc.io.contents import Contents, Orbitals, Shell
from gpuloc.io.orthonormal import leniency
from gpuloc.io.shells import (
    Powers,
    build_molecule,
    cartesian_powers,
    contraction_norm,
    is_cartesian,
    magnetic_numbers,
    odd_factorial,
    primitive_norms,
    to_pyscf,
)

_RAW = "took the primitives' norms out of the contraction coefficients (ORCA, xtb, NWChem, Psi4)"
_SIGNS = "changed the sign of the pure functions with |m| = 3 and 4 (ORCA)"
# The squared norm that a dialect gives to the component x^a y^b z^c.
_CARTESIAN: dict[str, Callable[[Powers], float]] = {
    "": lambda p: 1.0,
    "normalized Cartesian components that shared the factor of xx (Psi4)": lambda p: (
        odd_factorial(*p) / odd_factorial(sum(p))
    ),
    "normalized Cartesian components that shared the factor of xy (CFOUR)": lambda p: odd_factorial(
        *p
    ),
    "normalized Cartesian shells that had the squared norm (2l − 1)!! (Turbomole)": lambda p: (
        odd_factorial(sum(p))
    ),
    "normalized Cartesian shells that had only their radial norm (libcint)": lambda p: (
        4 * np.pi * odd_factorial(*p) / odd_factorial(sum(p) + 1)
    ),
}
_PROBES = 6
_CLEAN = 1e-9
# The wrong convention for primitives never scores this well, so the other one is then not tried.
_SETTLED = 1e-5
# A later dialect must be this much better than an earlier one; less is rounding noise.
_MARGIN = 1.5


class Dialect(NamedTuple):
    """A way to read the coefficients: `transform` @ C is over `shells` as PySCF has them."""

    score: float
    shells: Sequence[Shell]
    overlap: np.ndarray
    transform: Any
    repairs: tuple[str, ...]

    @property
    def raw(self) -> bool:
        return _RAW in self.repairs


Choices = list[tuple[str, np.ndarray | float]]


def _contraction_choices(shells: Sequence[Shell], raw: bool) -> Choices:
    norms = np.array([contraction_norm(shell) for shell in shells])
    off = abs(norms - 1).max()
    choices: Choices = [("normalized the contractions" if off > 1e-3 and not raw else "", 1.0)]
    if off > _CLEAN:
        repair = "applied the coefficients to contractions that are not normalized"
        choices.append((repair if off > 1e-3 else "", np.repeat(norms, [s.size for s in shells])))
    return choices


def _cartesian_choices(shells: Sequence[Shell], order: str) -> Choices:
    if not is_cartesian(shells):
        return [("", 1.0)]
    choices: Choices = []
    for repair, square in _CARTESIAN.items():
        levels = {shell.l for shell in shells}
        table = {l: [sqrt(square(p)) for p in cartesian_powers(l, order)] for l in levels}
        rows = [np.ones(s.size) if s.pure or s.l < 2 else table[s.l] for s in shells]
        choices.append((repair, np.concatenate(rows)))
    return choices


def _sign_choices(shells: Sequence[Shell], raw: bool) -> Choices:
    high = [shell for shell in shells if shell.pure and shell.l > 2]
    if not high:
        return [("", 1.0)]
    m = np.concatenate([magnetic_numbers(s.l) if s.pure else np.zeros(s.size) for s in shells])
    choices: Choices = [("", 1.0), (_SIGNS, np.where(np.isin(abs(m), (3, 4)), -1.0, 1.0))]
    # In a lone atom the signs don't show in the overlap. ORCA is then known by its f shells,
    # which carry the factor of xyz.
    orca = raw and all(abs(contraction_norm(s) ** 2 - 15) < 0.1 for s in high if s.l == 3)
    return choices[::-1] if orca else choices


class _Probe:
    """The root-mean-square column norm of CᵀSC − 1, estimated from a few random vectors."""

    def __init__(self, orbitals: Orbitals) -> None:
        self.coeff = orbitals.coeff
        self.weights = 1 / leniency(self.coeff)[:, None]
        random = np.random.default_rng(0).standard_normal((self.coeff.shape[1], _PROBES))
        self.vectors = self.weights * random
        self.mixed = self.coeff @ self.vectors

    def __call__(self, transform: Any, overlap: np.ndarray) -> float:
        image = self.coeff.T @ (transform.T @ (overlap @ (transform @ self.mixed)))
        return float(np.sqrt(np.mean((self.weights * (image - self.vectors)) ** 2)))


def _primitive_choices(shells: Sequence[Shell]) -> list[tuple[bool, Sequence[Shell]]]:
    """(raw, shells over normalized primitives), first the one with the better-normalized s and p.

    That order decides for a lone atom in a minimal basis, whose overlap is the same either way.
    """
    stripped = [
        shell._replace(coefficients=shell.coefficients / primitive_norms(shell.l, shell.exponents))
        for shell in shells
    ]
    # Unnormalized contractions are common too, so raw primitives need a close fit.
    low = [shell for shell in stripped if shell.l < 2]
    raw = bool(low) and all(abs(contraction_norm(shell) - 1) < 0.01 for shell in low)
    choices = [(False, shells), (True, stripped)]
    return choices[::-1] if raw else choices


def _dialects(contents: Contents, raw: bool, shells: Sequence[Shell]) -> Iterator[Dialect]:
    probes = [_Probe(each) for each in contents.sets if each.occ.size]
    standard = to_pyscf(shells, contents.order)
    mol = build_molecule(contents.elements, contents.elements, contents.coords, shells)
    overlap = mol.intor("int1e_ovlp", hermi=1)
    for choice in itertools.product(
        _contraction_choices(shells, raw),
        _cartesian_choices(shells, contents.order),
        _sign_choices(shells, raw),
    ):
        scale = np.ones(standard.shape[1])
        for _, factor in choice:
            scale = scale * factor
        transform = standard.multiply(scale).tocsc()[:, : len(contents.sets[0].coeff)]
        repairs = [_RAW if raw else "", *(repair for repair, _ in choice)]
        score = max(probe(transform, overlap) for probe in probes)
        yield Dialect(score, shells, overlap, transform, tuple(filter(None, repairs)))


def best_dialect(contents: Contents) -> Dialect:
    """The conventions under which the orbitals are most nearly orthonormal."""
    best = None
    for raw, shells in _primitive_choices(contents.shells):
        for dialect in _dialects(contents, raw, shells):
            if best is None or (best.score > _CLEAN and dialect.score * _MARGIN < best.score):
                best = dialect
        if best and best.score < _SETTLED:
            break
    assert best is not None
    return best
