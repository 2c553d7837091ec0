"""AIM's extended wavefunction files, whose orbitals are sums of bare Cartesian primitives."""

from collections.abc import Iterator
from math import sqrt

import numpy as np
import scipy.sparse

from gpuloc.errors import InputError
from gpuloc.io.contents import MAX_L, Contents, Orbitals, Shell
from gpuloc.io.parsing import Passage, Records, key_of, plain_title, quoted, split_at
from gpuloc.io.shells import cartesian_powers, odd_factorial, primitive_norms
from gpuloc.io.text import PathLike, read_text

_TYPES = [powers for l in range(MAX_L + 1) for powers in cartesian_powers(l, "wfx")]
_COEFFICIENTS = "Molecular Orbital Primitive Coefficients"


def _records(text: str) -> tuple[Records, list[Passage]]:
    """The text after each tag, and that of each orbital, which follows its number."""
    records, orbitals, opened = Records(), [], None
    for tag, body in split_at(r"<([^<>\n]{1,200})>", text):
        name, on_one_line = key_of(tag[1]), body.text.partition("</")
        opened = None if name.startswith("/") or ">" in on_one_line[2] else body
        if name == "/mo number":
            orbitals.append(body)
        elif name == "mo number" and on_one_line[1]:
            orbitals.append(body.holding(on_one_line[2].partition(">")[2]))
        else:
            records.setdefault(name, body.holding(on_one_line[0]))
    if opened:
        raise opened.error("the last tag is not closed; is the file cut off?")
    return records, orbitals


def _basis(records: Records) -> tuple[tuple[Shell, ...], scipy.sparse.csr_array]:
    """One shell for each centre, l and exponent; and the matrix from primitives to functions."""
    count = records.need("Number of Primitives").integer()
    centres, types = (
        records.need(f"Primitive {name}").integers(count, f"<Primitive {name}>")
        for name in ("Centers", "Types")
    )
    exponents = records.need("Primitive Exponents").numbers(count, "<Primitive Exponents>")
    if not count or types.min() < 1 or types.max() > len(_TYPES):
        raise records.need("Primitive Types").error(f"types must run from 1 to {len(_TYPES)}")
    if not 1e-12 < exponents.min() <= exponents.max() < 1e15:
        raise records.need("Primitive Exponents").error("an exponent is outside 1e-12 to 1e15")
    shells, offsets, functions, rows, factors = [], {}, 0, [], []
    for centre, kind, exponent in zip(centres, types, exponents, strict=True):
        powers = _TYPES[kind - 1]
        l = sum(powers)
        if (key := (centre, l, float(f"{exponent:.9e}"))) not in offsets:
            offsets[key] = functions
            shells.append(Shell(int(centre) - 1, l, False, np.array([exponent]), np.ones(1)))
            functions += shells[-1].size
        rows.append(offsets[key] + cartesian_powers(l, "molden").index(powers))
        factors.append(
            sqrt(odd_factorial(*powers) / odd_factorial(l)) / primitive_norms(l, exponent)
        )
    shape = functions, count
    return tuple(shells), scipy.sparse.csr_array((factors, (rows, np.arange(count))), shape)


def _split_spins(every: Orbitals, kinds: Passage) -> tuple[Orbitals, ...]:
    names = []
    for line in kinds.lines():
        names.append(key_of(line.text))
        if names[-1] not in ("alpha", "beta", "alpha and beta"):
            raise line.error(f"{quoted(line.text)} is not a spin type")
    if len(names) != len(every.occ):
        raise kinds.error(f"{len(names)} spin types for {len(every.occ)} orbitals")
    if "beta" not in names:
        return (every,)
    spins = np.array(names)
    every = every._replace(occ=np.where(spins == "alpha and beta", every.occ / 2, every.occ))
    return every.take(spins != "beta"), every.take(spins != "alpha")


def read(path: PathLike) -> Iterator[Contents]:
    records, passages = _records(read_text(path))
    if "gto" not in (keywords := records.need("Keywords")).text.lower().split():
        raise keywords.error("only Gaussian-type orbitals (GTO) can be read")
    name = "number of translation vectors"
    if name in records and records[name].integer():
        raise records[name].error("a periodic cell; only molecules can be localized")
    shells, gather = _basis(records)
    columns = [passage.numbers(gather.shape[1], "the orbital") for passage in passages]
    records.need(f"/{_COEFFICIENTS}")
    if not columns:
        raise InputError(f"<{_COEFFICIENTS}> holds no orbitals")
    occ, energy = (
        records.need(name).numbers(len(columns), f"<{name}>")
        for name in ("Molecular Orbital Occupation Numbers", "Molecular Orbital Energies")
    )
    every = Orbitals(gather @ np.array(columns).T, occ, energy)
    elements = records.need("Atomic Numbers").integers()
    name = "Nuclear Cartesian Coordinates"
    alpha, beta = (records.need(f"Number of {s} Electrons").number() for s in ("Alpha", "Beta"))
    yield Contents(
        elements,
        records.need("Nuclear Charges").numbers(len(elements), "<Nuclear Charges>"),
        records.need(name).numbers(3 * len(elements), f"<{name}>").reshape(-1, 3),
        shells,
        _split_spins(every, records.need("Molecular Orbital Spin Types")),
        title=plain_title(records["title"].text) if "title" in records else "",
        charge=round(records.need("Net Charge").number()),
        spin=round(alpha - beta),
    )
