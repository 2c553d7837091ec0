"""Pictures of orbitals: an HTML page, a PNG sheet and cube files.

The functions import their modules when called, because PySCF and the drawing libraries are slow
to load, and the latter optional.
"""

import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

from gpuloc.analysis import Analysis, Orbital
from gpuloc.comparison import Comparison, SpinStates
from gpuloc.errors import InputError
from gpuloc.extras import require
from gpuloc.result import Displayable

__all__ = [
    "check_available",
    "check_share",
    "display_hook",
    "notebook_html",
    "write_cubes",
    "write_html",
    "write_png",
]


def check_available() -> None:
    """Raise `MissingExtraError` unless pages and sheets can be drawn; cubes need no extra."""
    for module in ("matplotlib", "plotly", "skimage"):
        require(module, "view", "Drawing orbitals")


def check_share(enclosed: Any) -> None:
    """Raise `InputError` unless a surface can enclose this share of the density."""
    # Beyond these limits the surface depends on a handful of quadrature points.
    if not isinstance(enclosed, Real) or not 0.05 <= float(enclosed) <= 0.995:
        raise InputError(
            f"enclosed is a share of the density from 0.05 to 0.995, such as 0.8; got {enclosed!r}"
        )


def write_html(
    path: str | os.PathLike[str],
    localized: Any,
    *,
    analysis: Analysis | None = None,
    orbitals: Iterable[Orbital | int] | None = None,
    enclosed: float = 0.8,
    title: str | None = None,
    protein: str | os.PathLike[str] | None = None,
) -> None:
    """Write one offline page: the metal sites and a table of the orbitals, beside a 3D view.

    Args:
        path: the file; it appears whole or not at all.
        localized: a `State`, a `Result`, a loaded `Wavefunction`, whose orbitals are drawn as they
            are, or a `ReactionPath`, whose page has a slider. A `Comparison` and `SpinStates`
            have pages of their own.
        analysis: its analysis, if that is at hand.
        orbitals: those to draw, as entries of `analysis.orbitals` or as columns of `mo_coeff`
            from 0 (of both spins). By default the highlights, or those that change on a path.
        enclosed: the share of an orbital's density within its surface.
        title: plain text; by default that of the wavefunction's file.
        protein: the PDB or mmCIF file that the molecule was cut from, whose backbone is then drawn
            around it. A molecule that is a protein with residue names needs none.
    """
    check_available()
    check_share(enclosed)
    from gpuloc.io.output import atomic_path
    from gpuloc.view import open_shells, page, reports, subject

    with atomic_path(path) as temporary:
        if isinstance(localized, Comparison | SpinStates):
            if (analysis, orbitals, protein) != (None, None, None):
                raise InputError(
                    "this page chooses its own contents; give only `title` or `enclosed`"
                )
            if isinstance(localized, Comparison):
                text = reports.comparison_page(localized, enclosed, title)
            else:
                text = reports.spins_page(localized, title)
        else:
            chosen = subject.build(localized, analysis, orbitals, title, most=page.MOST)
            chosen = open_shells.with_open_shells(chosen) if orbitals is None else chosen
            text = page.html(chosen, enclosed, protein)
        temporary.write_text(text, encoding="utf-8", errors="replace")


def notebook_html(localized: Any) -> str:
    """The page in a frame of its own, so that it and the notebook can't disturb each other."""
    check_available()
    from gpuloc.view import page, subject

    chosen = subject.build(localized, most=page.MOST_IN_NOTEBOOK, warn=False)
    return page.framed(page.html(chosen, 0.8))


def display_hook(localized: Any) -> str | None:
    """`notebook_html`, or None without the `view` extra, so that Jupyter shows plain text."""
    try:
        check_available()
    except ImportError:
        return None
    return notebook_html(localized)


def write_png(
    path: str | os.PathLike[str],
    localized: Any,
    *,
    analysis: Analysis | None = None,
    orbitals: Iterable[Orbital | int] | None = None,
    enclosed: float = 0.8,
    title: str | None = None,
) -> None:
    """Write a labelled sheet of orbitals at 300 dpi; the arguments are as for `write_html`.

    A `ReactionPath` gives a row of frames for each orbital, over a plot of the changes. The
    sheet has a title only if one is given.
    """
    check_available()
    check_share(enclosed)
    from gpuloc.io.output import atomic_path
    from gpuloc.view import sheet, subject

    with atomic_path(path) as temporary:
        chosen = subject.build(
            localized, analysis, orbitals, title or "", most=sheet.MOST, stills=sheet.STILLS
        )
        sheet.save(temporary, chosen, enclosed)


def write_cubes(
    directory: str | os.PathLike[str],
    localized: Any,
    *,
    analysis: Analysis | None = None,
    orbitals: Iterable[Orbital | int] | None = None,
    enclosed: float = 0.8,
    spin_density: bool = False,
) -> list[Path]:
    """Write a Gaussian cube file of each chosen orbital, and list the files.

    The arguments are those of `write_html`; `directory` is made if it is missing. A file's second
    line gives the isovalue that encloses the share `enclosed`. With `spin_density`, an open shell
    also gets spin_density.cube.
    """
    check_share(enclosed)
    from gpuloc.view import cube, subject

    chosen = subject.build(localized, analysis, orbitals)
    return cube.write_all(directory, chosen, enclosed, spin_density)


Displayable._render = staticmethod(display_hook)
