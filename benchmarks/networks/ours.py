"""`auto_adamw`, as users call it."""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp

import optax_polyak as polyak
from benchmarks.networks.peers import matrices
from benchmarks.networks.scores import Score, Scores
from benchmarks.networks.task import Tree
from benchmarks.networks.training import Factory, Setting


def default(steps: Any, setting: Setting, momentum: float | None) -> Any:
    """The setting's rate is `step_scale`."""
    options = {"weight_decay": setting.decay, "mask": matrices, "momentum": momentum}
    return polyak.auto_adamw(steps, step_scale=setting.rate, **options)


def open_ended(steps: Any, setting: Setting, momentum: float | None) -> Any:
    return default(None, setting, momentum)


@functools.cache
def label(factory: Factory) -> str:
    """With a hash of the step's code, so that no saved loss outlives a change to it."""

    def step(steps: Any, setting: Setting, params: Tree) -> Any:
        opt = factory(steps, setting, None)
        return opt.update(params, opt.init(params), params)

    shapes = (1500, 600), (1000, 20), (100, 1), (5,), ()
    params = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    code = jax.jit(step).lower(100, Setting(), params).as_text()
    return f"auto_adamw {hashlib.sha256(code.encode()).hexdigest()[:12]}"


def score(
    scores: Scores, factory: Factory = default, length: float = 1, **changes: float
) -> Score:
    return scores.at(label(factory), factory, Setting(1.0)._replace(**changes), length)
