"""An electronic state with some of its orbitals localized."""

from dataclasses import dataclass, field
from typing import Any

from gpuloc.device import take
from gpuloc.result import Block, Displayable
from gpuloc.wavefunction import NEAR_WHOLE, Wavefunction


@dataclass(frozen=True, eq=False)
class State(Displayable):
    """An electronic state with some of its orbitals localized.

    Attributes:
        wavefunction: all orbitals, with the localized ones in the columns that they replace.
            Its `mo_energy` holds the diagonal Fock elements Σ_k U_ki² ε_k, in hartree (NaN
            where the input's orbitals were not canonical), and its `notes` what was assumed.
        blocks: each set of orbitals that was localized, α before β and fullest first.
        method: the functional's name.
        natural_occupations: for each block, the occupations n of its orbitals before its
            rotation U mixed them. Its density matrix is Uᵀ diag(n) U, and `mo_occ` the diagonal.
    """

    wavefunction: Wavefunction = field(repr=False)
    blocks: tuple[Block, ...] = field(repr=False)
    method: str
    natural_occupations: tuple[tuple[float, ...], ...] = field(default=(), repr=False)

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
