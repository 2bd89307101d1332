"""The tasks. Defaults are chosen on the first half; the second is run only to report."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.networks import images, physics, pretrained, tables, text
from benchmarks.networks.task import Task

Tasks = dict[str, Callable[[Path], Task]]

TUNING: Tasks = {
    "GPT": text.gpt,
    "GRU": text.gru,
    "CNN": images.cnn,
    "Autoencoder": images.autoencoder,
    "Regression, CPU time": tables.cpu_time,
    "Gaussian likelihood": tables.likelihood,
    "Skip-gram": text.skip_gram,
    "PINN, Poisson": physics.poisson,
    "LoRA, MiniLM": partial(pretrained.lora, model=pretrained.MINILM),
    "Fine-tuning, MiniLM": partial(pretrained.fine_tuning, model=pretrained.MINILM),
}
HELD_OUT: Tasks = {
    "Post-norm transformer": text.post_norm,
    "Stacked transformer": text.stacked,
    "ResNet": images.resnet,
    "VAE": images.vae,
    "Denoiser": images.denoiser,
    "Regression, bicycles": tables.bicycles,
    "Matrix completion": tables.completion,
    "PINN, Burgers": physics.burgers,
    "LoRA, E5": partial(pretrained.lora, model=pretrained.E5),
    "Fine-tuning, E5": partial(pretrained.fine_tuning, model=pretrained.E5),
}
