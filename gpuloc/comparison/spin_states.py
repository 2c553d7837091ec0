"""The spin states of one metal, or the arrangements of a cluster's spins and their couplings."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from gpuloc.analysis import analyze, table
from gpuloc.analysis.summary import aligned, number
from gpuloc.comparison import heisenberg
from gpuloc.errors import GpulocError, GpulocWarning, InputError
from gpuloc.wavefunction import Wavefunction

VERSION = 1
KILOJOULES = 2625.4996  # per mole, in a hartree
MOST_CENTRES = 8
CAVEAT = "The order of the states depends on the functional, and all have the one given geometry."
# A centre with less spin than this has lost it.
_LEAST_SPIN = 0.2


@dataclass(frozen=True, eq=False)
class SpinState:
    """One SCF solution.

    Attributes:
        spin: 2M_S.
        energy: in hartree.
        s_squared: ⟨S²⟩.
        spins: each centre's α less β electrons, in the IAOs.
        flipped: the atoms whose spin was reversed in the high-spin state, from 0.
        options: those with which the command analyses this state, from its saved SCF.
        fell_into: what the SCF ended in, if that is not the state that it began in.
        wavefunction: what `localize_scf` and `compare` take.
    """

    spin: int
    energy: float
    s_squared: float
    spins: tuple[float, ...]
    flipped: tuple[int, ...]
    options: str
    fell_into: str | None
    wavefunction: Wavefunction = field(repr=False)


class Coupling(NamedTuple):
    """Two atoms, from 0, and their J in cm⁻¹ for H = −2 J S_A·S_B. A negative J opposes them."""

    atoms: tuple[int, int]
    j: float


@dataclass(frozen=True, eq=False)
class SpinStates:
    """The spin states of one geometry.

    Attributes:
        states: by rising energy.
        couplings: those of a cluster.
        residual: the root-mean-square error of their fit in cm⁻¹, for more than two centres.
        centres, names: the atoms that carry the spins, from 0, and their names.
        notes: the level of theory, its limits, and any state that could not be computed.
        complete: whether every state was computed.
    """

    states: tuple[SpinState, ...]
    couplings: tuple[Coupling, ...]
    residual: float | None
    centres: tuple[int, ...]
    names: tuple[str, ...]
    notes: tuple[str, ...]
    complete: bool = True

    def _tables(self) -> list[list[list[str]]]:
        rows = [["2M_S", "energy", "kJ/mol", "⟨S²⟩", "pure", *self.names, "options", "remark"]]
        for x in self.states:
            above = number(KILOJOULES * (x.energy - self.states[0].energy), 1)
            pure = number(x.spin / 2 * (x.spin / 2 + 1))
            spins = [number(spin, sign="+") for spin in x.spins]
            remark = f"fell into {x.fell_into}" if x.fell_into else ""
            rows.append(
                [
                    str(x.spin),
                    number(x.energy, 6),
                    above,
                    number(x.s_squared),
                    pure,
                    *spins,
                    x.options,
                    remark,
                ]
            )
        name = dict(zip(self.centres, self.names, strict=True))
        pairs = [[f"{name[a]}–{name[b]}", number(j, 1, "+")] for (a, b), j in self.couplings]
        if self.residual is not None:
            pairs.append(["residual of the fit", number(self.residual, 1)])
        return [rows, [["H = −2 Σ J S·S", "J cm⁻¹"], *pairs]][: 1 + bool(pairs)]

    def table(self) -> str:
        """Text for a terminal."""
        return table.joined([*([*map(str.rstrip, aligned(t))] for t in self._tables()), self.notes])

    def to_dict(self) -> dict[str, Any]:
        """Plain data that `json.dumps` takes. Its `format` is "gpuloc-spins", of version 1."""
        plain = ("spin", "energy", "s_squared", "options", "fell_into")
        return {
            "format": "gpuloc-spins",
            "version": VERSION,
            "units": {"energy": "hartree", "j": "cm^-1", "residual": "cm^-1"},
            "centres": list(self.centres),
            "names": list(self.names),
            "states": [
                {key: getattr(x, key) for key in plain}
                | {"spins": list(x.spins), "flipped": list(x.flipped)}
                for x in self.states
            ],
            "couplings": [{"atoms": list(x.atoms), "j": x.j} for x in self.couplings],
            "residual": self.residual,
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        return self.table()


def _centres(structure: Any, given: Sequence[int] | None) -> tuple[int, ...]:
    from gpuloc.structure.spins import most_unpaired

    if given is not None:
        if (
            not given
            or len({*given}) < len(given)
            or not {*given} <= {*range(len(structure.symbols))}
        ):
            raise InputError("the spin centres must be different atoms of the molecule")
        return tuple(sorted(given))
    if structure.ions:
        found = [
            i.atom
            for i in structure.ions
            if most_unpaired(structure.symbols[i.atom], i.oxidation_state)
        ]
        # A low-spin d⁶ ion in a cluster, as in a hydrogenase, has no spin to couple.
        found = [i.atom for i in structure.ions if i.unpaired] or found
    else:
        found = [a for a, symbol in enumerate(structure.symbols) if most_unpaired(symbol, 2) > 0]
    if not found:
        raise InputError("there is no metal with an open d or f shell; --centres names other atoms")
    return tuple(found)


def _plan(
    structure: Any, centres: tuple[int, ...], charge: int | None, spin: int | None
) -> list[tuple[int, tuple[int, ...]]]:
    """The 2S to start from and the atoms to flip, for each SCF."""
    from gpuloc.structure import spins

    odd = (int(structure.numbers.sum()) - (structure.charge or 0 if charge is None else charge)) % 2
    model = structure
    if structure.ions:
        model = spins.adjusted(structure, charge, None, parallel=True)
    if len(centres) == 1:
        symbol = structure.symbols[centres[0]]
        known = [ion.oxidation_state for ion in model.ions if ion.atom == centres[0]]
        most = max(
            2 * (not known), *(spins.most_unpaired(symbol, n) for n in known or (1, 2, 3, 4))
        )
        # A radical ligand makes the count odd, and its spin may add to the metal's.
        most = max(most + (most - odd) % 2 * bool(known), spin or 0, model.spin or 0)
        return [(own, ()) for own in range(odd, most + 1, 2)]
    if len(centres) > MOST_CENTRES:
        raise InputError(
            f"{len(centres)} centres have {2 ** (len(centres) - 1)} arrangements, and the limit is "
            f"{MOST_CENTRES} centres; --centres chooses some"
        )
    if spin is None:
        metals = any(spins.most_unpaired(structure.symbols[atom], 2) > 0 for atom in centres)
        spin = model.spin if metals or (model.spin or 0) >= len(centres) else len(centres)
    if spin is None or spin < len(centres):
        raise InputError(
            "a cluster's states start from its high-spin one; give that 2S with --spin"
        )
    # Reversing all spins gives the same state, so the first centre is never flipped.
    return [
        (spin, some) for size in range(len(centres)) for some in combinations(centres[1:], size)
    ]


def _signs(spins: Sequence[float]) -> tuple[int, ...]:
    """Each centre's direction, with the first that has any taken as up."""
    signs = np.sign(spins).astype(int) * (np.abs(spins) > _LEAST_SPIN)
    return tuple((signs * next((sign for sign in signs if sign), 1)).tolist())


def _departure(state: SpinState, centres: tuple[int, ...]) -> str | None:
    if len(centres) == 1:
        # Covalency takes up to a quarter of a metal's spin, and half of a lone electron's.
        astray = abs(state.spins[0] - state.spin) > max(0.8, 0.35 * state.spin)
        return "a state with spin on the ligands" if astray else None
    found = _signs(state.spins)
    if found == tuple(-1 if atom in state.flipped else 1 for atom in centres):
        return None
    return (
        "the arrangement " + "".join("0↑↓"[sign] for sign in found)
        if any(found)
        else "a closed shell"
    )


def _couplings(
    states: list[SpinState], centres: tuple[int, ...]
) -> tuple[tuple[Coupling, ...], float | None]:
    """From the states in the order of the plan, whose first is the high-spin one."""
    if len(centres) < 2 or len(states) < 2 or states[0].flipped or states[0].fell_into:
        return (), None
    if len(centres) == 2:
        values = np.array([(x.energy, x.s_squared) for x in states])
        return (Coupling((centres[0], centres[1]), heisenberg.yamaguchi(*values.T)),), None
    sound = [x for x in states if not x.fell_into]
    # A centre's own spin includes what it has lent to its ligands, in whole electrons or, for a
    # delocalized pair, in halves.
    high = np.array(states[0].spins)
    sizes = np.rint(2 * high * states[0].spin / high.sum()) / 4
    energies, signs = (
        np.array([x.energy for x in sound]),
        np.array([_signs(x.spins) for x in sound]),
    )
    if (fit := heisenberg.fitted(energies, signs * sizes)) is None:
        return (), None
    return tuple(map(Coupling, combinations(centres, 2), fit[0])), fit[1]


def spin_states(
    source: Any,
    *,
    centres: Sequence[int] | None = None,
    charge: int | None = None,
    spin: int | None = None,
    progress: Callable[[str, str], None] | None = None,
    **level: Any,
) -> SpinStates:
    """Compute a metal's plausible spin states, or a cluster's arrangements and couplings, by DFT.

    Each SCF is saved, so a second call goes on where the first stopped.

    Args:
        source: what `prepare` returns, or the path of an xyz, PDB or mmCIF file.
        centres: the atoms that carry the spins, from 0. By default, the open-shell metals.
        charge: the total charge, if it isn't the source's own.
        spin: 2S of a cluster's high-spin state, if the source doesn't give it.
        progress: is called with a stage and a line of detail. The stage "plan" comes first, and
            says how many SCFs there are.
        **level: `xc`, `basis`, `dielectric`, `device`, `max_memory` and `allow_long`, as the
            command's options.
    """
    from gpuloc.io.structure import Structure
    from gpuloc.scf.driver import solve

    structure = structure_in(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(structure, Structure):
        raise InputError(f"spin_states takes a structure or its path, not {type(source).__name__}")
    own = _centres(structure, centres)
    plan, report = _plan(structure, own, charge, spin), progress or (lambda stage, detail: None)
    report("plan", f"{len(plan)} SCF{'s' * (len(plan) > 1)}, each of which is saved")
    states, failures = [], []
    names: tuple[str, ...] = ()
    for count, (start, flipped) in enumerate(plan, 1):
        options = (
            f"--spin {start}"
            + f" --flip-spin {','.join(str(a + 1) for a in flipped)}" * bool(flipped)
        )

        def told(stage: str, detail: str, place: str = f"state {count}/{len(plan)}, ") -> None:
            report(place + stage, detail)

        try:
            with warnings.catch_warnings():
                # The table says which states fell into others.
                warnings.filterwarnings("ignore", "the SCF (fell back|did not end)", GpulocWarning)
                wfn, energy = solve(
                    structure, charge=charge, spin=start, flip_spin=flipped, progress=told, **level
                )
        except GpulocError as error:
            if isinstance(error, InputError) and not flipped:
                raise
            failures.append(f"The state of {options} is missing: {error}")
            continue
        found = analyze(wfn)
        spins, names = (
            tuple(found.atoms[a].spin or 0.0 for a in own),
            tuple(found.names[a] for a in own),
        )
        state = SpinState(
            wfn.mol.spin, energy, found.s_squared or 0.0, spins, flipped, options, None, wfn
        )
        states.append(replace(state, fell_into=_departure(state, own)))
    if not states:
        raise GpulocError(failures[0])
    couplings, residual = _couplings(states, own)
    if len(own) > 1 and not couplings:
        failures.append("Too few arrangements held their spins to give the couplings.")
    for failure in failures:
        warnings.warn(failure, GpulocWarning, stacklevel=2)
    level_note = next(n for n in states[0].wavefunction.notes if n.startswith("SCF: ")).split(
        ", spin"
    )[0]
    ordered = tuple(sorted(states, key=lambda state: round(state.energy, 7)))
    return SpinStates(
        ordered, couplings, residual, own, names, (level_note, CAVEAT, *failures), not failures
    )


def structure_in(path: str | os.PathLike[str]) -> Any:
    """The one structure of an xyz file, or the default model of an entry."""
    from gpuloc.io import sniff
    from gpuloc.io.structure import read_structures
    from gpuloc.structure import prepare

    if (kind := sniff(path)) in ("pdb", "mmcif"):
        return prepare(path)
    if kind != "xyz":
        raise InputError(f"{path}: holds one state's orbitals; give an xyz, PDB or mmCIF file")
    if len(frames := read_structures(path)) > 1:
        raise InputError(f"{path}: has {len(frames)} frames, and spin states are those of one")
    return frames[0]
