"""Small jobs that between them take every functional, storage form and path of the solver."""

import numpy as np

from gpuloc.functionals import CHARGES, METHODS, npl
from gpuloc.solver import local, newton
from tests.molecules import occupied

LOGARITHM = (lambda x: x * np.log(x), lambda x: np.log(x) + 1, lambda x: 1 / x)
# Far enough from the maximum that tournaments are needed.
TURNED = {"start": "random", "angle": 1}
OPTIONS = {
    **{method: {"method": method} for method in METHODS},
    **{f"pm {charges}": {"method": "pm", "charges": charges} for charges in CHARGES},
    "screened": {},
    "fragments": {"fragments": [[0, 2], [1, 4], [3]]},
    "ndl cubed": {"method": "ndl", "exponent": 3},
    "boys fourth power": {"method": "boys", "exponent": 4},
    "fractional power": {"method": "pm", "exponent": 2.5, "charges": "lowdin"},
    "own h": {"h": LOGARITHM},
    "minimize": {
        "minimize": True,
        "h": (np.sqrt, lambda x: 0.5 / x**0.5, lambda x: -0.25 / x**1.5),
    },
    "several starts": {"starts": 3},
    "given start": {"start": "given"},
    "sequential": {"solver": "sequential", "method": "boys"},
    "region": {"around": "O", "radius": 1.1},
}


def small(name, monkeypatch):
    """(mol, orbitals, options) for one of OPTIONS."""
    if name == "screened":
        monkeypatch.setattr(npl, "DENSE_ORBITALS", 0)
    return *occupied("hydroxylamine", "6-31g"), OPTIONS[name]


def call_every_mode_soft(monkeypatch):
    """Have Newton steps solve patches outright, as in a protein. Returns a list of the calls."""
    calls, patched = [], newton.patched_rotation
    for module in (local, newton):
        monkeypatch.setattr(module, "TROUBLE", 1e-6)
    monkeypatch.setattr(newton, "patched_rotation", lambda *a: calls.append(1) or patched(*a))
    return calls
