"""What variance reduction does about the steps before it in a chain, and about a sum.

It subtracts a gradient of `value_fn` from the incoming update. A clipped update would not
cancel against that, and the run would diverge. An added penalty is harmless, and must stay.
"""

import warnings

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.arguments import Batch
from optax_polyak._base.scalars import positive_or, quotient
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    dot,
    is_traced,
    joined,
    largest,
    norm,
    scalar_dtype,
    scale,
    subtract,
)

_SHORTENED = (
    "The gradient given to `update` is shorter than that of `value_fn`, so variance "
    "reduction will take wrong steps. Transform the gradient with `direction=` and not "
    "before this optimizer, and give `value_fn` the step's own batch and Dropout mask."
)
_SUMMED = (
    "The gradient of `full_grad_fn` is about {:.3g} times the batch's, as if the loss were "
    "a sum over rows. Variance reduction needs a mean: divide by the number of rows."
)


def unclipped(updates: Tree, grad: Tree, params: Tree) -> Tree:
    """The loss's own gradient `grad` if `updates` is that, clipped. Otherwise `updates`.

    If XLA finds that the two are one array, it drops the test.
    """
    dtype = scalar_dtype(params)
    # How far two evaluations of one gradient may differ, relative to its largest entry.
    coarsest = max(jnp.finfo(jnp.result_type(x, 1.0)).eps for x in jax.tree.leaves(grad))
    tolerance = max(float(jnp.finfo(dtype).eps) ** 0.5, 2 * float(coarsest))
    u, g, x = map(list, zip(*joined(updates, grad, params), strict=True))

    def peak(parts: Tree) -> jax.Array:
        return jnp.array([largest(part).astype(dtype) for part in parts]).max()

    def is_close(parts: Tree, others: Tree) -> jax.Array:
        return peak(subtract(parts, others)) <= tolerance * peak(parts)

    def clip(part: jax.Array) -> jax.Array:
        bound = peak(u).astype(part.dtype)
        return part if jnp.iscomplexobj(part) else jnp.clip(part, -bound, bound)

    unit = scale(1 / positive_or(peak(g), 1), g)
    is_clipped = is_close(u, scale(peak(u), unit)) | is_close(u, [*map(clip, g)])
    # Weight decay also shortens a gradient that is opposite to x, as with one parameter.
    may_be_decay = is_close(x, scale(-peak(x), unit)) & (peak(x) > 0)
    is_clipped &= (peak(u) > 0) & (peak(u) < peak(g)) & ~may_be_decay
    return optax.tree.where(is_clipped, cast_like(grad, updates), updates)


def penalty_curvature(updates: Tree, grad: Tree, params: Tree) -> jax.Array:
    """λ, if `updates` is `grad` plus λ·x. Without a penalty it is about 0."""
    dtype = scalar_dtype(params)
    along = dot(subtract(updates, grad), params, dtype)
    return positive_or(quotient(along, dot(params, params, dtype)), 0)


def warn_if_shortened(updates: Tree, grad: Tree) -> None:
    """Only outside `jit`."""
    dtype = scalar_dtype(grad)
    if not is_traced((updates, grad)) and 0 < norm(updates, dtype) < 0.9 * norm(
        grad, dtype
    ):
        warnings.warn(_SHORTENED, RuntimeWarning, stacklevel=3)


def warn_if_summed(batch: Batch, full_grad: Tree, grad: Tree) -> None:
    """Only outside `jit`. A sum multiplies the full gradient and its curvature alike.

    A batch that is nearly fitted also has a short gradient, so a suspicion is checked at a
    second point.
    """
    if is_traced((params := batch.params, grad, full_grad)):
        return
    dtype, loss, full_grad_fn = batch.dtype, batch.loss, batch.full_grad_fn
    size = positive_or(norm(grad, dtype), 1)
    unit = scale(1 / size, grad)
    ratio = dot(unit, full_grad, dtype) / size
    if not ratio > 1.5:
        return
    length = positive_or(abs(loss(params)).astype(dtype) / size, 1) / 10
    point = cast_like(add_scale(params, -length, unit), params)
    batch_change = subtract(grad, optax.tree.conj(jax.grad(loss)(point)))
    own, full = (
        dot(unit, y, dtype)
        for y in (batch_change, subtract(full_grad, full_grad_fn(point)))
    )
    # With a linear loss, or a `full_grad_fn` that ignores its argument, there is no check.
    if full == 0 or (abs(full) > 1.5 * abs(own) and abs(full) > ratio * abs(own) / 10):
        warnings.warn(_SUMMED.format(float(ratio)), RuntimeWarning, stacklevel=3)
