"""Readers for `.npz` image sets and the official CIFAR archives."""

import pickle
import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from optax_polyak._experiments.errors import InputError

_ARCHIVES = {"cifar10": "cifar-10", "cifar100": "cifar-100"}
_ARRAYS = ("x_train", "y_train", "x_test", "y_test")
_CHANNELS = (1, 3)
_PIXELS = 3 * 32 * 32


class Images(NamedTuple):
    """Standardized float32 images, channels last, with integer labels."""

    x_train: np.ndarray
    y_train: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray

    @property
    def num_classes(self) -> int:
        return int(max(self.y_train.max(), self.y_test.max())) + 1


def load_images(name: str, folder: Path) -> Images:
    """Reads the data set from `folder`, preferring an official archive to `.npz`."""
    names = [f"{name}.npz"]
    if name in _ARCHIVES:
        names[:0] = [f"{_ARCHIVES[name]}-{k}.tar.gz" for k in ("binary", "python")]
    path = next((folder / n for n in names if (folder / n).is_file()), None)
    if path is None:
        raise InputError(
            f"{name} is not in {folder}: put {' or '.join(names)} there, or name "
            "another folder with --data. The CIFAR archives are at "
            "https://www.cs.toronto.edu/~kriz/cifar.html."
        )
    try:
        arrays = _read_npz(path) if path.suffix == ".npz" else _read_archive(path)
        return _standardize(*arrays)
    except (
        OSError,
        EOFError,
        KeyError,
        ValueError,
        pickle.UnpicklingError,
        tarfile.TarError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"{path} cannot be read ({error}): replace it with a complete copy."
        ) from error


def _read_npz(path: Path) -> list[np.ndarray]:
    if not zipfile.is_zipfile(path):  # NumPy would advise loading it as a pickle
        raise ValueError("it is no .npz archive")
    with path.open("rb") as stream, np.load(stream) as file:
        if missing := [name for name in _ARRAYS if name not in file]:
            raise ValueError(f"it lacks the arrays {', '.join(missing)}")
        return [file[name] for name in _ARRAYS]


def _read_archive(path: Path) -> list[np.ndarray]:
    batches = {}
    with tarfile.open(path) as archive:
        for member in archive:
            name = PurePosixPath(member.name)
            file = archive.extractfile(member) if member.isfile() else None
            if file and name.stem.startswith(("data_batch", "train", "test")):
                read = _read_binary if name.suffix == ".bin" else _read_pickle
                batches[name.stem] = read(file, 2 if "100" in path.name else 1)
    arrays = []
    for is_test in (False, True):
        split = [batches[k] for k in sorted(batches) if k.startswith("test") == is_test]
        if not split:
            raise ValueError("it lacks the training or the test batches")
        x, y = (np.concatenate(part) for part in zip(*split, strict=True))
        arrays += [x.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), y]
    return arrays


def _read_binary(file: IO[bytes], num_labels: int) -> tuple[np.ndarray, np.ndarray]:
    """A record is its labels, the finest last, then its pixels."""
    records = np.frombuffer(file.read(), np.uint8).reshape(-1, num_labels + _PIXELS)
    return records[:, num_labels:], records[:, num_labels - 1]


def _read_pickle(file: IO[bytes], num_labels: int) -> tuple[np.ndarray, np.ndarray]:
    batch = _ArrayUnpickler(file, encoding="latin1").load()
    labels = batch["fine_labels" if num_labels == 2 else "labels"]
    return batch["data"], np.asarray(labels)


class _ArrayUnpickler(pickle.Unpickler):
    """Builds NumPy arrays and nothing else, so that an archive cannot run code."""

    def find_class(self, module: str, name: str) -> Any:
        allowed = {
            "ndarray": np.ndarray,
            "dtype": np.dtype,
            "_reconstruct": np.empty(0).__reduce__()[0],
        }
        if module.partition(".")[0] != "numpy" or name not in allowed:
            raise pickle.UnpicklingError(f"it holds {module}.{name}, not an array")
        return allowed[name]


def _channels_last(x: np.ndarray) -> np.ndarray:
    x = x.reshape(*x.shape[:3], -1)
    if x.shape[3] in _CHANNELS:
        return x
    if x.shape[1] in _CHANNELS:
        return x.transpose(0, 2, 3, 1)
    raise ValueError(f"images of shape {x.shape} have no axis of 1 or 3 channels")


def _standardize(*arrays: np.ndarray) -> Images:
    x_train, y_train, x_test, y_test = arrays
    for x, y in ((x_train, y_train), (x_test, y_test)):
        if x.ndim not in (3, 4) or len(x) != y.size or not y.size:
            raise ValueError(f"images of shape {x.shape} have {y.size} labels")
    x_train, x_test = (_channels_last(x).astype(np.float32) for x in (x_train, x_test))
    mean = x_train.mean(axis=(0, 1, 2), dtype=np.float64).astype(np.float32)
    std = x_train.std(axis=(0, 1, 2), dtype=np.float64).astype(np.float32)
    for x in (x_train, x_test):
        x -= mean
        x /= np.where(std > 0, std, 1)
    y_train, y_test = (y.ravel().astype(np.int32) for y in (y_train, y_test))
    return Images(x_train, y_train, x_test, y_test)
