"""The optimizer's state on disk: a NumPy archive of its arrays and a JSON header.

The archive holds no pickles. It is written atomically, and writing takes at most a tenth of the
run's time.

| member | contents |
|---|---|
| `header` | JSON; see below |
| `rotation` | the running start's rotation, if one is running |
| `best` | the best finished start's rotation, if one has finished |
| `first_pass` | for a region, the rotation of all orbitals by the pre-localization |
| `region` | the columns of `first_pass` on which `rotation` and `best` act |

The header has `format` ("gpuloc-checkpoint"), `version` (2), the input's SHA-256 `fingerprint`, the
`history`, the finished starts' results as `endings`, `sweeping` and the trust `radius`.

Version 1 lacks the last two members, so with such a file a region repeats its pre-localization. A
finished start's gradient is checked on resuming, and the search begins anew if it no longer holds.
"""

import hashlib
import json
import math
import numbers
import os
import time
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.device import Device, to_host
from gpuloc.driver.options import Options
from gpuloc.errors import InputError
from gpuloc.io.output import atomic_path, check_writable
from gpuloc.result import Step
from gpuloc.solver.state import OptimizerState, StartResult

FORMAT = "gpuloc-checkpoint"
VERSION = 2
# Version 1 of the format lacks the last two of these arrays.
_ARRAYS = ("rotation", "best", "first_pass", "region")
# These options, in this order, are part of the format.
_FINGERPRINTED = ("minimize", "starts", "seed", "start", "angle", "solver", "tol")


def initial_state(
    options: Options, device: Device, inputs: Callable[[], Iterable[Any]]
) -> OptimizerState:
    """A new state, or the checkpoint's if it was written for these `inputs` and options."""
    state = OptimizerState()
    if options.checkpoint is not None:
        with np.errstate(all="ignore"):
            shape = to_host(options.h.value(device.xp.linspace(0.1, 0.9, 9)).astype(np.float32))
        chosen = [getattr(options, name) for name in _FINGERPRINTED]
        state = Checkpoint(options.checkpoint, fingerprint([*inputs(), shape, *chosen])).restore(
            device
        )
    state.progress = options.tell
    return state


def fingerprint(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr(part.shape).encode())
            digest.update(np.ascontiguousarray(part, dtype=np.float64).data)
        else:
            number = isinstance(part, numbers.Real | np.bool_)
            digest.update(repr(float(part) if number else part).encode())
    return digest.hexdigest()


class Checkpoint:
    """The file at `path`, for the job whose input has this `fingerprint`."""

    def __init__(self, path: str | os.PathLike[str], fingerprint: str) -> None:
        self.path = Path(path)
        self.fingerprint = fingerprint
        self._due = -math.inf
        check_writable(self.path)

    def restore(self, device: Device) -> OptimizerState:
        """The saved state, or a new one if there is no file yet."""
        if not self.path.exists() or not self.path.stat().st_size:
            return OptimizerState(save=self.save)
        try:
            with zipfile.ZipFile(self.path), np.load(self.path, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                arrays = {key: archive[key] for key in _ARRAYS if key in archive}
            known, version = header["format"] == FORMAT, int(header["version"])
        except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
            known = False
        if not known:
            raise InputError(
                f"{self.path} is not a gpuloc checkpoint, or is damaged; name another file"
            )
        if version > VERSION:
            raise InputError(f"{self.path} has checkpoint version {version}; upgrade gpuloc")
        if header["fingerprint"] != self.fingerprint:
            raise InputError(
                f"{self.path} is the checkpoint of other input (molecule, orbitals or options); "
                "name another file, or delete it"
            )
        return OptimizerState(
            history=[Step(*row) for row in header["history"]],
            finished=[StartResult(*row) for row in header["endings"]],
            sweeping=header["sweeping"],
            radius=header["radius"],
            save=self.save,
            **{key: device.put(array) for key, array in arrays.items()},
        )

    def save(self, state: OptimizerState) -> None:
        """Write atomically, but skip a step if writing would take over a tenth of the time."""
        begin = time.monotonic()
        if begin < self._due and state.rotation is not None:
            return
        header = {
            "format": FORMAT,
            "version": VERSION,
            "fingerprint": self.fingerprint,
            "history": [astuple(step) for step in state.history],
            "endings": [astuple(ending) for ending in state.finished],
            "sweeping": state.sweeping,
            "radius": state.radius,
        }
        arrays = {"header": np.array(json.dumps(header))}
        for key in _ARRAYS:
            if (array := getattr(state, key)) is not None:
                arrays[key] = to_host(state.outward(array) if key in _ARRAYS[:2] else array)
        with atomic_path(self.path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, allow_pickle=False, **arrays)
        self._due = begin + 10 * (time.monotonic() - begin)
