"""What is to be drawn: the frames and the chosen orbitals of a Result, a State or a path."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import dropwhile
from numbers import Integral
from typing import Any

import numpy as np

from gpuloc.analysis import Analysis, Orbital
from gpuloc.analysis.describe import describe
from gpuloc.atoms import carry
from gpuloc.device import to_host
from gpuloc.errors import GpulocWarning, InputError
from gpuloc.reaction import ReactionPath
from gpuloc.result import Result
from gpuloc.structure.spins import ASSUMED, DOUBT
from gpuloc.view import model
from gpuloc.view.field import Array, Basis
from gpuloc.view.surface import Surface, isosurface
from gpuloc.wavefunction import Site, Wavefunction

# An orbital's spin, and its column in that spin's mo_coeff.
Key = tuple[int, int]

# A complex with more valence orbitals has only those at its metals drawn by default.
_MOST_AWAY_FROM_METALS = 60

# Told apart by colour-blind readers.
CURVE_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444")


class Frame:
    """One geometry, with each spin's (nao, nmo) coefficients and their analysis."""

    def __init__(self, mol: Any, coeffs: Sequence[Array], analysis: Analysis) -> None:
        self.mol, self.coeffs, self.analysis = mol, coeffs, analysis
        self.orbitals = {(o.spin, o.index): o for o in analysis.orbitals}
        self.basis, self.model = Basis(mol), model.build(mol)
        # Entries of `orbitals` beyond the state's own columns: their coefficients, and how to
        # draw one that is no orbital.
        self.added: dict[Key, Array] = {}
        self.others: dict[Key, Callable[[float, int], Surface]] = {}

    def coeff(self, key: Key) -> Array:
        return self.added[key] if key in self.added else self.coeffs[key[0]][:, key[1]]

    def surface(self, key: Key, enclosed: float, resolution: int) -> Surface:
        if key in self.others:
            return self.others[key](enclosed, resolution)
        return isosurface(self.basis, self.coeff(key), enclosed, resolution)

    def spin(self, key: Key) -> str:
        return "αβ"[key[0]] if self.analysis.unrestricted and key not in self.others else ""

    def laid_on(self, other: "Frame") -> "Frame":
        rotation, coords = carry.superpose(self.basis.coords, other.basis.coords)
        mol = carry.moved_to(self.mol, coords)
        return Frame(mol, [carry.turned(mol, c, rotation) for c in self.coeffs], self.analysis)


@dataclass(frozen=True, eq=False)
class Subject:
    """Everything that a page, a sheet or a set of cubes is made from.

    Attributes:
        frames: one, or a path's, each laid on the one before.
        listed: the orbitals that every frame describes.
        chosen: those to draw.
        title: one line of printable text.
        notes: what a reader of the picture should know.
        origin: if gpuloc ran the SCF: what was assumed, its level, and any doubt about it.
        path: the path, if it is one.
        sites: each atom's residue and name, if they are known.
        wavefunction: the state, unless it is a path or a bare `Result`.
    """

    frames: tuple[Frame, ...]
    listed: tuple[Key, ...]
    chosen: tuple[Key, ...]
    title: str
    notes: tuple[str, ...]
    origin: tuple[str, ...]
    path: ReactionPath | None
    sites: tuple[Site, ...] | None
    wavefunction: Wavefunction | None = None

    @property
    def heading(self) -> str:
        """Such as "NPL orbitals"."""
        method = self.frames[0].analysis.method
        return "Orbitals" if method == "given" else f"{method.upper()} orbitals"


def printable(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _describes(analysis: Analysis, mol: Any, coeffs: Sequence[Array]) -> bool:
    """Whether the orbitals lie where the analysis says, tried on some twenty of them."""
    if len(analysis.names) != mol.natm or any(
        o.spin >= len(coeffs) or o.index >= coeffs[o.spin].shape[1] for o in analysis.orbitals
    ):
        return False
    tried = analysis.orbitals[:: max(1, len(analysis.orbitals) // 20)]
    coeff = np.array([coeffs[o.spin][:, o.index] for o in tried]).reshape(-1, mol.nao).T
    own, offsets, centres = mol.copy(), mol.ao_loc_nr(), np.zeros((len(tried), 3))
    own.set_common_origin((0, 0, 0))
    # In strips, because a protein's three whole matrices would take gigabytes.
    for low in range(0, mol.nbas, 100):
        high = min(low + 100, mol.nbas)
        strip = own.intor("int1e_r", shls_slice=(low, high, 0, mol.nbas)) @ coeff
        centres += np.einsum("xmi,mi->ix", strip, coeff[offsets[low] : offsets[high]])
    stated = np.reshape([o.centre for o in tried], (-1, 3))
    return np.allclose(centres, stated, rtol=1e-4, atol=1e-3)


def _wavefunction(localized: Any) -> Wavefunction:
    return localized if isinstance(localized, Wavefunction) else localized.wavefunction


def _frame(localized: Any, analysis: Analysis | None, orbitals: Any = None) -> Frame:
    if not isinstance(localized, Result | Wavefunction) and not hasattr(localized, "blocks"):
        raise InputError(
            "pictures are made of what localize, localize_scf, follow or load returns, "
            f"not {type(localized).__name__}"
        )
    if localized.mol is None:
        raise InputError("these orbitals have no molecule, so they can't be drawn")
    if isinstance(localized, Result):
        sets = [localized.mo_coeff]
    else:
        sets = [coeff for coeff, _, _ in _wavefunction(localized).spins()]
    coeffs = [np.asarray(to_host(coeff), dtype=float) for coeff in sets]
    if analysis is None:
        asked = orbitals if isinstance(orbitals, list) else ()
        analysis = describe(localized, [int(item) for item in asked if isinstance(item, Integral)])
    elif not isinstance(analysis, Analysis) or not _describes(analysis, localized.mol, coeffs):
        raise InputError("`analysis` is not the analysis of these orbitals")
    return Frame(localized.mol, coeffs, analysis)


def _keys(orbitals: Any, frames: Sequence[Frame], listed: Sequence[Key]) -> list[Key]:
    if isinstance(orbitals, str) or not isinstance(orbitals, Iterable):
        raise InputError(
            f"orbitals must be a list of analysis entries or columns, not {orbitals!r}"
        )
    keys = []
    for item in orbitals:
        if isinstance(item, Orbital):
            key = (item.spin, item.index)
            if key not in listed or not any(_same(f.orbitals[key], item) for f in frames):
                raise InputError(f"the orbital {item.label!r} belongs to another analysis")
            keys.append(key)
        elif isinstance(item, Integral) and not isinstance(item, bool):
            found = [key for key in listed if key[1] == item]
            if not found:
                raise InputError(f"column {item} (counted from 0) is not a localized orbital")
            keys += found
        else:
            raise InputError(f"an orbital is an analysis entry or a column, not {item!r}")
    return list(dict.fromkeys(keys))


def _same(a: Orbital, b: Orbital) -> bool:
    """Two analyses of one state may differ by rounding."""
    return np.allclose([*a.centre, a.spread], [*b.centre, b.spread], atol=1e-6)


def build(
    localized: Any,
    analysis: Analysis | None = None,
    orbitals: Any = None,
    title: str | None = None,
    *,
    most: int | None = None,
    stills: int | None = None,
    warn: bool = True,
) -> Subject:
    """The subject, for the arguments of `write_html`.

    The default choice is cut to `most` surfaces, counting at most `stills` frames of a path, but
    never to fewer orbitals than a plot has colours.
    """
    path = localized if isinstance(localized, ReactionPath) else None
    if path and analysis is not None:
        raise InputError("a path has its own analyses; leave `analysis` out")
    states = path.states if path else (localized,)
    if isinstance(orbitals, Iterable) and not isinstance(orbitals, str):
        orbitals = list(orbitals)
    frames = [_frame(states[0], path.analyses[0] if path else analysis, orbitals)]
    if path:
        for state, described in zip(path.states[1:], path.analyses[1:], strict=True):
            frames.append(_frame(state, described).laid_on(frames[-1]))
    listed = [key for key in frames[0].orbitals if all(key in f.orbitals for f in frames)]

    notes = []
    if not getattr(localized, "stable", True):
        notes.append("Not a verified maximum." if localized.converged else "Not converged.")
    if orbitals is not None:
        chosen = _keys(orbitals, frames, listed)
    else:
        default = (path and path.changes) or frames[0].analysis.highlights()
        if most and not path and len(default) > _MOST_AWAY_FROM_METALS:
            default = frames[0].analysis.at_metals() or default
        chosen = [(o.spin, o.index) for o in default if (o.spin, o.index) in listed]
        room = most and max(len(CURVE_COLOURS), most // min(len(frames), stills or len(frames)))
        if room and len(chosen) > room:
            notes.append(f"Only {room} of the {len(chosen)} orbitals worth showing are drawn.")
            chosen = _foremost(chosen, room, frames[0], path)
            if warn:
                warnings.warn(f"{notes[-1]} Choose orbitals to see others.", GpulocWarning, 3)
    if not chosen:
        raise InputError("there are no orbitals to draw")
    wfn = None if isinstance(localized, Result) else _wavefunction(states[0])
    if title is None:
        title = wfn.title if wfn else ""
    return Subject(
        frames=tuple(frames),
        listed=tuple(listed),
        chosen=tuple(chosen),
        title=printable(str(title)),
        notes=tuple(notes),
        origin=_origin(wfn.notes) if wfn and not path else (),
        path=path,
        sites=wfn.sites if wfn else None,
        wavefunction=None if path else wfn,
    )


def _origin(notes: Sequence[str]) -> tuple[str, ...]:
    """The assumed states, the doubts, and the notes from the SCF's on, without the saved file."""
    assumed = [note.split(". ")[0] for note in notes if note.startswith(ASSUMED)]
    assumed += [note for note in notes if note.startswith(DOUBT)]
    scf = list(dropwhile(lambda note: not note.startswith("SCF: "), notes))
    level = [note.split(", energy")[0] for note in scf[:1]]
    return tuple(map(printable, [*assumed, *level, *scf[1:]]))


def _foremost(keys: list[Key], count: int, frame: Frame, path: ReactionPath | None) -> list[Key]:
    """Those that change most, then those on metals, then all but σ bonds; in the given order."""
    change = {(c.spin, c.index): max(c.curve) for c in path.changes} if path else {}
    metals = {metal.atom for metal in frame.analysis.metals}

    def rank(key: Key) -> tuple[float, bool, bool]:
        orbital = frame.orbitals[key]
        return -change.get(key, 0), metals.isdisjoint(orbital.atoms), orbital.kind == "σ"

    kept = set(sorted(keys, key=rank)[:count])
    return [key for key in keys if key in kept]
