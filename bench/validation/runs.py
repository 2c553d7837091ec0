"""Localizations and other measurements, each cached as one JSON file."""

import json
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from PIL import Image

import gpuloc
from bench.validation.states import Missing, States

VERSION = 2
METHODS = {
    "npl": "NPL",
    "ndl": "NDL",
    "ibo": "IBO",
    "pm": "PM",
    "boys": "Boys",
    "er": "ER",
    "vn": "vN",
}
SAME_VALUE = 1e-5  # Two maxima whose L differs by less count as one.


def ending(state: gpuloc.State) -> dict[str, Any]:
    value = sum(block.result.value for block in state.blocks)
    return {"value": value, "converged": state.converged, "stable": state.stable}


def measured(state: gpuloc.State, rotation: bool = False) -> dict[str, Any]:
    """What the claims read from a localization; orbitals and metals are as in `Analysis`."""
    analysis, results = gpuloc.analyze(state), [block.result for block in state.blocks]
    return {
        **ending(state),
        "maxima": [[asdict(maximum) for maximum in result.maxima] for result in results],
        "orbitals": [asdict(orbital) for orbital in analysis.orbitals],
        "metals": [asdict(metal) for metal in analysis.metals],
        "rotation": results[0].rotation.tolist() if rotation else None,
    }


@dataclass
class Bench:
    """The cache of measurements.

    Attributes:
        compute: whether an item that is not cached is computed, or else raises `Missing`.
        fresh: whether each item is computed anew, once.
    """

    states: States
    cache: Path
    images: Path
    compute: bool = True
    fresh: bool = False

    def __post_init__(self) -> None:
        self.short: set[str] = set()  # The localizations that did not reach a stable maximum.
        self._redone: set[str] = set()
        self._localized: dict[str, gpuloc.State] = {}

    def item(self, key: str, make: Callable[[], Any]) -> Any:
        """The JSON data that `make` returns, with each dict as a namespace."""
        path = self.cache / f"v{VERSION}" / f"{key}.json"
        if not path.exists() or (self.fresh and key not in self._redone):
            if not self.compute:
                raise Missing(key)
            started = time.process_time()
            text = json.dumps(make())
            path.parent.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".part").write_text(text)
            os.replace(path.with_suffix(".part"), path)
            self._redone.add(key)
            if (seconds := time.process_time() - started) > 0.5:
                print(f"{key}: {seconds:.1f} s", flush=True)
        return json.loads(path.read_text(), object_hook=lambda fields: SimpleNamespace(**fields))

    def localize(self, name: str, method: str, **options: Any) -> gpuloc.State:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gpuloc.ConvergenceWarning)  # The flags are recorded.
            warnings.filterwarnings("ignore", ".*sum and difference")  # So are the orbitals.
            return gpuloc.localize_scf(self.states[name], method=method, device="cpu", **options)

    def run(self, name: str, method: str, **options: Any) -> Any:
        """`measured` of one localization, with its CPU `seconds`."""

        def make() -> dict[str, Any]:
            self.states[name]  # An SCF is no part of the time.
            started = time.process_time()
            state = self.localize(name, method, **options)
            seconds = time.process_time() - started
            if not options:
                self._localized[key] = state
            return {**measured(state, rotation=name.endswith(".tzvp")), "seconds": seconds}

        key = "-".join([name, method, *(f"{k}={v}" for k, v in sorted(options.items()))])
        run = self.item(key, make)
        if not run.stable:
            self.short.add(key)
        return run

    def random_start(self, name: str, method: str, seed: int) -> Any:
        """`ending` of one localization from a random start, which makes no search."""
        key, options = f"{name}-{method}-random-{seed}", {"start": "random", "seed": seed}
        run = self.item(key, lambda: ending(self.localize(name, method, **options)))
        if not run.stable:
            self.short.add(key)
        return run

    def picture(self, file: str, name: str, method: str, orbitals: list[Any], text: str) -> str:
        """Markdown for a sheet of these orbitals of `run(name, method)`, drawn if it is missing."""
        path = self.images / f"validation-{file}.png"
        if self.compute and (self.fresh or not path.exists()):
            state = self._localized.get(f"{name}-{method}") or self.localize(name, method)
            analysis = gpuloc.analyze(state)
            by_place = {(o.spin, o.index): o for o in analysis.orbitals}
            chosen = [by_place[o.spin, o.index] for o in orbitals]
            gpuloc.write_png(path, state, analysis=analysis, orbitals=chosen)
            with Image.open(path) as sheet:
                small = sheet.convert("RGB").reduce(2).quantize(128, Image.Quantize.MAXCOVERAGE)
            small.save(path, optimize=True)
        return f"![{text}]({self.images.name}/{path.name})" if path.exists() else ""


def bonds(run: Any, *kinds: str) -> list[Any]:
    return [orbital for orbital in run.orbitals if orbital.kind in kinds]


def pair(orbital: Any) -> tuple[int, ...]:
    """A bond's two atoms, in ascending order."""
    return tuple(sorted(orbital.atoms[:2]))


def on_atom(orbital: Any, atom: int) -> tuple[float, float]:
    """An atom's share of an orbital, and the d weight within that share."""
    if atom not in orbital.atoms:
        return 0.0, 0.0
    place = orbital.atoms.index(atom)
    return orbital.shares[place], orbital.hybrids[place][2]


def d_orbitals(run: Any, metal: Any) -> list[Any]:
    """Of each spin, the orbitals with the most d weight on the metal: as many as its d count."""
    found = []
    for spin in sorted({orbital.spin for orbital in run.orbitals}):
        own = [o for o in run.orbitals if o.spin == spin]
        own.sort(key=lambda o: -np.prod(on_atom(o, metal.atom)))
        found += own[: int(metal.d_count[spin] + 1e-6)]
    return found


def overlaps(first: Any, second: Any) -> np.ndarray:
    """(n, n) |<i|j>| between two localizations of the same orbitals."""
    return np.abs(np.array(first.rotation).T @ np.array(second.rotation))
