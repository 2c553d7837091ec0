"""Formatted checkpoints in Gaussian's layout, with labels in records of their own."""

import warnings
from typing import BinaryIO

import numpy as np

from gpuloc.errors import GpulocWarning
from gpuloc.io.contents import Contents
from gpuloc.io.digits import scientific
from gpuloc.io.occupations import is_whole

_VERSION = 1
_LINES = 20_000
_LABEL = 60
_SPINS = ("Alpha", "Beta")


def _heading(name: str, kind: str, size: int) -> bytes:
    return f"{name:40}   {kind}   N={size:12}\n".encode()


def _integer(file: BinaryIO, name: str, value: int | None) -> None:
    file.write(f"{name:40}   I     {value:12}\n".encode())


def _integers(file: BinaryIO, name: str, values: np.ndarray | list[int]) -> None:
    file.write(_heading(name, "I", len(values)))
    for start in range(0, len(values), 6):
        file.write("".join(f"{n:12}" for n in values[start : start + 6]).encode() + b"\n")


def _reals(file: BinaryIO, name: str, values: np.ndarray) -> None:
    values = np.ravel(values).astype(float, copy=False)
    file.write(_heading(name, "R", len(values)))
    whole = len(values) - len(values) % 5
    for start in range(0, whole, 5 * _LINES):
        codes = scientific(values[start : min(start + 5 * _LINES, whole)], 8).reshape(-1, 80)
        file.write(np.pad(codes, ((0, 0), (0, 1)), constant_values=ord("\n")).data)
    if whole < len(values):
        file.write(scientific(values[whole:], 8).tobytes() + b"\n")


def _basis(file: BinaryIO, contents: Contents) -> None:
    shells = contents.shells
    lengths = [len(shell.exponents) for shell in shells]
    _integer(file, "Number of contracted shells", len(shells))
    _integer(file, "Number of primitive shells", sum(lengths))
    for letter in "df":
        _integer(file, f"Pure/Cartesian {letter} shells", int(not shells[0].pure))
    _integer(file, "Highest angular momentum", max(shell.l for shell in shells))
    _integer(file, "Largest degree of contraction", max(lengths))
    _integers(file, "Shell types", [-s.l if s.pure and s.l > 1 else s.l for s in shells])
    _integers(file, "Number of primitives per shell", lengths)
    _integers(file, "Shell to atom map", [shell.atom + 1 for shell in shells])
    _reals(file, "Primitive exponents", np.concatenate([s.exponents for s in shells]))
    _reals(file, "Contraction coefficients", np.concatenate([s.coefficients for s in shells]))
    _reals(file, "Coordinates of each shell", contents.coords[[shell.atom for shell in shells]])


def _packed_density(coeff: np.ndarray, occ: np.ndarray) -> np.ndarray:
    used = coeff[:, occ != 0]
    return ((used * occ[occ != 0]) @ used.T)[np.tri(len(coeff), dtype=bool)]


def write(file: BinaryIO, contents: Contents, labels: list[list[str]] | None) -> None:
    # The format has no occupations: readers fill the orbitals in order, with nα ≥ nβ.
    sets, spin = list(contents.sets), contents.spin or 0
    if len(sets) == 2 and spin < 0:
        warnings.warn("fchk needs nα ≥ nβ, so the spins are swapped", GpulocWarning, stacklevel=3)
        sets, labels = sets[::-1], labels and labels[::-1]
    orders = [np.argsort(-each.occ.round(4), kind="stable") for each in sets]
    sets = [each.take(order) for each, order in zip(sets, orders, strict=True)]
    electrons = int(contents.charges.sum()) - (contents.charge or 0)
    alpha = (electrons + abs(spin)) // 2
    counts = [(alpha,), (electrons - alpha,)] if len(sets) == 2 else [(alpha, electrons - alpha)]
    in_order = all(
        is_whole(each.occ)
        and np.array_equal(each.occ.round(), sum(np.arange(len(each.occ)) < n for n in count))
        and round(each.occ.sum()) == sum(count)
        for each, count in zip(sets, counts, strict=True)
    )
    if not in_order:
        message = "other programs won't see these occupations in an fchk file; Molden keeps them"
        warnings.warn(message, GpulocWarning, stacklevel=3)

    method = "UHF" if len(sets) == 2 else "ROHF" if spin else "RHF"
    file.write(f"{contents.title[:72] or 'gpuloc'}\n{'SP':10}{method:60}{'Gen':20}\n".encode())
    _integer(file, "Number of atoms", len(contents.elements))
    _integer(file, "Charge", contents.charge)
    _integer(file, "Multiplicity", abs(spin) + 1)
    _integer(file, "Number of electrons", electrons)
    _integer(file, "Number of alpha electrons", alpha)
    _integer(file, "Number of beta electrons", electrons - alpha)
    _integer(file, "Number of basis functions", len(sets[0].coeff))
    _integer(file, "Number of independent functions", max(len(each.occ) for each in sets))
    # Jmol knows the format by this record.
    _integer(file, "Number of point charges in /Mol/", 0)
    _integer(file, "gpuloc format version", _VERSION)
    for name, mark in (("partial", contents.partial), ("localized", contents.localized)):
        if mark:
            _integer(file, f"gpuloc {name}", 1)
    _integers(file, "Atomic numbers", contents.elements)
    _reals(file, "Nuclear charges", contents.charges)
    _reals(file, "Current cartesian coordinates", contents.coords)
    _basis(file, contents)
    for name, each in zip(_SPINS, sets, strict=False):
        if not in_order:
            _reals(file, f"{name} Orbital Occupations", each.occ)
        _reals(file, f"{name} Orbital Energies", each.energy)
    for name, each in zip(_SPINS, sets, strict=False):
        _reals(file, f"{name} MO coefficients", each.coeff.T)
    densities = [_packed_density(each.coeff, each.occ) for each in sets]
    _reals(file, "Total SCF Density", np.sum(densities, axis=0))
    if len(sets) == 2:
        _reals(file, "Spin SCF Density", densities[0] - densities[1])
    for name, names, order in zip(_SPINS, labels or (), orders, strict=False):
        # Five words of twelve characters make a line. A leading number keeps a label from
        # passing for a record's heading.
        file.write(_heading(f"{name} Orbital Labels", "C", 5 * len(order)))
        for place, index in enumerate(order, 1):
            file.write(f"{f'{place} {names[index]}':{_LABEL}.{_LABEL}}\n".encode())
