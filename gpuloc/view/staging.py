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


def stage(
    key: Key, frames: Sequence[Frame], surfaces: Sequence[Surface], rotation: Array | None = None
) -> Stage:
    """The stage of orbital `key`, which has one surface in each frame."""
    pairs = list(zip(frames, surfaces, strict=True))
    near = [f.model.surroundings(s, f.orbitals[key].atoms) for f, s in pairs]
    atoms = np.unique(np.concatenate(near))
    if rotation is None:
        some = pairs[:: max(1, len(pairs) // 4)]
        rotation = best_view([(s, f.model.coords[atoms]) for f, s in some])
    shrink = max(shrinkage(surface) for surface in surfaces)

    points = [surface.vertices for surface in surfaces]
    if shrink < _COMPACT:
        margin = 1.5 * max(surface.radius for surface in surfaces)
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
