"""`python -m tests.docs.notebooks DATA [NOTEBOOK…]` renews the notebooks' stored outputs.

The folder DATA holds `cifar10.npz`.
"""

import base64
import io
import sys
import tarfile
import tempfile
from pathlib import Path

import nbformat
import numpy as np
from nbclient import NotebookClient
from PIL import Image

from tests.docs.recipes import ROOT

PATHS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def _shrunk(png):
    image, smaller = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    image.convert("RGB").quantize(32).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def write_cifar(folder, x_train, y_train, x_test, y_test):
    """In the official binary format, so that the notebook downloads nothing."""
    with tarfile.open(
        Path(folder, "cifar-10-binary.tar.gz"), "w:gz", compresslevel=1
    ) as tar:
        for name, x, y in (
            ("data_batch_1", x_train, y_train),
            ("test_batch", x_test, y_test),
        ):
            records = np.uint8(np.c_[y, x.transpose(0, 3, 1, 2).reshape(len(y), -1)])
            member = tarfile.TarInfo(f"cifar-10-batches-bin/{name}.bin")
            member.size = records.size
            tar.addfile(member, io.BytesIO(records.tobytes()))


def write_upload_dialog(folder, wheel):
    """A stand-in for `google.colab.files`, in which the user chooses that wheel."""
    (package := Path(folder, "google", "colab")).mkdir(parents=True)
    (package / "output.py").touch()  # JAX imports this wherever it finds Colab.
    (package / "files.py").write_text(
        f"import pathlib\nwheel = pathlib.Path({str(wheel)!r})\n"
        "def upload(): return {wheel.name: wheel.read_bytes()}\n"
    )


def renew(path, folder):
    notebook = nbformat.read(path, as_version=4)
    metadata = nbformat.from_dict(notebook.metadata)
    NotebookClient(notebook, timeout=300, record_timing=False).execute(cwd=folder)
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if "image/png" in output.get("data", ()):
            output.data["image/png"] = _shrunk(output.data["image/png"])
    notebook.metadata = metadata
    nbformat.write(notebook, path)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        with np.load(Path(sys.argv[1], "cifar10.npz")) as file:
            names = "x_train", "y_train", "x_test", "y_test"
            write_cifar(folder, *(file[name] for name in names))
        for path in sys.argv[2:] or PATHS:
            renew(path, folder)
