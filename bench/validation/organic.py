"""Claims 1 to 3: σ and π in ethene, acrylic acid and pyridine, and water's lone pairs."""

import warnings
from itertools import combinations
from typing import Any

import numpy as np

import gpuloc
from bench.validation.document import Verdict, section, signed, span, table
from bench.validation.runs import METHODS, Bench, bonds, overlaps, pair

ABOUT = 1.25  # The paper's "about x" is met within this factor.
SAME = 0.9999  # The least overlap of two orbitals that count as the same.
_SEPARATING = ("npl", "ndl", "ibo")
# The paper's bounds on π and on σ energies, and its gain of ER, in hartree.
_PAPER = {"acrylic_acid": (0.01, 0.15, 0.10), "pyridine": (0.005, 0.1, 0.06)}


def pi_columns(mol: Any, canonical: np.ndarray) -> np.ndarray:
    """(n,) a mask of the canonical orbitals that vanish in the plane of a flat molecule."""
    coords = mol.atom_coords()
    points = np.random.default_rng(0).dirichlet(np.full(mol.natm, 0.3), 200) @ coords
    return np.abs(mol.eval_gto("GTOval", points) @ canonical).max(axis=0) < 1e-3


def _occupied(bench: Bench, name: str) -> tuple[Any, np.ndarray]:
    wfn = bench.states[name]
    return wfn.mol, wfn.mo_coeff[:, wfn.mo_occ > 0]


def _pi_weights(bench: Bench, name: str, run: Any) -> np.ndarray:
    """(n,) each orbital's part that is odd in the molecule's plane."""
    return (np.array(run.rotation)[pi_columns(*_occupied(bench, name))] ** 2).sum(axis=0)


def ethene(bench: Bench) -> str:
    name, rows, double, weights = "ethene.tzvp", [], {}, {}
    carbons = tuple(i for i, symbol in enumerate(bench.states[name].mol.elements) if symbol == "C")
    for method, title in METHODS.items():
        run = bench.run(name, method)
        found = [o for o in bonds(run, "σ", "π", "bent bond") if pair(o) == carbons]
        double[method] = found = sorted(found, key=lambda o: o.energy)
        weights[method] = _pi_weights(bench, name, run)[[o.index for o in found]]
        cells = ([o.kind for o in found], [signed(w, 3) for w in weights[method]])
        rows.append([title, *map(", ".join, (*cells, [signed(o.energy, 3) for o in found]))])
    bent = np.array([weights[method] for method in ("boys", "er", "vn")])
    apart = np.array([weights[method] for method in ("pm", *_SEPARATING)])
    verdicts = [
        Verdict(
            "Boys, ER and vN give ethene two bent bonds",
            f"π weight {span(bent.ravel(), 3)} in each",
            bool(np.allclose(bent, 0.5, atol=0.05)),
        ),
        Verdict(
            "PM, IBO, NPL and NDL give σ and π",
            f"π weights {span(apart[:, 0], 3)} and {span(apart[:, 1], 3)}",
            bool(np.allclose(apart, [0, 1], atol=0.01)),
        ),
    ]
    pictures = [
        bench.picture(f"ethene-{m}", name, m, double[m], f"Ethene's double bond with {METHODS[m]}")
        for m in ("npl", "boys")
    ]
    header = ("Method", "C–C orbitals", "π weights", "Energies, Eₕ")
    return section(verdicts, table(header, rows), " ".join(pictures))


def _energy_gaps(first: Any, second: Any, kind: str) -> list[float]:
    """Between the same bonds of two runs.

    σ bonds are matched by their atoms. Multiple bonds are matched in order of energy, since two
    methods may choose different Kekulé structures.
    """
    order = pair if kind == "σ" else lambda o: o.energy
    ones, others = (sorted(bonds(run, kind), key=order) for run in (first, second))
    if len(ones) != len(others):
        return []
    return [abs(a.energy - b.energy) for a, b in zip(ones, others, strict=True)]


def _largest_gap(bench: Bench, name: str, kind: str, **options: Any) -> float:
    runs = [bench.run(name, method, **options) for method in _SEPARATING]
    return max(max(_energy_gaps(*two, kind), default=np.inf) for two in combinations(runs, 2))


def _separated_er(bench: Bench, name: str) -> dict[str, Any]:
    """ER with σ and π each localized alone, and whether that is a maximum over all rotations."""
    mol, canonical = _occupied(bench, name)
    pi = pi_columns(mol, canonical)
    options = {"method": "er", "device": "cpu"}
    parts = [gpuloc.localize(mol, canonical[:, m], starts=3, **options).mo_coeff for m in (~pi, pi)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpuloc.ConvergenceWarning)
        whole = gpuloc.localize(mol, np.hstack(parts), start="given", max_steps=0, **options)
    return {"value": whole.value, "converged": whole.converged, "stable": whole.stable}


def conjugated(bench: Bench) -> str:
    verdicts, gaps, gains, pictures = [], [], [], []
    for stem, (pi_bound, sigma_bound, paper_gain) in _PAPER.items():
        name, title = f"{stem}.tzvp", stem.replace("_", " ").capitalize()
        pi, sigma = (_largest_gap(bench, name, kind) for kind in "πσ")
        valence = [_largest_gap(bench, name, kind, orbitals="valence") for kind in "πσ"]
        gaps.append([title, *(f"{gap:.4f}" for gap in (pi, sigma, *valence))])
        er = bench.run(name, "er", start="random", starts=10)
        apart = bench.item(f"{name}-er-separated", lambda name=name: _separated_er(bench, name))
        gain, bent = er.value - apart.value, len(bonds(er, "bent bond"))
        nature = "maximum" if apart.stable else "saddle" if apart.converged else "not stationary"
        ends = ", ".join(f"{m.value:.4f} ({m.count})" for m in er.maxima[0])
        gains.append([title, f"{apart.value:.4f}, a {nature}", ends, bent])
        verdicts += [
            Verdict(
                f"{title}: π energies of NPL, NDL and IBO within {pi_bound} Eₕ",
                f"{pi:.4f}",
                pi < pi_bound,
            ),
            Verdict(
                f"{title}: their σ energies within about {sigma_bound} Eₕ",
                f"{sigma:.3f}",
                sigma < ABOUT * sigma_bound,
            ),
            Verdict(
                f"{title}: from an 18° start, ER gains {paper_gain:.2f} Eₕ and bends the bonds",
                f"gain {signed(gain, 3)}; {bent} bent orbitals",
                bool(bent) and paper_gain / ABOUT < gain < paper_gain * ABOUT,
            ),
        ]
        if stem == "acrylic_acid":
            between = _energy_gaps(er, bench.run(name, "boys"), "bent bond")
            verdicts.append(
                Verdict(
                    f"{title}: ER's and Boys' bent bonds are about 0.03–0.04 Eₕ apart",
                    span(between, 3),
                    bool(between) and all(0.03 / ABOUT < gap < 0.04 * ABOUT for gap in between),
                )
            )
        shown = bonds(bench.run(name, "npl"), "π")
        text = f"{title}: π bonds with NPL"
        pictures.append(bench.picture(stem.replace("_", "-"), name, "npl", shown, text))
    return section(
        verdicts,
        table(("Largest difference, Eₕ", "π", "σ", "π, valence only", "σ, valence only"), gaps),
        table(("ER, Eₕ", "σ and π apart", "Maxima (starts, of 10)", "Bent orbitals"), gains),
        " ".join(pictures),
    )


def _lone_pairs(run: Any) -> list[Any]:
    """The two highest orbitals on oxygen alone, whatever share of 1s they have."""
    return sorted((o for o in run.orbitals if o.shares[0] > 0.9), key=lambda o: o.energy)[-2:]


def water(bench: Bench) -> str:
    name, rows, least = "water.tzvp", [], {}
    for method in ("npl", "ndl", "ibo", "pm", "boys"):
        runs = [bench.run(name, method, start="random", seed=seed) for seed in range(20)]
        pairs = [(run, [o.index for o in _lone_pairs(run)]) for run in runs]
        least[method] = min(
            overlaps(a, b)[np.ix_(i, j)].max(axis=1).min()
            for (a, i), (b, j) in combinations(pairs, 2)
        )
        weights = [_pi_weights(bench, name, run)[columns].max() for run, columns in pairs]
        scatter = np.ptp([run.value for run in runs])
        rows.append([METHODS[method], f"{least[method]:.6f}", span(weights, 3), f"{scatter:.0e}"])
    verdicts = [
        Verdict(
            "NPL gives water the same lone pairs from 20 random starts",
            f"least overlap {least['npl']:.6f}",
            bool(least["npl"] > SAME),
        ),
        Verdict(
            "IBO leaves them undetermined",
            f"least overlap {least['ibo']:.3f}",
            bool(least["ibo"] < SAME),
        ),
    ]
    header = ("Method", "Least overlap of two starts", "Larger π weight", "Range of L")
    shown = _lone_pairs(bench.run(name, "npl"))
    picture = bench.picture("water", name, "npl", shown, "Water's lone pairs with NPL")
    return section(verdicts, table(header, rows), picture)
