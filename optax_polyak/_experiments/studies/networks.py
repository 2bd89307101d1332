"""The paper's image classifier, in Flax."""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax

RESNET_BLOCKS = {10: (1, 1, 1, 1), 18: (2, 2, 2, 2), 34: (3, 4, 6, 3)}


def _as_in_pytorch(fan_in: int) -> Callable[..., jax.Array]:
    """PyTorch's default for weights and biases: uniform within 1/√fan_in of 0."""
    bound = fan_in**-0.5
    return functools.partial(jax.random.uniform, minval=-bound, maxval=bound)


def _conv(x: jax.Array, features: int, size: int, stride: int = 1) -> jax.Array:
    """Padded on both sides. Flax's default would pad only one at a stride of 2."""
    init = _as_in_pytorch(size**2 * x.shape[-1])
    padding = size // 2
    return nn.Conv(
        features, (size, size), stride, padding, use_bias=False, kernel_init=init
    )(x)


class ResNet(nn.Module):
    """The residual network of He et al. (2016) with a 3x3 stem for small images."""

    num_classes: int
    blocks: tuple[int, ...] = RESNET_BLOCKS[34]
    width: int = 64
    stem_stride: int = 1

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        norm = functools.partial(nn.BatchNorm, use_running_average=not train, momentum=0.9)
        x = nn.relu(norm()(_conv(x, self.width, 3, self.stem_stride)))
        for stage, depth in enumerate(self.blocks):
            features = self.width * 2**stage
            for block in range(depth):
                stride = 2 if stage > 0 and block == 0 else 1
                y = nn.relu(norm()(_conv(x, features, 3, stride)))
                y = norm()(_conv(y, features, 3))
                if stride > 1:
                    x = norm()(_conv(x, features, 1, stride))
                x = nn.relu(x + y)
        init = _as_in_pytorch(x.shape[-1])
        return nn.Dense(self.num_classes, kernel_init=init, bias_init=init)(
            x.mean(axis=(1, 2))
        )
