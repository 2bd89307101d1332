"""`auto_adamw`, whole and with one part taken out at a time."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

import optax_polyak as polyak
from benchmarks.networks.scores import SEEDS, Score, Scores
from benchmarks.networks.task import Factory, Tree
from optax_polyak._networks.auto_adamw import Parts, assemble, momentum_for, parts
from optax_polyak._networks.leaf_sizes import LeafSizesState, scale_by_leaf_size
from optax_polyak._networks.orthogonal import orthogonalize
from optax_polyak._networks.rotated_adam import scale_by_rotated_adam
from optax_polyak._networks.step_size import LEAST_SHARE, scale_by_tempered_polyak


def whole(steps: Any, _: Any) -> optax.GradientTransformation:
    return polyak.auto_adamw(steps)


def _replacing(changes: Callable[[Any], Parts]) -> Factory:
    return lambda steps, _: assemble(parts(steps) | changes(steps))


def _blending(blend: Callable[[jax.Array, jax.Array], jax.Array]) -> Factory:
    return _replacing(lambda t: {"step_size": scale_by_tempered_polyak(t, blend=blend)})


def _one_size() -> optax.GradientTransformation:
    """Every leaf gets the geometric mean, over all entries, of the leaves' sizes."""
    own = scale_by_leaf_size()

    def init(params: Tree) -> LeafSizesState:
        logs = jax.tree.map(
            lambda x, s: x.size * jnp.log(s), params, own.init(params).sizes
        )
        mean = jnp.exp(optax.tree.sum(logs) / optax.tree.size(params))
        return LeafSizesState(jax.tree.map(lambda _: mean, params))

    return optax.GradientTransformation(init, own.update)


ABLATIONS = {
    "No basis": _replacing(
        lambda t: {"adam": scale_by_rotated_adam(momentum_for(t), False)}
    ),
    "No evening": _replacing(lambda t: {"orthogonal": orthogonalize(False)}),
    "No ratio": _blending(lambda prior, ratio: 0.8 * prior),
    "No prior": _blending(lambda prior, ratio: jnp.maximum(ratio, LEAST_SHARE * prior)),
    "One size": _replacing(lambda t: {"sizes": _one_size()}),
    "No clipping": _replacing(lambda t: {"outliers": optax.identity()}),
    "Momentum 0.9": _replacing(lambda t: {"adam": scale_by_rotated_adam(0.9)}),
}


@functools.cache
def _fingerprint(factory: Factory) -> str:
    """Of the code that a step runs, so that no saved loss outlives a change to it."""

    def step(steps: Any, params: Tree, value: Any) -> Any:
        optimizer = factory(steps, 0.0)
        return optimizer.update(params, optimizer.init(params), params, value=value)

    shapes = (1500, 600), (1000, 20), (5,)
    params = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    code = jax.jit(step).lower(100, params, 1.0).as_text()
    return hashlib.sha256(code.encode()).hexdigest()[:12]


def score(
    scores: Scores,
    factory: Factory = whole,
    length: float = 1,
    seeds: Sequence[int] = SEEDS,
) -> Score:
    return scores.at(f"auto_adamw {_fingerprint(factory)}", factory, 0.0, length, seeds)
