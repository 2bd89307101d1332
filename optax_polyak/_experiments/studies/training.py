"""The training loop of the image experiments."""

import functools
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

from optax_polyak._experiments.data.images import Images

_TEST_BATCH = 250
_MARGIN = 4  # pixels, by which a crop may be shifted


def augment(x: np.ndarray, black: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shifts each image at random over a black margin, and mirrors half of them."""
    count, height, width, channels = x.shape
    padded = np.full((count, height + 2 * _MARGIN, width + 2 * _MARGIN, channels), black)
    padded[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN] = x
    top, left = rng.integers(2 * _MARGIN + 1, size=(2, count))
    crops = [
        padded[k, i : i + height, j : j + width]
        for k, (i, j) in enumerate(zip(top, left, strict=True))
    ]
    return np.stack([crop[:, ::-1] if rng.random() < 0.5 else crop for crop in crops])


@functools.partial(jax.jit, static_argnums=0)
def _initialize(model: nn.Module, key: jax.Array, x: jax.Array) -> Any:
    return model.init(key, x, False)


@functools.partial(jax.jit, static_argnums=0)
def _value_and_grad(model: nn.Module, params: Any, stats: Any, x: Any, y: Any) -> Any:
    def loss(params: Any) -> tuple[jax.Array, Any]:
        logits, new_stats = model.apply(
            {"params": params, **stats}, x, True, mutable=list(stats)
        )
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, y)
        return losses.mean(), new_stats

    return jax.value_and_grad(loss, has_aux=True)(params)


@functools.partial(jax.jit, static_argnums=0)
def _predict(model: Any, variables: Any, x: jax.Array) -> jax.Array:
    return model.apply(variables, x, False).argmax(axis=-1)


def train(
    model: nn.Module,
    optimizer: optax.GradientTransformation,
    images: Images,
    *,
    epochs: int,
    batch_size: int,
    seed: int,
) -> dict[str, list[float]]:
    """Trains on augmented batches; returns loss, accuracy and step size by epoch.

    The network's gradient is compiled apart from the update, so that a comparison of
    optimizers compiles it once.
    """
    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def update(params: Any, state: Any, value: jax.Array, grads: Any) -> Any:
        updates, state = optimizer.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state

    stats = dict(_initialize(model, jax.random.key(seed), images.x_train[:1]))
    params = stats.pop("params")
    state = jax.jit(optimizer.init)(params)
    rng = np.random.default_rng(seed)
    size, black = len(images.y_train), images.x_train.min(axis=(0, 1, 2))
    history: dict[str, list[float]] = {
        name: [] for name in ("epoch", "loss", "accuracy", "learning_rate")
    }
    for epoch in range(1, epochs + 1):
        order = rng.permutation(size)[: size - size % batch_size]
        values = []
        for rows in order.reshape(-1, batch_size):
            x = augment(images.x_train[rows], black, rng)
            (value, stats), grads = _value_and_grad(
                model, params, stats, x, images.y_train[rows]
            )
            params, state = update(params, state, value, grads)
            values.append(value)
        predictions = [
            _predict(model, {"params": params, **stats}, images.x_test[i : i + _TEST_BATCH])
            for i in range(0, len(images.y_test), _TEST_BATCH)
        ]
        correct = np.concatenate(predictions) == images.y_test
        history["epoch"].append(epoch)
        history["loss"].append(float(np.mean(values)))
        history["accuracy"].append(100 * float(correct.mean()))
        step_size = optax.tree.get(state, "learning_rate", np.nan)
        history["learning_rate"].append(float(step_size))
    return history
