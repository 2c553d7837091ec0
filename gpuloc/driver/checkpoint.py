"""A run's record on disk: a NumPy archive of its arrays and a JSON header."""

import json
import math
import os
import time
import zipfile
from dataclasses import astuple
from pathlib import Path

import numpy as np

from gpuloc.device import Device, to_host
from gpuloc.errors import InputError
from gpuloc.io.output import atomic_path, check_writable
from gpuloc.result import Step
from gpuloc.solver.state import Ending, Record

FORMAT = "gpuloc-checkpoint"
VERSION = 2
# Version 1 differs only in lacking the last two.
_ARRAYS = ("rotation", "best", "first_pass", "region")


class Checkpoint:
    """The file at `path`, for the job whose input has this `fingerprint`."""

    def __init__(self, path: str | os.PathLike[str], fingerprint: str) -> None:
        self.path = Path(path)
        self.fingerprint = fingerprint
        self._due = -math.inf
        check_writable(self.path)

    def restore(self, device: Device) -> Record:
        """The saved record, or a new one if there is no file yet."""
        if not self.path.exists() or not self.path.stat().st_size:
            return Record(save=self.save)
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
        return Record(
            history=[Step(*row) for row in header["history"]],
            endings=[Ending(*row) for row in header["endings"]],
            sweeping=header["sweeping"],
            radius=header["radius"],
            save=self.save,
            **{key: device.put(array) for key, array in arrays.items()},
        )

    def save(self, record: Record) -> None:
        """Write atomically, unless that would make writing over a tenth of the run's time."""
        begin = time.monotonic()
        if begin < self._due and record.rotation is not None:
            return
        header = {
            "format": FORMAT,
            "version": VERSION,
            "fingerprint": self.fingerprint,
            "history": [astuple(step) for step in record.history],
            "endings": [astuple(ending) for ending in record.endings],
            "sweeping": record.sweeping,
            "radius": record.radius,
        }
        arrays = {"header": np.array(json.dumps(header))}
        for key in _ARRAYS:
            if (array := getattr(record, key)) is not None:
                arrays[key] = to_host(array)
        with atomic_path(self.path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, allow_pickle=False, **arrays)
        self._due = begin + 10 * (time.monotonic() - begin)
