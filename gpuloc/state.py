"""Localization of a whole electronic state: each spin and each occupation on its own."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.device import beside, like, namespace, to_host
from gpuloc.errors import InputError
from gpuloc.meanfield import as_wavefunction
from gpuloc.result import Block, Result
from gpuloc.selection import NEAR_WHOLE, Group, select, with_spins
from gpuloc.subspaces import replaced, rotated_diagonal, take
from gpuloc.wavefunction import Wavefunction


@dataclass(frozen=True, eq=False)
class State:
    """An electronic state with some of its orbitals localized.

    Attributes:
        wavefunction: all orbitals, with the localized ones in the columns that they replace.
            Its `mo_energy` holds the diagonal Fock elements Σ_k U_ki² ε_k, in hartree, and its
            `notes` what was assumed.
        blocks: each set of orbitals that was localized, α before β and fullest first.
        method: the functional's name.
    """

    wavefunction: Wavefunction = field(repr=False)
    blocks: tuple[Block, ...] = field(repr=False)
    method: str

    @property
    def mol(self) -> Any:
        return self.wavefunction.mol

    @property
    def mo_coeff(self) -> Any:
        return self.wavefunction.mo_coeff

    @property
    def mo_occ(self) -> Any:
        return self.wavefunction.mo_occ

    @property
    def mo_energy(self) -> Any:
        return self.wavefunction.mo_energy

    @property
    def alpha(self) -> Any:
        """(nao, n) localized α orbitals; for ROHF, the closed and the open shells."""
        return self._localized(0)

    @property
    def beta(self) -> Any:
        """(nao, n) localized β orbitals; for ROHF, the closed shells."""
        return self._localized(1)

    @property
    def converged(self) -> bool:
        return all(block.result.converged for block in self.blocks)

    @property
    def stable(self) -> bool:
        return all(block.result.stable for block in self.blocks)

    def _localized(self, spin: int) -> Any:
        if self.wavefunction.unrestricted:
            coeff, blocks = self.mo_coeff[spin], [b for b in self.blocks if b.spin == spin]
        else:
            coeff, blocks = self.mo_coeff, list(self.blocks)
            if self.mol.spin and spin == (self.mol.spin > 0):
                blocks = [b for b in blocks if abs(b.occupation - 1) > NEAR_WHOLE]
        return take(coeff, sorted(i for block in blocks for i in block.indices))

    def __repr__(self) -> str:
        sizes = [len(block.indices) for block in self.blocks]
        return (
            f"State(method={self.method!r}, orbitals={sizes}, "
            f"converged={self.converged}, stable={self.stable})"
        )

    def _repr_html_(self) -> str | None:
        from gpuloc import view

        return view.display_hook(self)


def localize_scf(
    mf: Any,
    *,
    orbitals: Any = "occupied",
    occupation: Sequence[float] | None = None,
    **options: Any,
) -> State:
    """Localize a state's orbitals, mixing only those of one spin and one occupation.

    Args:
        mf: a PySCF or GPU4PySCF mean field (RHF, UHF, ROHF or a Kohn-Sham form), or what
            `gpuloc.load` returns. It is not changed, and its arrays' kind is kept.
        orbitals: "occupied", "valence", "valence-virtual", "virtual", or 0-based column
            indices (for an unrestricted state, one list for both spins or a pair of lists).
        occupation: (low, high), to localize the natural orbitals in that window together.
            Without it, fractional occupations within 0.25 of one whole number are grouped,
            with a warning.
        **options: as for `gpuloc.localize`. A `checkpoint` serves the first block; later ones
            use that name with ".2", ".3", … before its suffix.
    """
    from gpuloc.api import localize

    if "occupied" in options:
        raise InputError("localize_scf takes `occupied` from the occupations; leave it out")
    wfn, groups = select(as_wavefunction(mf), orbitals, occupation)
    checkpoint, progress = options.pop("checkpoint", None), options.pop("progress", None)
    results = []
    for number, group in enumerate(groups):
        coeff = wfn.spins()[group.spin][0]
        chosen = take(coeff, group.indices)
        results.append(
            localize(
                wfn.mol,
                chosen,
                occupied=chosen if group.indices == group.occupied else take(coeff, group.occupied),
                checkpoint=block_checkpoint(checkpoint, number),
                progress=_numbered(progress, number, len(groups)),
                **options,
            )
        )
    return assemble(wfn, groups, results)


def assemble(wfn: Wavefunction, groups: Sequence[Group], results: Sequence[Result]) -> State:
    """The State in which each result replaces its group's columns of `wfn`.

    Each `result.rotation` must lead from those very columns to `result.mo_coeff`.
    """
    sets, blocks = wfn.spins(), []
    for group, result in zip(groups, results, strict=True):
        coeff, occ, energy = sets[group.spin]
        columns, rotation = list(group.indices), result.rotation
        n, e = (rotated_diagonal(np.asarray(to_host(a))[columns], rotation) for a in (occ, energy))
        sets[group.spin] = (
            replaced(coeff, columns, result.mo_coeff),
            replaced(occ, columns, like(n, occ)),
            replaced(energy, columns, like(e, energy)),
        )
        blocks.append(Block(group.spin, float(n.mean()), group.indices, result))
    # A spin with nothing to localize must not share memory with the input either.
    for spin in set(range(len(sets))) - {group.spin for group in groups}:
        with beside(sets[spin][0]):
            coeff, occ, energy = (namespace(a).array(a) for a in sets[spin])
        sets[spin] = (coeff, occ, energy)
    return State(with_spins(wfn, sets), tuple(blocks), results[0].method)


def block_checkpoint(path: str | os.PathLike[str] | None, number: int) -> Path | None:
    """The checkpoint of block `number` (from 0): run.npz, run.2.npz, run.3.npz, …"""
    if path is None:
        return None
    path = Path(path)
    return path.with_name(f"{path.stem}.{number + 1}{path.suffix}") if number else path


def _numbered(
    progress: Callable[[str, str], None] | None, number: int, count: int
) -> Callable[[str, str], None] | None:
    if progress is None or count == 1:
        return progress
    return lambda stage, detail: progress(f"block {number + 1}/{count}, {stage}", detail)
