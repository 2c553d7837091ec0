"""Claims 4 to 6: d orbitals, acetylacetonate's bonds, and a broken-symmetry iron-sulfur cluster."""

from collections import Counter
from typing import Any

from bench.validation.document import ABSENT, Verdict, section, span, table
from bench.validation.runs import METHODS, Bench, bonds, d_orbitals, on_atom, pair
from bench.validation.states import BROKEN_SYMMETRY, Missing, irons

CLEAN = 0.95  # The least d weight of a clean d orbital.
COBALT = "co_acac3"
_COMPLEXES = {"fecl6_4minus.tzvp": "[FeCl₆]⁴⁻", "ni_co4.tzvp": "Ni(CO)₄"}


def _weights(orbitals: list[Any]) -> str:
    """Percent s/p/d, with equal orbitals counted together."""
    found = Counter(tuple(round(100 * w) for w in o.character[:3]) for o in orbitals)
    ordered = sorted(found.items(), key=lambda entry: entry[0][::-1], reverse=True)
    return ", ".join(f"{count} × {s}/{p}/{d}" for (s, p, d), count in ordered)


def d_purity(bench: Bench) -> str:
    verdicts, tables, shown = [], [], {}
    for name, title in _COMPLEXES.items():
        rows, least = [], {}
        runs = {method: bench.run(name, method) for method in METHODS}
        runs["random"] = bench.run(name, "ibo", start="random")
        change = runs["random"].value - runs["ibo"].value
        titles = {**METHODS, "random": f"IBO from a random start (ΔL = {change:.0e})"}
        for method, run in runs.items():
            (metal,) = run.metals
            own = [o for o in run.orbitals if o.atoms[0] == metal.atom]
            shown[name, method] = d = d_orbitals(run, metal)
            # The five lowest are 1s, 2s and 2p.
            rest = sorted((o for o in own if o not in d), key=lambda o: o.energy)[5:]
            least[method] = min(o.character[2] for o in d)
            rows.append([titles[method], _weights(d), _weights(rest)])
        tables.append(table((title, "Most d, % s/p/d", "The rest of the third shell"), rows))
        for methods, clean in ((("npl", "ibo", "pm"), True), (("boys", "er", "ndl"), False)):
            one, two, three = (METHODS[method] for method in methods)
            verdicts.append(
                Verdict(
                    f"{title}: {one}, {two} and {three} give {'clean' if clean else 'mixed'} 3d",
                    "least d weight " + ", ".join(f"{least[m]:.3f}" for m in methods),
                    all((least[method] >= CLEAN) == clean for method in methods),
                )
            )
    name = "ni_co4.tzvp"
    pictures = [
        bench.picture(f"nickel-{m}", name, m, shown[name, m], f"Ni(CO)₄: 3d with {METHODS[m]}")
        for m in ("npl", "boys")
    ]
    return section(verdicts, *tables, *pictures)


def _ligand(bench: Bench, name: str, method: str) -> dict[str, Any]:
    """How many C–O and C–C bonds are bent, and each oxygen's lone pairs."""
    run, elements = bench.run(name, method), bench.states[name].mol.elements
    bent = Counter(
        "".join(sorted(elements[atom] for atom in atoms))
        for atoms in {pair(o) for o in bonds(run, "bent bond")}
    )
    lone = Counter(o.atoms[0] for o in bonds(run, "lone pair"))
    polar = [o for o in bonds(run, "lone pair") if o.axial and o.axial[1] > 0.9]
    polar = [o for o in polar if elements[o.atoms[1]] == "C" and o.character[1] > 0.99]
    oxygens = [atom for atom, symbol in enumerate(elements) if symbol == "O"]
    valence = [o for o in run.orbitals if o.kind != "core"]
    return {
        "CO": bent["CO"],
        "CC": bent["CC"],
        "lone": [lone[atom] for atom in oxygens],
        "in plane": [lone[atom] - sum(o.atoms[0] == atom for o in polar) for atom in oxygens],
        "on carbon": [o.shares[1] for o in polar],
        "first": [o for o in valence if oxygens[0] in o.atoms[:2] and o.shares[0] > 0.3],
    }


def acetylacetonate(bench: Bench) -> str:
    rows, found = [], {}
    for name, title in ((COBALT, "Co(acac)₃"), ("acetylacetone", "Acetylacetone")):
        for method in ("npl", "ndl", "ibo", "pm", "boys"):
            try:
                found[name, method] = one = _ligand(bench, name, method)
                cells = [one["CO"], one["CC"], ", ".join(map(str, one["lone"]))]
            except Missing:
                cells = [ABSENT, "", ""]
            rows.append([title, METHODS[method], *cells])

    def judge(statement: str, name: str, method: str, test: Any) -> Verdict:
        if (one := found.get((name, method))) is None:
            return Verdict(statement)
        return Verdict(statement, *test(one))

    def bends(one: dict[str, Any]) -> str:
        return f"{one['CO']} C–O and {one['CC']} C–C bent"

    def none(one: dict[str, Any]) -> tuple[str, bool]:
        return bends(one), not one["CO"] + one["CC"]

    def in_plane(one: dict[str, Any]) -> tuple[str, bool]:
        counts, share = str(one["in plane"])[1:-1], span(one["on carbon"])
        figure = f"{counts}, beside a π orbital of which carbon has {share}"
        return figure, set(one["in plane"]) == {1}

    verdicts = [
        judge(
            "NDL bends the C–O bonds of Co(acac)₃, and not its C–C bonds",
            *(COBALT, "ndl", lambda one: (bends(one), one["CO"] > 0 and not one["CC"])),
        ),
        judge("NDL bends no bond of free acetylacetone", "acetylacetone", "ndl", none),
        judge("NPL bends no bond of Co(acac)₃", COBALT, "npl", none),
        judge("NPL gives each oxygen of Co(acac)₃ one lone pair", COBALT, "npl", in_plane),
    ]
    pictures = [
        bench.picture(
            f"acac-{method}",
            *(COBALT, method, found[COBALT, method]["first"]),
            f"Co(acac)₃: the orbitals at one oxygen with {METHODS[method]}",
        )
        for method in ("npl", "ndl")
        if (COBALT, method) in found
    ]
    header = ("Molecule", "Method", "Bent C–O", "Bent C–C", "Lone pairs on each O")
    protein = [[METHODS[method], *_carbonyls(bench, method)] for method in ("npl", "ndl")]
    in_protein = table(("Zinc finger", "C=O bonds", "Bent"), protein)
    return section(verdicts, table(header, rows), *pictures, in_protein)


def _carbonyls(bench: Bench, method: str) -> list[Any]:
    """How many C–O bonds of a 424-atom protein have two orbitals, and how many of them are bent."""
    name = "zinc_finger.xtb"
    try:
        run, elements = bench.run(name, method), bench.states[name].mol.elements
    except Missing:
        return [ABSENT, ""]
    orbitals = Counter(pair(o) for o in bonds(run, "σ", "π", "bent bond"))
    carbon_oxygen = {p for p in orbitals if {elements[atom] for atom in p} == {"C", "O"}}
    double = {p for p in carbon_oxygen if orbitals[p] > 1}
    return [len(double), len(double & {pair(o) for o in bonds(run, "bent bond")})]


def iron_sulfur(bench: Bench) -> str:
    statements = (
        "The iron with the shorter bridging bonds is Fe(III), with five ↑ d electrons",
        "The other is Fe(II), with six d electrons, four of them unpaired ↓",
        "The Fe–S bond orbitals of the two spins differ",
    )
    try:
        run = bench.run(BROKEN_SYMMETRY, "npl")
        mol = bench.states[BROKEN_SYMMETRY].mol
    except Missing:
        return section(map(Verdict, statements))
    verdicts, rows, pictures, gaps = [], [], [], []
    wanted = ((3, [5, 0]), (2, [1, 5]))
    for statement, atom, (state, count) in zip(statements, irons(mol), wanted, strict=False):
        (metal,) = (m for m in run.metals if m.atom == atom)
        d = d_orbitals(run, metal)
        sulfurs = [ligand for ligand in metal.ligands if mol.elements[ligand] == "S"]
        # Each sulfur's orbital that gives most to this iron, for each spin.
        given = [[_donor(run, spin, s, atom) for s in sulfurs] for spin in (0, 1)]
        gaps += [abs(up[0] - down[0]) for up, down in zip(*given, strict=True)]
        for spin, arrow in enumerate("↑↓"):
            own = [o for o in d if o.spin == spin]
            shares = [span(on_atom(o, atom)[k] for o in own) for k in (0, 1)]
            rows.append([metal.name, arrow, len(own), *shares, span(s for s, _ in given[spin])])
        located = [sum(o.spin == spin for o in d) for spin in (0, 1)]
        figure = f"{metal.name}: {metal.oxidation_state:+g}, {located[0]} ↑ and {located[1]} ↓"
        figure += f"; {metal.warning}" if metal.warning else ""
        verdicts.append(
            Verdict(statement, figure, metal.oxidation_state == state and located == count)
        )
        shown = [*d, *(given[spin][k][1] for k in (0, 1) for spin in (0, 1))]
        text = f"{metal.name}: 3d orbitals and Fe–S bonds with NPL"
        pictures.append(bench.picture(f"fe2s2-{state}", BROKEN_SYMMETRY, "npl", shown, text))
    figure = f"the iron's share differs by {span(gaps)}"
    verdicts.append(Verdict(statements[2], figure, max(gaps) > 0.05))
    header = ("Iron", "Spin", "3d orbitals", "Its share of them", "d weight", "Its share of Fe–S σ")
    return section(verdicts, table(header, rows), *pictures)


def _donor(run: Any, spin: int, donor: int, metal: int) -> tuple[float, Any]:
    """Of a donor's orbitals, the one with the largest share on the metal, after that share."""
    own = [o for o in run.orbitals if o.spin == spin and o.atoms[0] == donor]
    return max(((on_atom(o, metal)[0], o) for o in own), key=lambda entry: entry[0])
