"""Which orbitals move between atoms along a path."""

from collections.abc import Sequence

import numpy as np

from gpuloc.analysis import Analysis, sources
from gpuloc.reaction.path import Change
from gpuloc.state import State

# An orbital is reported once its populations have changed by this much. They change by under 0.1
# when a bond only polarizes, and by 0.4 or more when a covalent bond forms.
_CHANGED = 0.15
# A very polar bond is nearly a lone pair already, so this smaller change is enough if the
# orbital's label changes too.
_RELABELLED = 0.08


def _populations(state: State) -> dict[tuple[int, int], np.ndarray]:
    """By (spin, index), each localized orbital's (natm,) populations of the atoms' IAOs."""
    mol, (source, minimal) = state.mol, sources.in_iaos(state)
    return {
        (orbitals.spin, int(index)): np.bincount(minimal.atoms, column**2, minlength=mol.natm)
        for orbitals in source.sets
        for index, column in zip(orbitals.indices, orbitals.amplitudes.T, strict=True)
    }


def find(states: Sequence[State], analyses: Sequence[Analysis]) -> tuple[Change, ...]:
    populations = [_populations(state) for state in states]
    before, after = ({(o.spin, o.index): o.label for o in analyses[k].orbitals} for k in (0, -1))
    changes = []
    for key in set(before).intersection(*populations):
        curve = np.array([np.linalg.norm(q[key] - populations[0][key]) for q in populations])
        if curve.max() >= (_CHANGED if before[key] == after[key] else _RELABELLED):
            half = int(np.argmax(curve >= curve.max() / 2))
            changes.append(Change(*key, before[key], after[key], half, tuple(curve.tolist())))
    return tuple(sorted(changes, key=lambda c: (c.frame, c.spin, c.index)))
