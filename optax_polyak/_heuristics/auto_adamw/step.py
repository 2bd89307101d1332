"""The state of `auto_adamw`, and one step as a sequence of its parts."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import trees
from optax_polyak._base.scalars import counter, increment, positive_or
from optax_polyak._base.trees import (
    Tree,
    all_finite,
    cast_like,
    dot,
    entries,
    largest,
    scalar_dtype,
    scale,
    wide_dtype,
    widen,
)
from optax_polyak._heuristics.auto_adamw import moments, step_size
from optax_polyak._heuristics.auto_adamw.batching import reduce_leaves
from optax_polyak._heuristics.auto_adamw.norms import GradientNorms
from optax_polyak._heuristics.auto_adamw.orthogonal import is_orthogonalized, orthogonalize
from optax_polyak._heuristics.auto_adamw.pretraining import trained_leaves
from optax_polyak._heuristics.auto_adamw.step_size import StepSize
from optax_polyak._heuristics.auto_adamw.units import Units, first_units, usual_sizes


class AutoAdamWState(NamedTuple):
    """Only the two moments have the parameters' tree, as Flax and Optax expect."""

    num_steps: jax.Array
    num_skipped: jax.Array
    learning_rate: jax.Array
    mean: Tree
    mean_square: Tree
    norms: GradientNorms
    units: Units
    step_size: StepSize


class Settings(NamedTuple):
    total_steps: jax.Array  # infinite for a run with no end
    momentum: jax.Array
    step_scale: jax.Array
    weight_decay: jax.Array


class Bound(NamedTuple):
    """What Polyak's step size needs."""

    gap: jax.Array  # the loss minus its lower bound
    grad: Tree  # the loss's own gradient, before any clipping


def init(params: Tree) -> AutoAdamWState:
    dtype = scalar_dtype(params)
    mean = jax.tree.map(lambda x: jnp.zeros_like(x, wide_dtype(x)), params)
    mean_square = jax.tree.map(lambda x: jnp.zeros_like(x, jnp.finfo(x.dtype).dtype), mean)
    return AutoAdamWState(
        num_steps=counter(),
        num_skipped=counter(),
        learning_rate=jnp.zeros([], dtype),
        mean=mean,
        mean_square=mean_square,
        norms=GradientNorms.empty(dtype),
        units=Units.unknown(len(jax.tree.leaves(params)), dtype),
        step_size=StepSize.first(dtype),
    )


def _begin(
    state: AutoAdamWState,
    params: list[jax.Array],
    grads: list[jax.Array],
    pretrained: bool | None,
) -> tuple[Units, StepSize]:
    """What follows from the start. It is not in `init`, which may see shapes alone.

    The first step finds the pretrained leaves, and a leaf's first gradient sets its unit.
    """
    dtype = state.learning_rate.dtype
    has_gradient = reduce_leaves(largest, dtype, grads) > 0
    begins = has_gradient & (state.units.first == 0)

    def read() -> Units:
        found = trained_leaves(params, pretrained, dtype) & (state.num_steps == 0)
        units = state.units._replace(trained=state.units.trained | found)
        first = first_units(params, grads, units.trained, dtype)
        return units._replace(first=jnp.where(begins, first, units.first))

    units = jax.lax.cond((state.num_steps == 0) | begins.any(), read, lambda: state.units)
    is_pretrained = state.step_size.is_pretrained | units.trained.any()
    return units, state.step_size._replace(is_pretrained=is_pretrained)


@functools.partial(jax.jit, static_argnames="pretrained")
def step(
    grads: Tree,
    state: AutoAdamWState,
    params: Tree,
    decayed: Tree,
    settings: Settings,
    bound: Bound | None,
    pretrained: bool | None,
) -> tuple[Tree, AutoAdamWState]:
    """`decayed` is `params`, with zeros for the leaves that have no weight decay.

    The lists of leaves are g for the gradient, m and v for the moments, d for the
    direction, x for the parameters and w for the decayed ones. The functions of one leaf
    are jitted so that each is traced once for a shape.
    """
    dtype = state.learning_rate.dtype
    g, x, w = map(jax.tree.leaves, (cast_like(grads, state.mean), widen(params), decayed))
    m, v = map(jax.tree.leaves, (state.mean, state.mean_square))
    t, total = increment(state.num_steps).astype(dtype), settings.total_steps

    norm = trees.norm(g, dtype, reduce_leaves)
    slopes = reduce_leaves(moments.slope, dtype, g, m, v)
    usable = all_finite((norm, slopes, settings.step_scale, bound))
    norms = state.norms.add(norm, t, state.step_size.drifts)

    units, found = _begin(state, x, g, pretrained)
    is_added = units.trained.any() & ~units.trained  # a new head or adapter
    slope = (state.units.current * slopes).sum(where=~is_added)
    found = found.search(slope, t, total, (is_added & (units.first > 0)).any())
    found = found.back_off(slope, norms.log_change(state.norms))
    # The signs of the slopes do not show what a few large gradients do.
    may_grow = (t > step_size.search_steps(total)) & (norms.stretch == 1)
    units = units.grow(x, slopes, may_grow)
    lead = jnp.maximum(step_size.ramp(t, total) / found.share, 1)
    # Weight decay needs a unit before a leaf has had a gradient.
    leaf_units = positive_or(units.current, usual_sizes(x, dtype))
    leaf_units *= jnp.where(is_added, lead, 1)
    # If a few batches carry the gradient, full steps kill a deep network's units. Vectors
    # are damped only while the steps fall short, since a rare class is learnt through them.
    is_damped = jnp.array([*map(is_orthogonalized, x)], bool) | found.falls_short
    leaf_units /= jnp.where(is_damped, jnp.sqrt(norms.stretch), 1)
    rate = settings.step_scale * found.factor * step_size.prior(t, total, settings.momentum)

    weight = moments.square_weight(t, settings.momentum, norms.stretch)
    stepped = [
        moments.adam_step(*leaves, settings.momentum, weight, usable)
        for leaves in zip(scale(norms.gradient_scale(norm), g), m, v, strict=True)
    ]
    d, m, v = ([leaves[k] for leaves in stepped] for k in range(3))

    @jax.jit
    def direction(d: jax.Array, v: jax.Array, w: jax.Array, unit: jax.Array) -> jax.Array:
        # Orthogonalization would also move the entries that have never had a gradient.
        d = jnp.where(v > 0, d, 0)
        d += settings.weight_decay.astype(d.dtype) * w.astype(d.dtype)
        return jnp.where(usable, unit.astype(d.dtype) * d, 0)

    d = list(map(direction, orthogonalize(d), v, w, entries(leaf_units)))
    if bound is not None:
        descent = dot(d, jax.tree.leaves(bound.grad), dtype)
        rate = jnp.minimum(rate, step_size.polyak_step_size(bound.gap, descent))

    new = state._replace(
        num_steps=increment(state.num_steps),
        learning_rate=rate,
        norms=norms,
        units=units,
        step_size=found,
    )
    state = optax.tree.where(usable, new, state)._replace(
        num_skipped=increment(state.num_skipped, ~usable),
        mean=jax.tree.unflatten(jax.tree.structure(state.mean), m),
        mean_square=jax.tree.unflatten(jax.tree.structure(state.mean_square), v),
    )
    updates = jax.tree.unflatten(jax.tree.structure(grads), scale(-state.learning_rate, d))
    return cast_like(updates, grads), state
