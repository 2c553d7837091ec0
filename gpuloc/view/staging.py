"""How one orbital is shown: from where, with which atoms, and how large. Units: Å."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuloc.view.field import Array
from gpuloc.view.model import shrinkage
from gpuloc.view.orient import best_view
from gpuloc.view.subject import Frame, Key
from gpuloc.view.surface import Surface

# A core orbital is magnified, together with the stumps of its atom's bonds.
_COMPACT = 0.6


@dataclass(frozen=True, eq=False)
class Stage:
    """One view that serves an orbital in all frames.

    Attributes:
        rotation: its rows point right, up and toward us.
        centre: the point in the middle of the picture.
        size: (2,) the width and height that hold everything.
        atoms: those to draw.
        shrink: the factor on balls and sticks.
    """

    rotation: Array
    centre: Array
    size: Array
    atoms: NDArray[np.intp]
    shrink: float

    @property
    def magnified(self) -> bool:
        return self.shrink < _COMPACT


def _axis(frame: Frame, key: Key) -> Array | None:
    """The direction of a bond, or that in which a hybrid points."""
    orbital = frame.orbitals[key]
    if not orbital.atoms:
        return None
    is_bond = len(orbital.atoms) > 1 and orbital.shares[1] > 0.1
    tip = frame.basis.coords[orbital.atoms[1]] if is_bond else np.array(orbital.centre)
    offset = tip - frame.basis.coords[orbital.atoms[0]]
    # A p or d orbital's centre lies off its atom only through its tails.
    if not is_bond and (orbital.character.s < 0.1 or np.linalg.norm(offset) < 0.05):
        return None
    return offset / np.linalg.norm(offset)


def stage(
    key: Key,
    frames: Sequence[Frame],
    surfaces: Sequence[Surface],
    rotation: Array | None = None,
    site: Sequence[int] = (),
) -> Stage:
    """The stage of orbital `key`, which has one surface in each frame.

    The atoms `site` are drawn as well as those around the orbital.
    """
    pairs = list(zip(frames, surfaces, strict=True))
    near = [f.model.surroundings(s, f.orbitals[key].atoms) for f, s in pairs]
    atoms = np.unique(np.concatenate([*near, np.array(site, dtype=int)]))
    if rotation is None:
        axis = _axis(frames[0], key) if len(frames) == 1 else None
        some = pairs[:: max(1, len(pairs) // 4)]
        rotation = best_view([(s, f.model.coords[atoms]) for f, s in some], axis)
    shrink = max(shrinkage(surface) for surface in surfaces)

    points = [surface.vertices for surface in surfaces]
    if shrink < _COMPACT:
        margin = 0.8 * max(surface.radius for surface in surfaces)
    else:
        margin = 0.1
        for frame in frames:
            balls = frame.model.coords[atoms, None] + frame.model.radii[atoms, None, None] * [
                *rotation,
                *-rotation,
            ]
            points += [balls.reshape(-1, 3), frame.model.stubs(atoms)]
    seen = np.concatenate(points) @ rotation.T
    middle = (seen.min(axis=0) + seen.max(axis=0)) / 2
    return Stage(rotation, middle @ rotation, np.ptp(seen, axis=0)[:2] + 2 * margin, atoms, shrink)
