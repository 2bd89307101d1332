"""The peers, as a careful user sets them up: clipping, 5% warm-up and cosine decay."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from benchmarks.networks.task import Tree


def warm_up(steps: Any, rate: Any) -> optax.Schedule:
    return lambda t: rate * jnp.minimum(1, (t + 1) / (0.05 * steps))


def cosine(steps: Any, rate: Any) -> optax.Schedule:
    """Optax's own schedules take no traced length."""

    def schedule(t: Any) -> jax.Array:
        share = jnp.clip((t / steps - 0.05) / 0.95, 0, 1)
        return warm_up(steps, rate)(t) * (1 + jnp.cos(jnp.pi * share)) / 2

    return schedule


def clipped(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(1.0), optimizer)


def adam(steps: Any, rate: Any) -> optax.GradientTransformation:
    return clipped(optax.adam(cosine(steps, rate)))


def _matrices(params: Tree) -> Tree:
    """Shows Muon the matrices in kernels and stacks, which by default it leaves to Adam."""

    def axes(path: Any, leaf: jax.Array) -> Any:
        first = int("Scan" in jax.tree_util.keystr(path))
        if leaf.ndim - first < 2:
            return None
        by_head = first and leaf.ndim == 4 and leaf.shape[1] > leaf.shape[2]
        cut = 2 if by_head else leaf.ndim - 1
        inputs, outputs = tuple(range(first, cut)), tuple(range(cut, leaf.ndim))
        return optax.contrib.MuonDimensionNumbers(inputs, outputs)

    return jax.tree.map_with_path(axes, params)


def muon(steps: Any, rate: Any) -> optax.GradientTransformation:
    schedule = cosine(steps, rate)
    return clipped(optax.contrib.muon(schedule, muon_weight_dimension_numbers=_matrices))


def prodigy(steps: Any, rate: Any) -> optax.GradientTransformation:
    return clipped(optax.contrib.prodigy(cosine(steps, rate), safeguard_warmup=True))


def schedule_free(steps: Any, rate: Any) -> optax.GradientTransformation:
    """`optax.contrib.schedule_free_adamw`, with a warm-up of traced length."""
    schedule = warm_up(steps, rate)
    base = optax.chain(
        optax.scale_by_rms(0.999, eps_in_sqrt=False, bias_correction=True),
        optax.scale_by_learning_rate(schedule),
    )
    return clipped(optax.contrib.schedule_free(base, schedule))
