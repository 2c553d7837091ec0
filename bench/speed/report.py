"""The measurements as Markdown tables and a plot."""

import re

import numpy as np

from bench.speed.structures import SERIES

PHASES = ("integrals", "start", "tournament", "gradients", "hessian", "blocks", "stability")
PEERS = {"pyscf": "PySCF", "tblite": "tblite"}
NAMES = {
    "ni_co4": "Ni(CO)₄",
    "boys": "Boys",
    "variance": "variance",
    "fourth-moment": "fourth moment",
}


def outcome(row):
    if "seconds" in row:
        return f"{row['seconds']:.3g} s" if row["seconds"] < 1000 else f"{row['seconds']:.0f} s"
    return f"no result in {row['cap']:.0f} s" if "cap" in row else f"failed: {row['failed']}"


def _optimum(row):
    if row.get("spread") is not None:
        return f"spread {row['spread']:.4f}"
    return f"{row['value']:.11g}" if "value" in row else ""


def _name(row):
    parts = (NAMES.get(row["system"], row["system"]), "β" * row["spin"], row["label"])
    return [", ".join(filter(None, parts)), NAMES.get(row["method"], row["method"].upper())]


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) if rows else ""


def _find(rows, **wanted):
    return next((r for r in rows if wanted.items() <= r.items() and "seconds" in r), None)


def _peak(row):
    return f"{row['peak'] / 1e9:.2f} GB" if "peak" in row else ""


def _against(row):
    """The other commit's time and peak, the gain over it, and how far L lies above its L."""
    other = row.get("against")
    if other is None:
        return [""] * 4
    if "seconds" not in other or "seconds" not in row:
        return [outcome(other), "", "", ""]
    # Boys' L holds a large term that depends on the origin, and whose rounding the spread lacks.
    by_spread = row.get("spread") is not None
    higher = other["spread"] - row["spread"] if by_spread else row["value"] - other["value"]
    same = abs(higher) < max(1e-5, 1e-12 * abs(row["spread" if by_spread else "value"]))
    gain = f"{other['seconds'] / row['seconds']:.1f}×"
    return [outcome(other), _peak(other), gain, "same" if same else f"{higher:+.2g}"]


def _own(rows):
    commits = ", ".join(sorted({row["against"]["commit"] for row in rows if "against" in row}))
    lines = []
    for row in rows:
        optimum = _optimum(row) + ("" if row.get("stable", True) else " (**not verified**)")
        line = [*_name(row), row.get("n", ""), outcome(row), _peak(row), optimum]
        lines.append(line + _against(row) * bool(commits))
    header = ["orbitals", "method", "n", "time", "peak", "optimum"]
    return _table(header + [commits, "its peak", "gain", "L over its L"] * bool(commits), lines)


def _peers(rows):
    lines = []
    for row in rows:
        own = _find(rows, tool="gpuloc", system=row["system"], method=row["method"])
        if row["tool"] != "gpuloc" and own:
            gain = row.get("seconds", row.get("cap", np.nan)) / own["seconds"]
            gain = "" if "failed" in row else f"{'over ' * ('cap' in row)}{gain:.3g}×"
            theirs = [PEERS[row["tool"]], outcome(row), _optimum(row)]
            lines.append([*_name(row), *theirs, outcome(own), _optimum(own), gain])
    header = ["orbitals", "method", "peer", "its time", "its optimum", "gpuloc", "optimum", "gain"]
    return _table(header, lines)


def _profile(rows):
    lines = [
        [*_name(row), row["steps"]]
        + [f"{row['phases'].get(phase, 0) / row['seconds']:.0%}" for phase in PHASES]
        for row in rows
        if "seconds" in row and not row["spin"]
    ]
    return _table(["orbitals", "method", "steps", *PHASES], lines)


def growth(rows):
    """For each series: atoms, seconds and peak bytes of its members."""
    members = {name: [r for r in rows if r["system"] == name and "seconds" in r] for name in SERIES}
    return {
        name: np.array([[r[key] for key in ("atoms", "seconds", "peak")] for r in found]).T
        for name, found in members.items()
        if len(found) > 1
    }


def _exponent(atoms, values):
    return np.polyfit(np.log(atoms), np.log(values), 1)[0]


def _growth(rows):
    lines = [
        [
            name,
            ", ".join(f"{a:.0f}" for a in atoms),
            ", ".join(f"{s:.3g}" for s in seconds),
            f"N^{_exponent(atoms, seconds):.2f}",
            ", ".join(f"{p / 1e9:.2f}" for p in peaks),
            f"N^{_exponent(atoms, peaks):.2f}",
        ]
        for name, (atoms, seconds, peaks) in growth(rows).items()
    ]
    header = ["series", "atoms", "seconds", "fit", "peak GB", "fit"]
    return _table(header, lines)


def tables(results):
    rows, machine = results["rows"], results["machine"]
    own = [r for r in rows if r["tool"] == "gpuloc" and r["system"] not in SERIES]
    proteins = [r for r in own if r.get("atoms", 100) >= 100]
    setting = (
        f"Measured on {machine['cores']} cores ({machine['processor']}), with gpuloc on "
        f"`{machine['device']}` and PySCF {machine['pyscf']}. The device's own rates: "
        f"{machine['float64'] / 1e9:.0f} GFLOP/s in float64 GEMM, {machine['float32'] / 1e9:.0f} "
        f"in float32, and {machine['copy'] / 1e9:.0f} GB/s copying"
        + (f" (nominally {machine['nominal'] / 1e9:.0f})." if "nominal" in machine else ".")
    )
    region, whole = (_find(own, system="rubredoxin", label=x) for x in ("around Fe", ""))
    site = ""
    if region and whole and "overlap" in region:
        site = (
            f'On rubredoxin, `around="Fe"` takes {len(region["region"])} of {whole["n"]} '
            f"orbitals and is {whole['seconds'] / region['seconds']:.1f} times faster than the "
            f"full run. The {region['compared']} Fe 3d and Fe–S orbitals overlap those "
            f"of the full run by at least {region['overlap']:.6f}."
        )
    cycles = [
        f"On the {r['system']} ({r['atoms']} atoms, {r['aos']} AOs), NPL takes "
        f"{r['cpu_seconds']:.0f} CPU seconds, which is {r['cpu_seconds'] / r['scf_cycle']:.2f} "
        f"of one SCF cycle's {r['scf_cycle']:.0f}."
        + (
            f" CP2K's Jacobi localizer takes {r['cp2k']:.0f}. With PySCF's exact integrals, NPL's "
            f"final gradient is {r['exact_gradient']:.1e}."
            if "cp2k" in r
            else ""
        )
        for r in own
        if "scf_cycle" in r and "seconds" in r
    ]
    sections = {
        "": setting,
        "Proteins": "\n\n".join(filter(None, [_own(proteins), site, *cycles])),
        "Small molecules": _own([r for r in own if r not in proteins]),
        "Peers": _peers(rows),
        "Growth of NPL": _growth(rows),
        "Where the time goes": _profile(proteins),
    }
    return "\n\n".join(f"### {k}\n\n{text}" if k else text for k, text in sections.items() if text)


def write_docs(results, folder):
    page = folder / "performance.md"
    between = r"(?<=<!-- measured -->\n).*(?=<!-- end -->)"
    text = tables(results) + "\n"
    page.write_text(re.sub(between, lambda _: text, page.read_text(), flags=re.DOTALL))
    if series := growth(results["rows"]):
        _plot(series, folder / "images" / "growth.png")


def _plot(series, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, column, label, unit in zip(
        figure.subplots(1, 2), (1, 2), ("seconds", "peak GB"), (1, 1e9), strict=True
    ):
        for name, data in series.items():
            fit = _exponent(data[0], data[column])
            axes.loglog(data[0], data[column] / unit, "o-", label=f"{name}, $N^{{{fit:.2f}}}$")
        guide = data[column][0] / unit * data[0] / data[0][0]
        axes.loglog(data[0], guide, ":", color="grey", label="linear")
        axes.set(xlabel="atoms", ylabel=label)
        axes.set_xticks([150, 300, 700, 1500], ["150", "300", "700", "1500"])
        axes.set_xticks([], minor=True)
        axes.legend(frameon=False)
    figure.savefig(path, dpi=110)
