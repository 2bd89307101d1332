"""The paper's deep-learning comparison."""

import functools
import zlib
from pathlib import Path

import numpy as np
import optax
from tqdm import tqdm

import optax_polyak as polyak
from optax_polyak._experiments.data.images import load_images
from optax_polyak._experiments.errors import InputError
from optax_polyak._experiments.results import Results
from optax_polyak._experiments.studies.networks import RESNET_BLOCKS, ResNet
from optax_polyak._experiments.studies.training import train

BATCH_SIZE = 128
# The paper follows Loizou et al. (2021): depth, width, stem stride, epochs and images.
_FULL_PROTOCOL = 34, 64, 1, 200, 50000


def optimizers(steps: int) -> dict[str, optax.GradientTransformation]:
    """The paper's table, and AdaSPS (DL) at its default constant as well."""
    return {
        "AdaSPS (DL), c_scale 0.2": polyak.adasps(
            0.2, safeguard=False, restart_every=steps
        ),
        "AdaSPS (DL), c_scale 1": polyak.adasps(safeguard=False, restart_every=steps),
        "SPS": polyak.sps(0.2, growth=2 ** (1 / steps)),
        "DecSPS": polyak.decsps(max_learning_rate=1000.0),
        "SGD-M": optax.sgd(0.01, momentum=0.9),
        "AdaGrad": optax.adagrad(0.01, initial_accumulator_value=0.0, eps=1e-20),
        "Adam": optax.adam(1e-3),
    }


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(array.tobytes())


def run(
    data: Path,
    out: Path,
    *,
    depth: int,
    width: int,
    stem_stride: int,
    epochs: int,
    seeds: int,
) -> Results:
    sets = {name: load_images(name, data) for name in ("cifar10", "cifar100")}
    sizes = {name: len(images.y_train) for name, images in sets.items()}
    if min(sizes.values()) < BATCH_SIZE:
        raise InputError(f"A training set needs {BATCH_SIZE} images: {data} has {sizes}.")
    settings = {
        "depth": depth,
        "width": width,
        "stem_stride": stem_stride,
        "epochs": epochs,
        "batch_size": BATCH_SIZE,
        "training_images": sizes,
        "checksums": {name: [*map(_checksum, images)] for name, images in sets.items()},
        "reduced": (depth, width, stem_stride, epochs, min(sizes.values()))
        != _FULL_PROTOCOL,
    }
    results = Results(out, "cifar", settings)
    total = seeds * len(sets) * len(optimizers(1))
    with tqdm(total=total, desc="cifar", unit="run", disable=None) as bar:
        for name, images in sets.items():
            model = ResNet(images.num_classes, RESNET_BLOCKS[depth], width, stem_stride)
            for method, optimizer in optimizers(sizes[name] // BATCH_SIZE).items():
                for seed in range(seeds):
                    curve = functools.partial(
                        train,
                        model,
                        optimizer,
                        images,
                        epochs=epochs,
                        batch_size=BATCH_SIZE,
                        seed=seed,
                    )
                    results.curve(name, method, seed, curve)
                    bar.update()
    return results
