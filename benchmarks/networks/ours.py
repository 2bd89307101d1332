"""`auto_adamw`, as users call it and with one part turned off at a time."""

import contextlib
import functools
import hashlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import optax

import optax_polyak as polyak
from benchmarks.networks.peers import matrices
from benchmarks.networks.scores import Score, Scores
from benchmarks.networks.task import Tree
from benchmarks.networks.training import Factory, Setting
from optax_polyak._heuristics.auto_adamw import (
    norms,
    optimizer,
    orthogonal,
    pretraining,
    step_size,
    units,
)

# Each turns a part off by replacing constants: (module, name, value).
ABLATIONS: dict[str, list[tuple[Any, str, Any]]] = {
    "No orthogonalization": [(orthogonal, "_QUINTIC", (1, 0, 0))],
    # The share then rises as if every slope were positive.
    "No search": [
        (step_size, "_GAIN", 1e-5),
        (step_size, "_PRETRAINED_GAIN", 5e-6),
        (step_size, "_OFFSET", 1e6),
    ],
    "No test for pretraining": [(pretraining, "_WIDEST_INITIAL_RANGE", 1e6)],
    "No lengthening": [(step_size, "_LENGTHENING", 1)],
    "No catching up": [(step_size, "_CATCH_UP", 0)],
    "No back-off": [(step_size, "_LARGEST_RISE", 1)],
    "No damping": [(norms, "_LEAST_DAMPING", 1)],
    "No growth": [(units, "_LARGEST_UNIT", 0)],
    "No kept units": [(units, "_LARGEST_KEPT", 0)],
}


def default(steps: Any, setting: Setting, momentum: float | None) -> Any:
    """The setting's rate is `step_scale`."""
    options = {"weight_decay": setting.decay, "mask": matrices, "momentum": momentum}
    return polyak.auto_adamw(steps, step_scale=setting.rate, **options)


def open_ended(steps: Any, setting: Setting, momentum: float | None) -> Any:
    return default(None, setting, momentum)


@contextlib.contextmanager
def _ablating(number: jax.Array) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        # The jitted step would keep the constants of its first trace.
        stack.enter_context(
            mock.patch.object(optimizer, "step", optimizer.step.__wrapped__)
        )
        for k, changes in enumerate(ABLATIONS.values(), 1):
            for module, name, value in changes:
                both = jnp.array([value, getattr(module, name)], float)
                chosen = jnp.where(number == k, *both)
                stack.enter_context(mock.patch.object(module, name, chosen))
        yield


def ablated(steps: Any, setting: Setting, momentum: float | None) -> Any:
    """`other_rate` numbers the ablation, from 1. It is traced, so all compile as one."""
    whole = default(steps, setting, momentum)

    def update(*arguments: Tree, **extra: Any) -> Any:
        with _ablating(setting.other_rate):
            return whole.update(*arguments, **extra)

    return optax.GradientTransformationExtraArgs(whole.init, update)


@functools.cache
def label(factory: Factory) -> str:
    """With a hash of the step's code, so that no saved loss outlives a change to it."""

    def step(steps: Any, setting: Setting, params: Tree) -> Any:
        opt = factory(steps, setting, None)
        return opt.update(params, opt.init(params), params)

    shapes = (1500, 600), (1000, 20), (5,)
    params = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    code = jax.jit(step).lower(100, Setting(), params).as_text()
    return f"auto_adamw {hashlib.sha256(code.encode()).hexdigest()[:12]}"


def score(
    scores: Scores, factory: Factory = default, length: float = 1, **changes: float
) -> Score:
    return scores.at(label(factory), factory, Setting(1.0)._replace(**changes), length)
