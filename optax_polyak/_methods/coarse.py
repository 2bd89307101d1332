"""Whether a search was decided by the rounding inside an accelerator's matrix products.

These round float32 inputs to bfloat16 or TF32, so the loss is piecewise constant in each
weight. Within one rounding interval its difference from the tangent grows linearly, whereas
that of a smooth loss grows quadratically.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.trees import Tree, add_scale, cast_like, dot, norm, subtract, widen
from optax_polyak._methods.line import Line

_BITS = (7, 10)  # in the mantissas of bfloat16 and TF32
_MARGIN = 32  # times the noise, which a decrease must exceed


def _to_interval_end(
    params: Tree, grad: Tree, is_bfloat16: jax.Array, dtype: np.dtype
) -> Tree:
    """The longer of the moves, uphill and downhill, to the rounding interval's end."""

    def move(sense: float, x: jax.Array, g: jax.Array) -> jax.Array:
        if x.dtype != np.float32:
            return jnp.zeros_like(x)
        coarse, fine = (jax.lax.reduce_precision(x, 8, bits) for bits in _BITS)
        centre = jnp.where(is_bfloat16, coarse, fine)
        spacings = jnp.where(is_bfloat16, 2.0 ** (23 - _BITS[0]), 2.0 ** (23 - _BITS[1]))
        width = jnp.spacing(jnp.nextafter(abs(centre), 0)) * spacings  # less below a 2ᵏ
        return centre - x + sense * width * jnp.sign(g).astype(x.dtype)

    up, down = (jax.tree.map(partial(move, sense), params, grad) for sense in (0.49, -0.49))
    return optax.tree.where(dot(grad, add_scale(up, 1, down), dtype) > 0, up, down)


def is_lost_in_products(line: Line, required: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The answer, and the losses that it took, which is none for a clear decrease."""
    grad, noise, unit = line.g, line.noise, line.unit
    dtype, params = unit.dtype, cast_like(line.x, line.x)
    batch_grad = cast_like(line.objective.batch_grad, widen(params))
    if not any(x.dtype == np.float32 for x in jax.tree.leaves(params)):
        return jnp.array(False), jnp.int32(0)
    # The weights' errors add up like random ones, and those of a probe all in one sense.
    terms = jax.tree.map(lambda g, x: abs(g * x), batch_grad, widen(params))
    scatter = norm(terms, dtype)
    share = scatter / sum(term.astype(dtype).sum() for term in jax.tree.leaves(terms))
    enabled = required < _MARGIN * 2.0 ** -_BITS[0] * scatter / unit

    def try_probe(old: Any) -> Any:
        """For each precision, half of the way to the interval's end, and then all of it."""
        _, count, halfway = old
        is_whole = count % 2 == 1
        move = _to_interval_end(params, batch_grad, count < 2, dtype)
        trial = cast_like(add_scale(params, jnp.where(is_whole, 1, 0.5), move), params)
        move = subtract(trial, params)
        excess = line.change_to(trial) - dot(grad, move, dtype, unit)
        straight = abs(4 * halfway - excess)  # the part that is not quadratic
        bound = (abs(excess) + abs(dot(batch_grad, move, dtype, unit))) / 8 + noise
        is_lost = is_whole & (straight > bound) & (required < _MARGIN * share * straight)
        return is_lost, count + 1, excess

    is_lost, count, _ = jax.lax.while_loop(
        lambda found: enabled & ~found[0] & (found[1] < 2 * len(_BITS)),
        try_probe,
        (jnp.array(False), jnp.int32(0), jnp.zeros([], dtype)),
    )
    return is_lost, count
