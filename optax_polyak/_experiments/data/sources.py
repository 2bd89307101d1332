"""Where the real data sets come from."""

from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_breast_cancer

from optax_polyak._experiments.data.libsvm import read_binary
from optax_polyak._experiments.errors import InputError

_SITE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary.html"
_STAND_IN = "rcv1_rebuilt"
# For each of the paper's sets: its name in `libsvmdata`, then the files that can hold it.
_SETS = {
    "duke": ("duke breast-cancer", "duke"),
    "rcv1": ("rcv1.binary", "rcv1_train.binary", "rcv1", _STAND_IN),
    "ijcnn1": ("ijcnn1", "ijcnn1"),
    "w8a": ("w8a", "w8a"),
}


def breast_cancer() -> tuple[np.ndarray, np.ndarray]:
    """The Wisconsin data that scikit-learn ships, standardized."""
    features, labels = load_breast_cancer(return_X_y=True)
    return (features - features.mean(0)) / features.std(0), 2.0 * labels - 1


def paper_set(name: str, folder: Path | None) -> tuple[str, Any, np.ndarray]:
    """The title to report the set under, its features and its labels of ±1."""
    remote, *stems = _SETS[name]
    remedy = f"get {stems[0]} (plain, .bz2, .gz or .xz) from {_SITE} and put it in"
    if folder is None:
        import libsvmdata

        try:
            features, labels = libsvmdata.fetch_dataset(remote)
        except (OSError, RuntimeError, EOFError) as error:
            raise InputError(
                f"{name} could not be downloaded: {remedy} a folder that you name with "
                f"--data, along with the other sets ({', '.join(_SETS)})."
            ) from error
        return name, features, np.where(labels == labels.max(), 1.0, -1.0)
    for stem in stems:
        for suffix in ("", ".bz2", ".gz", ".xz", ".txt"):
            if (path := folder / (stem + suffix)).is_file():
                title = f"{stem} (stand-in for {name})" if stem == _STAND_IN else name
                return title, *read_binary(path)
    raise InputError(f"{name} is not in {folder}: {remedy} that folder.")
