"""Classifiers of CIFAR-10, and generative models of MNIST."""

from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.networks.task import Arrays, Task, cross_entropy, from_module
from optax_polyak._experiments.data.images import load_images


def cifar(data: Path) -> tuple[Arrays, Arrays]:
    images = load_images("cifar10", data)
    return images[:2], images[2:]


def digits(data: Path) -> tuple[Arrays, Arrays]:
    """At 14 × 14 pixels, each from 0 to 1."""
    with np.load(data / "mnist.npz") as file:
        sets = [file[name].reshape(-1, 14, 2, 14, 2) for name in ("x_train", "x_test")]
    train, test = (np.float32(x.mean((2, 4)).reshape(-1, 196) / 255) for x in sets)
    return (train,), (test,)


class CNN(nn.Module):
    @nn.compact
    def __call__(self, key: jax.Array, x: jax.Array, labels: jax.Array) -> jax.Array:
        for width in (16, 32, 64):
            x = nn.relu(nn.Conv(width, (3, 3), 2)(x))
        x = nn.relu(nn.Dense(64)(x.reshape(len(x), -1)))
        return cross_entropy(nn.Dense(10)(x), labels)


class ResNet(nn.Module):
    @nn.compact
    def __call__(self, key: jax.Array, x: jax.Array, labels: jax.Array) -> jax.Array:
        def conv(x: jax.Array, width: int, size: int, stride: int = 1) -> jax.Array:
            he = nn.initializers.he_normal()
            layer = nn.Conv(width, (size, size), stride, use_bias=False, kernel_init=he)
            return nn.GroupNorm(4)(layer(x))

        x = nn.relu(conv(x, 16, 4, 4))
        for width, stride in ((16, 1), (32, 2), (32, 1)):
            shortcut = x if stride == 1 else conv(x, width, 1, stride)
            x = nn.relu(shortcut + conv(nn.relu(conv(x, width, 3, stride)), width, 3))
        return cross_entropy(nn.Dense(10)(x.mean((1, 2))), labels)


class Mixer(nn.Module):
    @nn.compact
    def __call__(self, key: jax.Array, x: jax.Array, labels: jax.Array) -> jax.Array:
        def mix(x: jax.Array) -> jax.Array:
            return nn.Dense(x.shape[-1])(nn.gelu(nn.Dense(48)(x)))

        x = nn.Dense(32)(x.reshape(-1, 4, 8, 4, 24).swapaxes(2, 3).reshape(len(x), 16, -1))
        for _ in range(2):
            x += mix(nn.LayerNorm()(x).mT).mT
            x += mix(nn.LayerNorm()(x))
        return cross_entropy(nn.Dense(10)(nn.LayerNorm()(x).mean(1)), labels)


class Autoencoder(nn.Module):
    @nn.compact
    def __call__(self, key: jax.Array, image: jax.Array) -> jax.Array:
        x = image
        for width in (128, 64, 16, 64, 128):
            x = nn.tanh(nn.Dense(width)(x))
        return jnp.mean((nn.sigmoid(nn.Dense(196)(x)) - image) ** 2)


class VAE(nn.Module):
    @nn.compact
    def __call__(self, key: jax.Array, image: jax.Array) -> jax.Array:
        mean, log_var = jnp.split(nn.Dense(24)(nn.relu(nn.Dense(128)(image))), 2, 1)
        code = mean + jnp.exp(log_var / 2) * jax.random.normal(key, mean.shape)
        logits = nn.Dense(196)(nn.relu(nn.Dense(128)(code)))
        divergence = (mean**2 + jnp.exp(log_var) - 1 - log_var).sum(1) / 2
        misfit = optax.sigmoid_binary_cross_entropy(logits, image).sum(1)
        return jnp.mean(misfit + divergence)


class Denoiser(nn.Module):
    """A diffusion model that predicts the clean image."""

    @nn.compact
    def __call__(self, key: jax.Array, image: jax.Array) -> jax.Array:
        keys, image = jax.random.split(key), 2 * image - 1
        angle = jax.random.uniform(keys[0], (len(image), 1)) * jnp.pi / 2
        noise = jax.random.normal(keys[1], image.shape)
        x = nn.Dense(96)(jnp.cos(angle) * image + jnp.sin(angle) * noise)
        time = jnp.cos(angle * jnp.arange(16))
        for _ in range(2):
            h = nn.silu(nn.Dense(96)(nn.LayerNorm()(x)) + nn.Dense(96)(time))
            x += nn.Dense(96, kernel_init=nn.initializers.zeros)(h)
        return jnp.mean((nn.Dense(196)(x) - image) ** 2)


def cnn(data: Path) -> Task:
    return from_module(CNN(), *cifar(data), 32, 500)


def resnet(data: Path) -> Task:
    return from_module(ResNet(), *cifar(data), 32, 500)


def mixer(data: Path) -> Task:
    return from_module(Mixer(), *cifar(data), 32, 500)


def autoencoder(data: Path) -> Task:
    return from_module(Autoencoder(), *digits(data), 64, 1000)


def vae(data: Path) -> Task:
    return from_module(VAE(), *digits(data), 64, 1000)


def denoiser(data: Path) -> Task:
    return from_module(Denoiser(), *digits(data), 64, 1000)
