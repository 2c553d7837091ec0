"""The frames of a path, loaded and checked to be one molecule in one basis and one state."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import gto

from gpuloc.device import like, take, to_host
from gpuloc.driver.meanfield import as_wavefunction
from gpuloc.driver.selection import Group, select, with_spins
from gpuloc.errors import InputError
from gpuloc.wavefunction import Wavefunction


@dataclass(frozen=True, eq=False)
class Frame:
    """A wavefunction, and the groups of its columns to localize."""

    wavefunction: Wavefunction
    groups: tuple[Group, ...]


def prepare(frames: Any, orbitals: Any, occupation: Any) -> list[Frame]:
    """The frames, in which each group has the columns that it has in the first."""
    if isinstance(frames, str | bytes | os.PathLike) or not isinstance(frames, Iterable):
        raise InputError(
            "frames must be a list of mean fields, wavefunctions or wavefunction files; "
            "the gpuloc command runs the SCFs of a multi-frame .xyz"
        )
    sources = list(frames)
    if len(sources) < 2:
        raise InputError(f"a path needs at least two frames, not {len(sources)}")
    if len({id(s) for s in sources}) == 1 and hasattr(sources[0], "kernel"):
        raise InputError("every frame is the same mean-field object; use one for each geometry")

    prepared: list[Frame] = []
    for number, source in enumerate(sources, 1):
        name = f"frame {number}"
        if isinstance(source, str | os.PathLike):
            from gpuloc.io import load

            name, source = f"{name} ({source})", load(source)
        try:
            wfn = as_wavefunction(source)
            wfn = without_smearing(wfn) if occupation is None else wfn
            if prepared:
                _check_same_system(prepared[0].wavefunction, wfn)
            wfn, groups = select(wfn, orbitals, occupation)
            frame = Frame(wfn, tuple(groups))
            prepared.append(_in_columns_of(prepared[0], frame) if prepared else frame)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return prepared


def _check_same_system(first: Wavefunction, other: Wavefunction) -> None:
    a, b = first.mol, other.mol
    if a.natm != b.natm:
        raise InputError(f"it has {b.natm} atoms, but frame 1 has {a.natm}")
    for atom in range(a.natm):
        if a.atom_pure_symbol(atom) != b.atom_pure_symbol(atom):
            raise InputError(
                f"atom {atom + 1} is {b.atom_pure_symbol(atom)}, but {a.atom_pure_symbol(atom)} "
                "in frame 1; all frames must list the atoms in one order"
            )
    if not _same_basis(a, b):
        raise InputError(
            f"its basis or ECP is not that of frame 1 ({b.nao} functions against {a.nao})"
        )
    if first.unrestricted != other.unrestricted:
        kinds = ("restricted", "unrestricted")
        raise InputError(
            f"it is {kinds[other.unrestricted]}, but frame 1 is {kinds[first.unrestricted]}"
        )
    if (a.charge, a.spin) != (b.charge, b.spin):
        raise InputError(
            f"it has charge {b.charge} and 2S = {b.spin}, "
            f"but frame 1 has charge {a.charge} and 2S = {a.spin}"
        )


def _same_basis(a: Any, b: Any) -> bool:
    """Whether the two bases agree, to the digits that a file prints."""
    layout = [gto.ATOM_OF, gto.ANG_OF, gto.NPRIM_OF, gto.NCTR_OF]
    return (
        a.nao == b.nao
        and np.array_equal(a.atom_charges(), b.atom_charges())
        and np.array_equal(a._bas[:, layout], b._bas[:, layout])
        and all(
            np.allclose(a.bas_exp(shell), b.bas_exp(shell), rtol=1e-4)
            and np.allclose(a.bas_ctr_coeff(shell), b.bas_ctr_coeff(shell), atol=1e-4)
            for shell in range(a.nbas)
        )
    )


def _in_columns_of(first: Frame, frame: Frame) -> Frame:
    """`frame` with its columns reordered so that one index names one orbital along the path.

    Orbital energies cross along a path, so a semicore or an open shell can change its column.
    """
    expected, found = ([(g.spin, len(g.indices)) for g in f.groups] for f in (first, frame))
    if expected != found:
        raise InputError(
            f"its sets of orbitals to localize have sizes {[n for _, n in found]}, but those of "
            f"frame 1 have {[n for _, n in expected]}; the occupations must agree"
        )
    sets, groups = frame.wavefunction.spins(), []
    for spin, arrays in enumerate(sets):
        pairs = [(a, b) for a, b in zip(first.groups, frame.groups, strict=True) if a.spin == spin]
        places = [i for a, _ in pairs for i in a.indices]
        chosen = [i for _, b in pairs for i in b.indices]
        columns = np.arange(arrays[0].shape[1])
        if places and max(places) >= len(columns):
            raise InputError(f"it has only {len(columns)} orbitals, fewer than frame 1 localizes")
        order = columns.copy()
        order[places] = chosen
        order[np.setdiff1d(columns, places)] = np.setdiff1d(columns, chosen)
        if places != chosen:
            coeff, occ, energy = arrays
            sets[spin] = (
                take(coeff, order),
                take(occ[None], order)[0],
                take(energy[None], order)[0],
            )
        for a, b in pairs:
            occupied = np.flatnonzero(np.isin(order, b.occupied))
            groups.append(Group(spin, a.indices, tuple(occupied.tolist())))
    return Frame(with_spins(frame.wavefunction, sets), tuple(groups))


def without_smearing(wfn: Wavefunction) -> Wavefunction:
    """The lowest determinant in place of smeared occupations, which vary along a path.

    Occupations count as smeared if they fall with rising energy, and are not the determinant's.
    """
    if wfn.partial or wfn.active or any(wfn.noncanonical):
        return wfn
    counts = [(n,) for n in wfn.mol.nelec] if wfn.unrestricted else [wfn.mol.nelec]
    sets, moved = [], 0.0
    for (coeff, occ, energy), own in zip(wfn.spins(), counts, strict=True):
        n, e = np.asarray(to_host(occ), float), np.asarray(to_host(energy), float)
        order = np.lexsort((-n, e))
        if not np.isfinite(e).all() or (np.diff(n[order]) > 1e-6).any():
            return wfn
        whole = np.sum([order.argsort() < count for count in own], axis=0, dtype=float)
        moved += abs(whole - n).sum() / 2
        sets.append((coeff, like(whole, occ), energy))
    if moved < 1e-3:
        return wfn
    note = f"smeared occupations were made whole, which moves {moved:.2g} of an electron"
    return replace(with_spins(wfn, sets), notes=(*wfn.notes, note))
