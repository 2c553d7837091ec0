"""Localized orbitals as a Molden or fchk file, with a title that says what they are."""

import re
from collections.abc import Mapping
from dataclasses import replace

from gpuloc.io.text import PathLike
from gpuloc.io.writing import write
from gpuloc.wavefunction import Wavefunction

# Readers look for these words in the title. The energies of such a file are diagonal Fock
# elements, from which those of rotated orbitals don't follow.
MARK = "localized by gpuloc"
_HEAD = re.compile(rf"^(\w+) orbitals {MARK}(: )?")


def saved_method(wfn: Wavefunction) -> str | None:
    """The method that `write_localized` put into this wavefunction's title, if it did."""
    match = _HEAD.match(wfn.title)
    return match[1].lower() if match else None


def write_localized(
    path: PathLike, wfn: Wavefunction, method: str, labels: Mapping[tuple[int, int], str]
) -> None:
    """Write all orbitals of `wfn`; `labels` names some of them by (spin, column)."""
    names = [
        [labels.get((spin, index), "") for index in range(len(occ))]
        for spin, (_, occ, _) in enumerate(wfn.spins())
    ]
    # The mark comes first, as fchk keeps only 72 characters.
    own = _HEAD.sub("", wfn.title)
    title = f"{method.upper()} orbitals {MARK}" + f": {own}" * bool(own)
    write(path, replace(wfn, title=title), labels=names)
