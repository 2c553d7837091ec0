"""One line for each metal site of an entry: its donors, and the state that would be assumed."""

from gpuloc.errors import InputError
from gpuloc.io.entry import Entry
from gpuloc.structure import model, protonation, sites
from gpuloc.structure.oxidation import assume
from gpuloc.structure.request import Request
from gpuloc.structure.spins import described


def site_lines(entry: Entry, request: Request) -> list[str]:
    """The default site is marked with a star."""
    top = model.in_its_crystal(model.tidied(entry, request), keep_hydrogens=False)[0]
    every = [site for site in sites.find(top) if not top.atoms.mate[list(site.metals)].all()]
    if not every:
        raise InputError("has no metal, so there is no site to list")
    default, lines = sites.choose(top, every, None)[0], []
    for site in every:
        protonation.redraw(top, {a for donor in site.donors for a in top.siblings(donor)})
        assumed = assume(top, [site], entry.title, Request())
        others = len(assumed.doubts) + len(assumed.unlisted)
        lines.append(
            f"{'*' if site is default else ' '} {sites.describe(top, site)}: "
            f"{described(assumed.ions, top.element)}{', in doubt' * bool(others)}"
        )
    return lines
