"""Flax image classifiers."""

import functools

import flax.linen as nn
import jax

RESNET_BLOCKS = {10: (1, 1, 1, 1), 18: (2, 2, 2, 2), 34: (3, 4, 6, 3)}


class MLP(nn.Module):
    """Two hidden layers."""

    num_classes: int
    width: int = 256

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        x = x.reshape(len(x), -1)
        for _ in range(2):
            x = nn.relu(nn.Dense(self.width)(x))
        return nn.Dense(self.num_classes)(x)


class CNN(nn.Module):
    """Three strided convolutions and a linear layer."""

    num_classes: int
    width: int = 32

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        for features in (self.width, self.width, 2 * self.width):
            x = nn.relu(nn.Conv(features, (3, 3), 2)(x))
        return nn.Dense(self.num_classes)(x.reshape(len(x), -1))


class ResNet(nn.Module):
    """The residual network of He et al. (2016) with a 3x3 stem for small images."""

    num_classes: int
    blocks: tuple[int, ...] = RESNET_BLOCKS[34]
    width: int = 64
    stem_stride: int = 1

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        conv = functools.partial(
            nn.Conv, use_bias=False, kernel_init=nn.initializers.he_normal()
        )
        norm = functools.partial(nn.BatchNorm, use_running_average=not train, momentum=0.9)
        x = nn.relu(norm()(conv(self.width, (3, 3), self.stem_stride)(x)))
        for stage, depth in enumerate(self.blocks):
            features = self.width * 2**stage
            for block in range(depth):
                stride = 2 if stage > 0 and block == 0 else 1
                y = nn.relu(norm()(conv(features, (3, 3), stride)(x)))
                y = norm()(conv(features, (3, 3))(y))
                if stride > 1:
                    x = norm()(conv(features, (1, 1), stride)(x))
                x = nn.relu(x + y)
        return nn.Dense(self.num_classes)(x.mean(axis=(1, 2)))
