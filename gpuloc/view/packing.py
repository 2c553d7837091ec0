"""Meshes and scripts in the compact forms that a page holds them in. Lengths are in Å."""

import base64
import gzip
from functools import cache
from html import escape
from importlib import metadata
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs


def pack(vertices: np.ndarray, faces: np.ndarray, meshes: bytearray) -> dict[str, Any]:
    """Append x, y, z on a 14-bit grid and the faces' corners, as differences, which pack well."""
    origin = vertices.min(axis=0)
    unit = float(np.ptp(vertices, axis=0).max()) / 2**14
    start = len(meshes) // 4
    for array in (np.round((vertices - origin) / unit), faces):
        meshes += np.diff(array.T, prepend=0).astype("<i4").tobytes()
    counts = {"vertices": len(vertices), "faces": len(faces)}
    return {"origin": origin.tolist(), "unit": unit, "start": start, **counts}


def whole_view(coords: np.ndarray) -> dict[str, Any]:
    """The camera that shows all of the (n, 3) points, across their widest directions."""
    offsets = coords - coords.mean(axis=0)
    depth, up, _ = np.linalg.eigh(offsets.T @ offsets)[1].T
    return {
        "centre": coords.mean(axis=0).tolist(),
        "radius": float(np.linalg.norm(offsets, axis=1).max()) + 1.5,
        "rotation": np.array([np.cross(up, depth), up, depth]).tolist(),
    }


def encoded(raw: bytes) -> str:
    return base64.b64encode(gzip.compress(raw, 6, mtime=0)).decode()


@cache
def library() -> dict[str, str]:
    """plotly.js, and its notice with the text of the licence, which a packed script would hide."""
    script = get_plotlyjs()
    notice = script[: script.find("*/") + 2] if script.startswith("/*") else ""
    files = [f for f in metadata.files("plotly") or [] if ".dist-info" in f.parts[0]]
    texts = [f.read_text("utf-8") for f in files if f.name.upper().startswith("LICENSE")]
    return {"library": encoded(script.encode()), "licence": escape("\n\n".join([notice, *texts]))}
