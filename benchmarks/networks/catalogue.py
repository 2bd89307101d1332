"""The tasks. All have served to choose the defaults, so none is held out."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.networks import (
    control,
    embeddings,
    games,
    hazards,
    images,
    inference,
    physics,
    scarce,
    tables,
    text,
    unusual,
)
from benchmarks.networks import pretrained as bert
from benchmarks.networks.task import Task

Tasks = dict[str, Callable[[Path], Task]]
_all_layers = partial(bert.adapt, depth=6)


def _with_large_batches(make: Callable[[Path], Task], data: Path) -> Task:
    task = make(data)
    is_text = make is text.gru
    return dataclasses.replace(
        task,
        batch_size=1024 // (text.CONTEXT if is_text else 1),
        steps=400 if is_text else 600,
    )


SUPERVISED: Tasks = {
    "GPT": text.gpt,
    "Post-norm transformer": text.post_norm,
    "Stacked transformer": text.stacked,
    "GRU": text.gru,
    "CNN": images.cnn,
    "ResNet": images.resnet,
    "MLP-Mixer": images.mixer,
    "Autoencoder": images.autoencoder,
    "VAE": images.vae,
    "Denoiser": images.denoiser,
    "MLP, letters": tables.letters,
    "Regression, CPU time": tables.cpu_time,
    "Regression, bicycles": tables.bicycles,
    "Gaussian likelihood": tables.likelihood,
    "Skip-gram": text.skip_gram,
    "Matrix completion": tables.completion,
    "PINN, Poisson": physics.poisson,
    "PINN, Burgers": physics.burgers,
    "LoRA, MiniLM": partial(bert.adapt, model=bert.MINILM, lora=True),
    "LoRA, E5": partial(bert.adapt, model=bert.E5, lora=True),
    "Fine-tuning, MiniLM": partial(bert.adapt, model=bert.MINILM),
    "Fine-tuning, E5": partial(bert.adapt, model=bert.E5),
}
# Two tasks of each of ten kinds.
OTHER_KINDS: Tasks = {
    "All layers, questions": partial(_all_layers, model=bert.MINILM),
    "All layers, letters": partial(
        _all_layers, model=bert.MINILM, examples=bert.letter_rows
    ),
    "GAN, ring": games.ring,
    "Policy, cart-pole": control.cart_pole,
    "Hierarchical model": inference.hierarchical,
    "Word factors": embeddings.cooccurrence,
    "Deep narrow MLP": unusual.deep_narrow,
    "SIREN": unusual.siren,
    "Wrong labels": scarce.wrong_labels,
    "Long run, characters": text.next_character,
    "All layers, reviews": partial(_all_layers, model=bert.RERANKER, examples=bert.reviews),
    "All layers, digits": partial(
        _all_layers, model=bert.RERANKER, examples=bert.digit_patches
    ),
    "GAN, digits": games.digit_images,
    "Policy, pendulum": control.pendulum,
    "Gaussian process": inference.gaussian_process,
    "Tensor factors": embeddings.digit_tensor,
    "Equilibrium model": unusual.equilibrium,
    "Neural ODE": unusual.oscillator,
    "Few wines": scarce.few_wines,
    "Long run, houses": tables.houses,
}
# With 1,024 rows or tokens a step, for wall times.
LARGE_BATCH: Tasks = {
    f"{name}, 1,024 rows": partial(_with_large_batches, SUPERVISED[name])
    for name in (
        "MLP, letters",
        "Regression, bicycles",
        "PINN, Burgers",
        "PINN, Poisson",
        "GRU",
    )
}
# Failures that a part of the optimizer exists to prevent, for the ablation alone.
HAZARDS: Tasks = {
    "Corrupt rows": hazards.corrupt_rows,
    "Nearby target": hazards.nearby_target,
    "Rare class": hazards.rare_class,
    "Sparse factors": embeddings.sparse_samples,
}
ALL = SUPERVISED | OTHER_KINDS | LARGE_BATCH | HAZARDS
# A run of these takes up to a minute on a CPU core, so they get three seeds, and AdamW with
# its rate tuned is their only peer.
EXPENSIVE = [name for name in ALL if name.startswith("All layers")]
FIVE_SEEDS = (OTHER_KINDS | HAZARDS).keys() - EXPENSIVE
# A run of these takes a few seconds at most, so they also serve to compare settings.
QUICK = [
    *("Autoencoder", "MLP, letters", "Regression, CPU time", "Regression, bicycles"),
    *("Gaussian likelihood", "Skip-gram", "Matrix completion", "LoRA, MiniLM"),
    *("Policy, cart-pole", "Hierarchical model", "Word factors", "Deep narrow MLP"),
    *("SIREN", "Wrong labels", "Policy, pendulum", "Gaussian process", "Tensor factors"),
    *("Equilibrium model", "Neural ODE", "Few wines"),
]
WITH_KRON = [
    *("Deep narrow MLP", "SIREN", "Wrong labels"),
    *("Equilibrium model", "Neural ODE", "Few wines"),
]
