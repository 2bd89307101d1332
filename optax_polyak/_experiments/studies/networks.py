"""The paper's image classifier, in Flax."""

import functools

import flax.linen as nn
import jax

RESNET_BLOCKS = {10: (1, 1, 1, 1), 18: (2, 2, 2, 2), 34: (3, 4, 6, 3)}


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
