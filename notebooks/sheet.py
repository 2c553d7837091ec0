"""Small still pictures for the notebooks, which show wherever a notebook is viewed."""

import io
import tempfile
from pathlib import Path

from IPython import display
from PIL import Image

import gpuloc


def show(localized, orbitals=None):
    """Display what `gpuloc.write_png` draws, at half its size."""
    with tempfile.TemporaryDirectory() as folder:
        gpuloc.write_png(Path(folder, "sheet.png"), localized, orbitals=orbitals)
        with Image.open(Path(folder, "sheet.png")) as sheet:
            half = sheet.convert("RGB").reduce(2)
    small = io.BytesIO()
    half.quantize(128, Image.Quantize.MAXCOVERAGE).save(small, "png", optimize=True)
    display.display(display.Image(small.getvalue()))
