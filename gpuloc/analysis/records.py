"""The records that the analysis is made of."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpuloc.wavefunction import Wavefunction

KINDS = (
    "core",
    "lone pair",
    "unpaired",
    "σ",
    "π",
    "δ",
    "bent bond",
    "multicentre",
    "metal s",
    "metal p",
    "metal d",
    "metal f",
    "hybrid",
    "vacant",
    "σ*",
    "π*",
    "δ*",
    "bent bond*",
    "outer",
)

# The real d functions, in PySCF's order.
SHAPES = ("xy", "yz", "z2", "xz", "x2-y2")

# An α and a β orbital that overlap less than this are a magnetic pair, and not one closed shell.
MAGNETIC = 0.95


class Character(NamedTuple):
    """Weights by angular momentum, which sum to 1."""

    s: float
    p: float
    d: float
    f: float


class Axial(NamedTuple):
    """Weights by |m| about a bond's axis (0, 1, and 2 or more), which sum to 1."""

    sigma: float
    pi: float
    delta: float


@dataclass(frozen=True)
class Orbital:
    """One localized orbital, described by its weights in the intrinsic atomic orbitals.

    Attributes:
        spin: 0 for α or a restricted set, 1 for β.
        index: its column in that spin's `mo_coeff`, from 0.
        occupation: its electrons, or None where a `Result` doesn't tell.
        kind: one of `KINDS`.
        label: such as "C2–O3 π" or "Fe1 3d"; atoms are numbered from 1 here.
        atoms: the leading atoms, from 0, largest share first.
        shares: the part of the orbital on each of those atoms.
        character: the s, p, d and f weights of its part on the first atom.
        hybrids: the same for each of `atoms`.
        axial: its σ, π and δ weights about the axis of the first two atoms, if it has two.
        energy: the diagonal Fock element in hartree, or None where the source has none.
        centre: <r>, in bohr.
        spread: <r²> − <r>², in bohr².
        shape: for a metal's d orbital, "xy", "xz", "yz", "z2" or "x2-y2" in the axes of
            `Metal.axes`, or such as "mixed xz+yz" if none has 70% of it; otherwise None.
    """

    spin: int
    index: int
    occupation: float | None
    kind: str
    label: str
    atoms: tuple[int, ...]
    shares: tuple[float, ...]
    character: Character
    hybrids: tuple[Character, ...]
    axial: Axial | None
    energy: float | None
    centre: tuple[float, float, float]
    spread: float
    shape: str | None = None


@dataclass(frozen=True)
class Metal:
    """A metal atom and the electrons that count as its own.

    A count is fractional where metals share an electron evenly, and None where the orbitals
    given don't determine it.

    Attributes:
        atom: its index, from 0.
        name: as in the orbitals' labels.
        element: its symbol.
        ligands: the atoms within bonding distance, from 0.
        d_count: its valence d electrons, (α, β).
        f_count: its valence f electrons, (α, β).
        oxidation_state: the neutral atom's valence electrons less its own.
        margin: the gap in occupation, from 0 to 1, to the nearest other assignment.
        warning: why the assignment is close or missing, or None.
        geometry: the donors' polyhedron, such as "distorted tetrahedral", or an empty string.
        axes: the unit vectors x, y and z that its ligands define, if it has a d shell.
        d_occupations: the α and the β electrons in its d functions xy, yz, z2, xz and x2-y2,
            donation included.
        shares_with: the metals with which it shares an electron evenly.
        unpaired: its own α electrons less its β ones, in all its shells.
    """

    atom: int
    name: str
    element: str
    ligands: tuple[int, ...]
    d_count: tuple[float | None, float | None]
    f_count: tuple[float | None, float | None]
    oxidation_state: float | None
    margin: float | None
    warning: str | None
    geometry: str = ""
    axes: tuple[tuple[float, ...], ...] | None = None
    d_occupations: tuple[tuple[float, ...], ...] | None = None
    shares_with: tuple[int, ...] = ()
    unpaired: float | None = None


@dataclass(frozen=True)
class Atom:
    """An atom's populations in the IAOs; they are None unless all occupied orbitals are known.

    Attributes:
        index: from 0.
        name: as in the orbitals' labels.
        element: its symbol.
        charge: its nuclear charge less its electrons.
        spin: its α electrons less its β ones.
    """

    index: int
    name: str
    element: str
    charge: float | None
    spin: float | None


@dataclass(frozen=True)
class Residue:
    """A residue's name, its atoms from 0, and the sums of their charges and of their spins."""

    name: str
    atoms: tuple[int, ...]
    charge: float | None
    spin: float | None


@dataclass(frozen=True)
class Bond:
    """Two atoms with a bond order of 0.1 or more, or a metal and its donor.

    Attributes:
        atoms: from 0, ascending.
        order: Wiberg's index in the IAOs.
        sigma: the part of it with |m| = 0 about the bond.
        pi: the part with |m| = 1.
        delta: the rest, which only d and f shells have.
        length: in bohr.
    """

    atoms: tuple[int, int]
    order: float
    sigma: float
    pi: float
    delta: float
    length: float


class Donation(NamedTuple):
    """The electrons that a ligand gives one metal through σ and through π, and gets back."""

    metal: int
    sigma: float
    pi: float
    back: float


class Reading(NamedTuple):
    """One way to divide the electrons between a metal and a non-innocent ligand."""

    oxidation_state: float
    ligand_charge: float


@dataclass(frozen=True)
class Ligand:
    """A molecule bound to a metal, or a protein's side chain up to its first saturated carbon.

    The numbers are None unless all occupied orbitals are known.

    Attributes:
        name: its residue, such as "Cys6", or its formula and first donor, such as "CO (C2)".
        atoms: from 0.
        donors: those of them that are bonded to a metal.
        metals: the atoms that it binds.
        charge: the sum of its atoms' charges.
        spin: the sum of their spins.
        formal_charge: its charge in the count that gives the metals' oxidation states. It is
            fractional where equal ligands share an electron.
        unpaired: its α electrons less its β ones in that count.
        sigma_donation: the electrons that it gives to its metals' empty orbitals through σ.
        pi_donation: the same through π, with the little that goes through δ.
        back_donation: the electrons that it takes from their filled orbitals.
        donations: these three for each of its metals.
        readings: for NO, O₂ or a radical, the count as found and then its nearest rival, for its
            first metal; otherwise empty.
        radical: whether it has a partly filled level in that count. Two radicals can be coupled to
            a closed shell, and then neither has `unpaired` electrons.
    """

    name: str
    atoms: tuple[int, ...]
    donors: tuple[int, ...]
    metals: tuple[int, ...]
    charge: float | None
    spin: float | None
    formal_charge: float | None = None
    unpaired: int | None = None
    sigma_donation: float | None = None
    pi_donation: float | None = None
    back_donation: float | None = None
    donations: tuple[Donation, ...] = ()
    readings: tuple[Reading, ...] = ()
    radical: bool = False


@dataclass(frozen=True)
class MagneticPair:
    """An α and a β corresponding orbital of a broken-symmetry state, which overlap under 0.95.

    Attributes:
        overlap: from 0, for uncoupled electrons, toward 1, for a covalent bond.
        alpha_atoms: the α orbital's leading atom and any other with 15% of it, from 0.
        alpha_shares: its parts on those.
        beta_atoms: the same for the β orbital.
        beta_shares: its parts on those.
    """

    overlap: float
    alpha_atoms: tuple[int, ...]
    alpha_shares: tuple[float, ...]
    beta_atoms: tuple[int, ...]
    beta_shares: tuple[float, ...]


@dataclass(frozen=True)
class Findings:
    """All records of one state, from which its text and its files are made.

    `Analysis` describes these fields, and adds the methods that users call.
    """

    orbitals: tuple[Orbital, ...] = field(repr=False)
    metals: tuple[Metal, ...]
    names: tuple[str, ...] = field(repr=False)
    method: str
    unrestricted: bool
    notes: tuple[str, ...]
    atoms: tuple[Atom, ...] = field(default=(), repr=False)
    bonds: tuple[Bond, ...] = field(default=(), repr=False)
    ligands: tuple[Ligand, ...] = field(default=(), repr=False)
    residues: tuple[Residue, ...] = field(default=(), repr=False)
    magnetic_pairs: tuple[MagneticPair, ...] = field(default=(), repr=False)
    s_squared: float | None = field(default=None, repr=False)
    ideal_s_squared: float | None = field(default=None, repr=False)


class ActiveSpace(tuple[int, int, Any]):
    """The tuple `(ncas, nelecas, mo_coeff)`, which also knows its orbitals' names.

    Attributes:
        ncas: the number of active orbitals.
        nelecas: the number of active electrons.
        mo_coeff: (nao, nmo) the core, the active and the virtual orbitals, in that order.
        ncore: the number of core orbitals, which is the column of the first active one.
        labels: each active orbital's name, such as "Fe1 3d z2 bonding partner".
        wavefunction: the same orbitals with their molecule and starting occupations.
    """

    labels: tuple[str, ...]
    wavefunction: Wavefunction

    def __new__(cls, nelecas: int, labels: Sequence[str], wfn: Wavefunction) -> "ActiveSpace":
        self = super().__new__(cls, (len(labels), int(nelecas), wfn.mo_coeff))
        self.labels, self.wavefunction = tuple(labels), wfn
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.nelecas, self.labels, self.wavefunction

    @property
    def ncas(self) -> int:
        return self[0]

    @property
    def nelecas(self) -> int:
        return self[1]

    @property
    def mo_coeff(self) -> Any:
        return self[2]

    @property
    def ncore(self) -> int:
        return int(self.wavefunction.mol.nelectron - self.nelecas) // 2

    def __repr__(self) -> str:
        occ = self.wavefunction.mo_occ
        rows = enumerate(self.labels, self.ncore)
        return "\n".join(
            [
                f"active space: {self.nelecas} electrons in {self.ncas} orbitals",
                *(f"{index + 1:5d}  {occ[index]:.2f}  {label}" for index, label in rows),
            ]
        )
