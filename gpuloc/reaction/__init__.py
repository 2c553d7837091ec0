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

    A path on which some orbital jumps is returned with a `GpulocWarning`.

    Args:
        frames: two or more mean fields, `Wavefunction`s or wavefunction files, with the same
            atoms in the same order, basis and occupations. They may be shifted or turned.
        orbitals, occupation: as for `gpuloc.localize_scf`.
        **options: as for `gpuloc.localize`; `start` and `starts` serve the first frame only.
    """
    # Imported here because PySCF and SciPy are slow to load.
    from gpuloc.reaction.tracking import track

    return track(frames, orbitals, occupation, options)
