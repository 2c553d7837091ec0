"""Localized orbitals followed along a reaction path."""

from collections.abc import Iterable, Sequence
from typing import Any

from gpuloc.reaction.path import ReactionPath

__all__ = ["ReactionPath", "follow"]


def follow(
    frames: Iterable[Any],
    *,
    orbitals: Any = "valence",
    occupation: Sequence[float] | None = None,
    **options: Any,
) -> ReactionPath:
    """Localize each frame from the orbitals of the one before, so that each keeps its identity.

    The last frame's orbitals keep their coefficients, and are rotated as the molecule was. They
    are projected onto the new frame's orbitals, symmetrically orthonormalized, and localized from
    there to a verified maximum. Their order and signs follow their overlaps with the last frame's.

    An orbital is among the path's `changes` if its `curve` reaches 0.15, or 0.08 when its first and
    last labels differ. It is among the `jumps` if its overlap with its predecessor is below 0.9,
    and a `GpulocWarning` then says so. Mixing among equivalent orbitals, such as a halide's lone
    pairs or a metal's d orbitals, costs almost nothing and is not counted as a jump.

    Args:
        frames: two or more mean fields, `Wavefunction`s or wavefunction files, with the same
            atoms in the same order, and the same basis, charge, spin and occupations. They may be
            translated or rotated against each other.
        orbitals, occupation: as for `gpuloc.localize_scf`.
        **options: as for `gpuloc.localize`; `start` and `starts` serve the first frame only.
            A `checkpoint` becomes one numbered file for each frame and block.

    Raises:
        InputError: a frame differs from the first; the message names the frame and the difference.
    """
    # Imported here because PySCF and SciPy are slow to load.
    from gpuloc.reaction.tracking import track

    return track(frames, orbitals, occupation, options)
