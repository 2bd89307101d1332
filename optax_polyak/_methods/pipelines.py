"""What variance reduction does about the steps before it in a chain, and about a sum.

It subtracts a gradient of `value_fn` from the incoming update. A clipped update would not
cancel against that, and the run would diverge. An added penalty is harmless, and must stay.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.branching import run_if
from optax_polyak._base.scalars import positive_or, quotient
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    dot,
    is_traced,
    norm,
    scalar_dtype,
    scale,
    subtract,
    widen,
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


def _tolerance(grad: Tree, dtype: Any) -> float:
    """How far two evaluations of one gradient may differ, relative to its norm."""
    coarsest = max(jnp.finfo(jnp.result_type(x, 1.0)).eps for x in jax.tree.leaves(grad))
    return max(float(jnp.finfo(dtype).eps) ** 0.5, 2 * float(coarsest))


def _is_clipped(updates: Tree, grad: Tree, params: Tree, dtype: Any) -> jax.Array:
    """Whether `updates` is `grad` clipped by its norm, or entry by entry."""
    tolerance = _tolerance(grad, dtype)

    def is_close(tree: Tree, other: Tree) -> jax.Array:
        return norm(subtract(tree, other), dtype) <= tolerance * norm(tree, dtype)

    def part_along_grad(tree: Tree) -> Tree:
        unit = scale(1 / positive_or(norm(grad, dtype), 1), grad)
        return scale(dot(unit, tree, dtype), unit)

    peak = jnp.array(
        [abs(x).max(initial=0).astype(dtype) for x in jax.tree.leaves(widen(updates))]
    ).max()

    def clip(g: jax.Array) -> jax.Array:
        return (
            g
            if jnp.iscomplexobj(g)
            else jnp.clip(g, -peak.astype(g.dtype), peak.astype(g.dtype))
        )

    by_norm = is_close(updates, part_along_grad(updates))
    by_entry = is_close(updates, jax.tree.map(clip, widen(grad)))
    # Weight decay also shortens a gradient that is parallel to x, as with one parameter.
    may_be_decay = is_close(params, part_along_grad(params)) & (norm(params, dtype) > 0)
    return (by_norm | by_entry) & (dot(updates, grad, dtype, peak) > 0) & ~may_be_decay


def unclipped(updates: Tree, grad: Tree, params: Tree) -> Tree:
    """The loss's own gradient `grad` if `updates` is that, clipped. Otherwise `updates`."""
    if updates is grad:
        return updates
    dtype = scalar_dtype(params)
    # If the two are one array, XLA computes one sum.
    is_shorter = _length(updates, dtype) < _length(grad, dtype)
    is_clipped = run_if(
        is_shorter, lambda _: _is_clipped(updates, grad, params, dtype), is_shorter
    )
    return optax.tree.where(is_clipped, cast_like(grad, updates), updates)


def _length(tree: Tree, dtype: Any) -> jax.Array:
    """The 1-norm, which cannot overflow as squares do."""
    return sum(
        (abs(x).sum().astype(dtype) for x in jax.tree.leaves(widen(tree))),
        jnp.zeros([], dtype),
    )


def penalty_curvature(updates: Tree, grad: Tree, params: Tree) -> jax.Array:
    """λ, if `updates` is `grad` plus λ·x. Without a penalty it is about 0."""
    dtype = scalar_dtype(params)

    def measure(_: jax.Array) -> jax.Array:
        along = dot(subtract(updates, grad), params, dtype)
        return positive_or(quotient(along, dot(params, params, dtype)), 0)

    if updates is grad:
        return jnp.zeros([], dtype)
    differs = _length(updates, dtype) != _length(grad, dtype)
    return run_if(differs, measure, jnp.zeros([], dtype))


def warn_if_shortened(updates: Tree, grad: Tree) -> None:
    """Only outside `jit`."""
    dtype = scalar_dtype(grad)
    if not is_traced((updates, grad)) and 0 < norm(updates, dtype) < 0.9 * norm(
        grad, dtype
    ):
        warnings.warn(_SHORTENED, RuntimeWarning, stacklevel=3)


def warn_if_summed(
    loss: Callable[[Tree], jax.Array],
    full_grad_fn: Callable[[Tree], Tree],
    params: Tree,
    full_grad: Tree,
    grad: Tree,
) -> None:
    """Only outside `jit`. A sum multiplies the full gradient and its curvature alike.

    A batch that is nearly fitted also has a short gradient, so a suspicion is checked at a
    second point.
    """
    if is_traced((params, grad, full_grad)):
        return
    dtype = scalar_dtype(params)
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
