"""Test accuracy of untuned `adasps_adam` beside tuned Adam and other untuned rules."""

import functools
from pathlib import Path

import numpy as np
import optax
from tqdm import tqdm

import optax_polyak as polyak
from benchmarks.options import parse_folders
from optax_polyak._experiments.curves import table
from optax_polyak._experiments.data.images import load_images
from optax_polyak._experiments.results import Results, stack
from optax_polyak._experiments.studies.networks import CNN, MLP, ResNet
from optax_polyak._experiments.studies.training import train

EPOCHS, BATCH_SIZE, SEEDS = 8, 64, (0, 1, 2)
ADAM_RATES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
TASKS = {
    "MLP, MNIST": ("mnist", MLP(10)),
    "CNN, CIFAR-10": ("cifar10", CNN(10)),
    "ResNet-8, CIFAR-100": ("cifar100", ResNet(100, (1, 1, 1), 16, stem_stride=2)),
}


def optimizers(steps_per_epoch: int) -> dict[str, optax.GradientTransformation]:
    return {
        "adasps_adam": polyak.adasps_adam(steps_per_epoch),
        "adasps, restarts and momentum 0.9": polyak.adasps(
            restart_every=steps_per_epoch, momentum=0.9
        ),
        **{f"optax.adam({rate:g})": optax.adam(rate) for rate in ADAM_RATES},
        "optax.polyak_sgd": optax.polyak_sgd(),
        "optax.contrib.momo_adam": optax.contrib.momo_adam(),
        "optax.contrib.prodigy": optax.contrib.prodigy(),
        "optax.contrib.dog": optax.contrib.dog(),
    }


def main(data: Path, out: Path) -> str:
    settings = {"epochs": EPOCHS, "batch_size": BATCH_SIZE}
    results = Results(out, "networks", settings)
    rows: dict[str, list[str]] = {}
    leads = []
    for task, (name, model) in TASKS.items():
        images = load_images(name, data)
        means = {}
        steps = len(images.y_train) // BATCH_SIZE
        for method, optimizer in tqdm(optimizers(steps).items(), task, disable=None):
            run = functools.partial(train, model, optimizer, images, **settings)
            curves = [
                results.curve(task, method, seed, functools.partial(run, seed=seed))
                for seed in SEEDS
            ]
            final = stack(curves, "accuracy")[:, -1]
            means[method] = final.mean()
            rows.setdefault(method, []).append(f"{final.mean():.1f} ± {final.std():.1f}")
        best = np.max([mean for m, mean in means.items() if "optax.adam" in m])
        leads.append(f"{means['adasps_adam'] - best:+.1f}")
    rows["adasps_adam minus the best Adam"] = leads
    return table(["Test accuracy, %", *TASKS], [[m, *row] for m, row in rows.items()])


if __name__ == "__main__":
    print(main(*parse_folders(__doc__)))
