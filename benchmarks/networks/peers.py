"""The peers, as a careful user sets them up: clipping, 5% warm-up and cosine decay."""

import re
import sys
from typing import Any

import jax
import jax.numpy as jnp
import optax

from benchmarks.networks.task import Tree
from benchmarks.networks.training import Setting

Optimizer = optax.GradientTransformation


def warm_up(steps: Any, rate: Any) -> optax.Schedule:
    return lambda t: rate * jnp.minimum(1, (t + 1) / (0.05 * steps))


def cosine(steps: Any, rate: Any) -> optax.Schedule:
    """Optax's own schedules take no traced length."""

    def schedule(t: Any) -> jax.Array:
        share = jnp.clip((t / steps - 0.05) / 0.95, 0, 1)
        return warm_up(steps, rate)(t) * (1 + jnp.cos(jnp.pi * share)) / 2

    return schedule


def clipped(optimizer: Optimizer) -> Optimizer:
    return optax.chain(optax.clip_by_global_norm(1.0), optimizer)


def matrices(params: Tree) -> Tree:
    """Biases and gains are not decayed."""
    return jax.tree.map(lambda x: x.ndim > 1, params)


def adamw(steps: Any, setting: Setting, momentum: float | None) -> Optimizer:
    schedule, decay = cosine(steps, setting.rate), setting.decay
    return clipped(
        optax.adamw(schedule, momentum or 0.9, weight_decay=decay, mask=matrices)
    )


def sgd(steps: Any, setting: Setting, momentum: float | None) -> Optimizer:
    return clipped(optax.sgd(cosine(steps, setting.rate), momentum or 0.9))


def constant_adam(steps: Any, setting: Setting, momentum: float | None) -> Optimizer:
    return clipped(optax.adam(setting.rate, momentum or 0.9))


def hidden_matrices(params: Tree) -> Tree:
    """Muon's leaves, with the matrices in kernels and stacks, but no embedding or head."""
    # Optax also calls this with Adam's leaves masked, and the head must stay the same.
    leaves = jax.tree.leaves_with_path(params, lambda x: isinstance(x, optax.MaskedNode))
    names = [jax.tree_util.keystr(path) for path, _ in leaves]
    outermost = (re.match(r"\['params'\]\['Dense_(\d+)", name) for name in names)
    last = max((int(found[1]) for found in outermost if found), default=-1)
    for_adam = rf"[eE]mbed|positions|'head|^\['params'\]\['Dense_{last}'"

    def axes(path: Any, leaf: jax.Array) -> Any:
        name = jax.tree_util.keystr(path)
        first = int("Scan" in name)
        if leaf.ndim - first < 2 or re.search(for_adam, name):
            return None
        by_head = first and leaf.ndim == 4 and leaf.shape[1] > leaf.shape[2]
        cut = 2 if by_head else leaf.ndim - 1
        inputs, outputs = tuple(range(first, cut)), tuple(range(cut, leaf.ndim))
        return optax.contrib.MuonDimensionNumbers(inputs, outputs)

    return jax.tree.map_with_path(axes, params)


def muon(steps: Any, setting: Setting, momentum: float | None) -> Optimizer:
    return clipped(
        optax.contrib.muon(
            cosine(steps, setting.rate),
            beta=momentum or 0.95,
            weight_decay=setting.decay,
            adam_b1=momentum or 0.9,
            adam_learning_rate=cosine(steps, setting.other_rate),
            muon_weight_dimension_numbers=hidden_matrices,
        )
    )


def kron(steps: Any, setting: Setting, momentum: float | None) -> Optimizer:
    """It bounds its own steps, and its authors advise against clipping."""
    # psgd-jax 0.2.9 imports a private module that Optax has since dropped.
    sys.modules.setdefault("optax._src.clipping", optax.transforms)
    from psgd_jax.kron import scale_by_kron

    return optax.chain(
        # It claims to take extra arguments, and does not.
        optax.GradientTransformation(*scale_by_kron(b1=momentum or 0.9)),
        optax.add_decayed_weights(setting.decay, matrices),
        optax.scale_by_learning_rate(cosine(steps, setting.rate)),
    )


def prodigy(steps: Any, setting: Setting, momentum: float | None) -> Optimizer:
    schedule, betas = cosine(steps, setting.rate), (momentum or 0.9, 0.999)
    return clipped(optax.contrib.prodigy(schedule, betas, safeguard_warmup=True))


def schedule_free(steps: Any, setting: Setting, momentum: float | None) -> Optimizer:
    """`optax.contrib.schedule_free_adamw`, with a warm-up of traced length."""
    schedule = warm_up(steps, setting.rate)
    base = optax.chain(
        optax.scale_by_rms(0.999, eps_in_sqrt=False, bias_correction=True),
        optax.add_decayed_weights(setting.decay, matrices),
        optax.scale_by_learning_rate(schedule),
    )
    return clipped(optax.contrib.schedule_free(base, schedule, momentum or 0.9))
