"""`python -m tests.docs.notebooks` runs the notebooks and renews their stored outputs."""

import base64
import io

import nbformat
from nbclient import NotebookClient
from PIL import Image

from tests.docs.recipes import ROOT

PATHS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def _shrunk(png):
    image, smaller = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    image.convert("RGB").quantize(64).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def renew(path):
    notebook = nbformat.read(path, as_version=4)
    metadata = nbformat.from_dict(notebook.metadata)
    NotebookClient(notebook, timeout=300, record_timing=False).execute()
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if "image/png" in output.get("data", ()):
            output.data["image/png"] = _shrunk(output.data["image/png"])
    notebook.metadata = metadata
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in PATHS:
        renew(path)
