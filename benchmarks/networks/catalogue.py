"""The tasks. Defaults are chosen on the first group; never tune on the second."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.networks import images, physics, pretrained, tables, text
from benchmarks.networks.task import Task

Tasks = dict[str, Callable[[Path], Task]]

TUNING: Tasks = {
    "GPT": text.gpt,
    "Post-norm transformer": text.post_norm,
    "GRU": text.gru,
    "CNN": images.cnn,
    "Autoencoder": images.autoencoder,
    "Denoiser": images.denoiser,
    "Regression, CPU time": tables.cpu_time,
    "Gaussian likelihood": tables.likelihood,
    "Skip-gram": text.skip_gram,
    "PINN, Poisson": physics.poisson,
    "LoRA, MiniLM": partial(pretrained.lora, model=pretrained.MINILM),
    "Fine-tuning, MiniLM": partial(pretrained.fine_tuning, model=pretrained.MINILM),
}
HELD_OUT: Tasks = {
    "Stacked transformer": text.stacked,
    "ResNet": images.resnet,
    "MLP-Mixer": images.mixer,
    "MLP, letters": tables.letters,
    "VAE": images.vae,
    "Regression, bicycles": tables.bicycles,
    "Matrix completion": tables.completion,
    "PINN, Burgers": physics.burgers,
    "LoRA, E5": partial(pretrained.lora, model=pretrained.E5),
    "Fine-tuning, E5": partial(pretrained.fine_tuning, model=pretrained.E5),
}
