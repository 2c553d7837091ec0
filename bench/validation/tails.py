"""Claim 7: orthogonality tails, and the choice of h."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import dft
from pyscf.data.nist import BOHR

import gpuloc
from bench.validation.document import Verdict, section, table
from bench.validation.runs import Bench, bonds, pair

MOLECULES = {
    "ethene.tzvp": "Ethene",
    "acrylic_acid.tzvp": "Acrylic acid",
    "pyridine.tzvp": "Pyridine",
}
EXPONENTS = (1.5, 3, 4)
ALIKE = 0.99  # The least overlap of two orbitals that look alike.
_FAR = 1.5 / BOHR
_MEASURES = ("density beyond 1.5 Å of both atoms", "IAO weight off the two atoms")


def _coefficients(bench: Bench, name: str, run: Any) -> np.ndarray:
    """(nao, n) the run's orbitals."""
    return bench.states[name].mo_coeff[:, [o.index for o in run.orbitals]] @ np.array(run.rotation)


def _tails(bench: Bench, name: str, run: Any) -> list[float]:
    """The means over the σ bonds of both `_MEASURES`, in percent."""
    mol, sigma = bench.states[name].mol, bonds(run, "σ")
    coeff = _coefficients(bench, name, run)[:, [run.orbitals.index(o) for o in sigma]]
    grid = dft.Grids(mol).set(level=2).build()
    density = grid.weights[:, None] * (mol.eval_gto("GTOval", grid.coords) @ coeff) ** 2
    far = np.linalg.norm(grid.coords[:, None] - mol.atom_coords(), axis=2) > _FAR
    outside = [density[far[:, pair(o)].all(axis=1), k].sum() for k, o in enumerate(sigma)]
    return [100 * np.mean(outside), 100 * np.mean([1 - sum(o.shares[:2]) for o in sigma])]


def _drift(bench: Bench, name: str, exponent: float) -> dict[str, Any]:
    """How far NPL's valence orbitals move when h = x² becomes x^exponent.

    They go on from those of x², so that no equivalent maximum is mistaken for a change.
    """
    wfn, run = bench.states[name], bench.run(name, "npl")
    coeff = wfn.mo_coeff.copy()
    coeff[:, : len(run.orbitals)] = _coefficients(bench, name, run)
    state = gpuloc.localize_scf(
        replace(wfn, mo_coeff=coeff), exponent=exponent, start="given", device="cpu"
    )
    valence = [o for o in run.orbitals if o.kind != "core"]
    rotation = state.blocks[0].result.rotation
    worst = min(valence, key=lambda o: abs(rotation[o.index, o.index]))
    with_its_like = [
        np.linalg.norm(rotation[[p.index for p in valence if p.label == o.label], o.index])
        for o in valence
    ]
    return {
        "overlap": abs(rotation[worst.index, worst.index]),
        "label": worst.label,
        "projection": min(with_its_like),
        "stable": state.stable,
    }


def tails_and_h(bench: Bench) -> str:
    rows, ratios = [], []
    for name, title in MOLECULES.items():
        for which, options in (("all occupied", {}), ("valence", {"orbitals": "valence"})):
            found = []
            for method in ("npl", "ibo"):
                run = bench.run(name, method, **options)
                key = f"{name}-{method}-tails-{which.split()[-1]}"
                found.append(bench.item(key, lambda name=name, run=run: _tails(bench, name, run)))
            rows.append([title, which, *(f"{x:.3f}" for x in np.transpose(found).ravel())])
            if not options:
                ratios.append(np.divide(*found))
    # The paper names no measure, so its one statement holds if it does by either of ours.
    figures = [
        f"{', '.join(f'{x:.2f}' for x in ratio)} as {measure}"
        for measure, ratio in zip(_MEASURES, np.transpose(ratios), strict=True)
    ]
    verdicts = [
        Verdict(
            "NPL has smaller tails than IBO",
            f"NPL / IBO = {'; '.join(figures)}",
            bool((np.array(ratios) < 1).all(axis=0).any()),
        )
    ]
    drifts = {}
    for name, title in {"water.tzvp": "Water", **MOLECULES, "ni_co4.tzvp": "Ni(CO)₄"}.items():
        keys = {p: f"{name}-npl-drift-{p}" for p in EXPONENTS}
        drifts[title] = {
            key: bench.item(key, lambda name=name, p=p: _drift(bench, name, p))
            for p, key in keys.items()
        }
        bench.short.update(key for key, drift in drifts[title].items() if not drift.stable)
    least = {title: min(d.overlap for d in row.values()) for title, row in drifts.items()}
    alike = sum(overlap > ALIKE for overlap in least.values())
    verdicts.append(
        Verdict(
            "The choice of h usually gives equivalent orbitals",
            f"all overlaps above {ALIKE} in {alike} of {len(least)} molecules; "
            f"the least is {min(least.values()):.3f}",
            alike > len(least) / 2,
        )
    )
    header = ("Tail, %", "Orbitals", "NPL, far", "IBO, far", "NPL, IAO", "IBO, IAO")
    by_h = [
        [title, *(f"{d.overlap:.3f} ({d.label}); {d.projection:.3f}" for d in row.values())]
        for title, row in drifts.items()
    ]
    return section(
        verdicts,
        table(header, rows),
        table(
            ("Least overlap with h = x²; least projection", *(f"x^{p}" for p in EXPONENTS)), by_h
        ),
    )
