"""Which localized orbitals are a metal's d orbitals, and the shape of each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuloc.analysis import dshell
from gpuloc.analysis.levels import Levels
from gpuloc.analysis.records import Orbital
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.analysis.sources import EMPTY
from gpuloc.atoms.minimal import Reference

_CLAIM = 0.35  # The least weight in a metal's filled levels for a bond to be one of its orbitals.
_HYBRID = 0.6  # The least d weight for a hybrid to have a shape.


def _hidden(
    orbitals: Sequence[Orbital],
    vectors: Sequence[np.ndarray],
    atom: int,
    l: int,
    spins: Sequence[Levels | None],
) -> list[int]:
    """The places of the bonds among one set of `orbitals` that are a metal's d or f orbitals.

    A filled d orbital may mix so much with a ligand that its shares are a bond's. The metal has
    as many orbitals as filled levels, so the missing ones are those most like these levels.
    """
    filled = [
        k
        for k, o in enumerate(orbitals)
        if atom in o.atoms and (o.occupation is None or o.occupation > EMPTY)
    ]
    own = [k for k in filled if orbitals[k].kind in (f"metal {'spdf'[l]}", "hybrid")]
    bonds = [k for k in filled if orbitals[k].kind.split()[0] not in ("metal", "hybrid", "core")]
    known = [levels for levels in spins if levels is not None and atom in levels.shells]
    if not known:
        # With no count to go by, only an antibond that lies mostly in the shell is taken.
        return [
            k
            for k in bonds
            if (o := orbitals[k]).atoms[0] == atom
            and o.kind.endswith("*")
            and o.shares[0] * o.character[l] > 0.55
        ]
    levels = max(known, key=lambda s: s.electrons[s.shells[atom].levels].sum())
    shell = levels.shells[atom]
    full = shell.vectors[:, (levels.electrons[shell.levels] == 1) & (levels.l[shell.levels] == l)]
    weights = {k: float(np.sum((vectors[k][shell.rows] @ full) ** 2)) for k in [*own, *bonds]}
    missing = full.shape[1] - sum(weights[k] > _CLAIM for k in own)
    ranked = sorted(bonds, key=lambda k: -round(weights[k], 6))
    return [k for k in ranked[: max(0, missing)] if weights[k] > _CLAIM]


def named(
    orbitals: Sequence[Orbital],
    vectors: Sequence[np.ndarray],
    spins: Sequence[Levels | None],
    unrestricted: bool,
    minimal: Reference,
    skeleton: Skeleton,
) -> tuple[tuple[Orbital, ...], dict[int, np.ndarray]]:
    """The orbitals with the metals' own ones named, and the axes of each metal with a d shell.

    `vectors` holds each orbital's (m,) amplitudes in the IAOs, and `spins` the α and β levels.
    """
    found, frames = list(orbitals), {}
    for atom in np.flatnonzero(skeleton.is_metal).tolist():
        for l in 2, 3:
            if not len(rows := dshell.rows(minimal, atom, l)):
                continue
            for spin in sorted({o.spin for o in found}):
                places = [k for k, o in enumerate(found) if o.spin == spin and atom in o.atoms]
                part = [found[k] for k in places], [vectors[k] for k in places]
                for k in _hidden(*part, atom, l, [spins[spin]] if unrestricted else spins):
                    label = f"{skeleton.names[atom]} {minimal.n[rows[0]]}{'spdf'[l]}"
                    found[places[k]] = replace(part[0][k], kind=f"metal {'spdf'[l]}", label=label)
        if not len(rows := dshell.rows(minimal, atom)):
            continue
        shaped = [
            k
            for k, o in enumerate(found)
            if (o.kind == "metal d" and o.label.startswith(f"{skeleton.names[atom]} "))
            or (o.kind == "hybrid" and o.atoms[0] == atom and o.character.d >= _HYBRID)
        ]
        amplitudes = np.reshape([vectors[k][rows] for k in shaped], (-1, 5)).T
        frames[atom] = dshell.frame(skeleton, atom, amplitudes / np.linalg.norm(amplitudes, axis=0))
        for k, column in zip(shaped, amplitudes.T, strict=True):
            found[k] = replace(found[k], shape=dshell.shape(column, frames[atom]))
    return tuple(found), frames
