"""What the links before an optimizer in a chain have made of the loss's gradient.

With u the first argument of `update` and g that gradient, this fits u ≈ a·g + b·x by least
squares. All leaves share a, as under a clip by the global norm or a loss scale. Each has
its own b ≥ 0, as under masked weight decay. A leaf whose u is 0 is left out, as frozen.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import is_positive, positive_or
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    entries,
    is_sharded,
    scalar_dtype,
    squared,
    widen,
)

# The least squared sine of an angle that the sums below can tell from 0 in float32.
_RESOLVED = 1e-4
_SAMPLE = 1024  # entries


class Fit(NamedTuple):
    # u stands for this combination of u and g. If the fit is exact, it is u/a.
    of_updates: jax.Array
    of_grad: jax.Array
    decays: jax.Array  # for each leaf b/a, the strength of weight decay; 0 unless exact
    is_zero: jax.Array  # for each leaf, whether u is

    def with_decay(self, grad: Tree, point: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(grad)
        decayed = map(add_scale, leaves, entries(self.decays), jax.tree.leaves(point))
        return jax.tree.unflatten(structure, decayed)

    def penalty(self, point: Tree) -> jax.Array:
        """The function whose gradient that decay is."""
        squares = [squared(x).sum() for x in jax.tree.leaves(widen(point))]
        squares = [x.astype(self.decays.dtype) for x in squares]
        return (self.decays * jnp.stack(squares)).sum(where=self.decays > 0) / 2


@jax.jit  # so that it is traced once for each shape
def _products(u: jax.Array, g: jax.Array, x: jax.Array) -> jax.Array:
    pairs = (u, u), (u, g), (u, x), (g, g), (g, x), (x, x)
    return jnp.stack([jnp.real(jnp.conj(a) * b).sum() for a, b in pairs])


def fit(updates: Tree, grad: Tree, params: Tree) -> Fit:
    dtype, wide = scalar_dtype(params), widen(updates)
    leaves = [jax.tree.leaves(cast_like(tree, wide)) for tree in (wide, grad, params)]
    sums = jnp.stack([_products(*row).astype(dtype) for row in zip(*leaves, strict=True)])
    is_zero = sums[:, 0] == 0
    uu, ug, ux, gg, gx, xx = jax.lax.stop_gradient(jnp.where(is_zero[:, None], 0, sums)).T
    coarsest = max(jnp.finfo(jnp.result_type(g, 1.0)).eps for g in jax.tree.leaves(updates))
    tolerance = max(_RESOLVED, 4 * float(coarsest) ** 2)

    def across(ab: Any, ax: Any, bx: Any, xx: Any) -> jax.Array:
        """⟨a, b⟩ for their parts at right angles to x."""
        return ab - ax * (bx / positive_or(xx, 1))

    # Any u fits a leaf of two entries, or one whose g is parallel to x, so those do not
    # decide a. With no other leaf, a is 1 unless u is parallel to g and x is not.
    ug_across, gg_across = across(ug, ux, gx, xx), across(gg, gx, gx, xx)
    decides = np.array([x.size > 2 for x in leaves[0]]) & (gg_across > 10 * tolerance * gg)
    UU, UG, GG, GX, XX = (x.sum() for x in (uu, ug, gg, gx, xx))
    is_scaled = across(UU, UG, UG, GG) <= tolerance * UU
    is_scaled &= (across(GG, GX, GX, XX) > 10 * tolerance * GG) & (UU > 0)
    above, below = (x.sum(where=decides) for x in (ug_across, gg_across))
    a = jnp.where(is_scaled, UG / positive_or(GG, 1), 1)
    a = jnp.where(
        is_positive(below) & jnp.isfinite(above), above / positive_or(below, 1), a
    )

    b = (ux - a * gx) / positive_or(xx, 1)
    b = jnp.where(a * b > 0, b, 0)
    residual = (uu - 2 * a * ug + a * (a * gg) - b * (b * xx)).sum()
    is_exact = ~(residual > tolerance * (UU + a * (a * GG)))
    # What the fit leaves unexplained does not vanish at the minimum, and with momentum in
    # it a run could diverge. So it counts by a power of the cosine between u and its fit.
    size = positive_or(
        jnp.sqrt(a**2 + jnp.where(is_exact, 0, residual / positive_or(GG, jnp.inf))), 1
    )
    cosine = jnp.where(is_exact, jnp.where(a < 0, -1, 1), a / size)
    decays = jnp.where(is_exact, positive_or(b * cosine / size, 0), 0)
    return Fit(cosine**3 / size, 1 - cosine**4, decays, is_zero)


def sample(*trees: Tree) -> list[list[jax.Array]]:
    """For each tree, the first rows of each leaf."""

    def first_rows(*row: Any) -> Any:
        if (size := np.size(row[0])) <= _SAMPLE or is_sharded(row):
            return row
        return [x[: 2 + _SAMPLE * len(x) // size] for x in row]

    rows = [*map(first_rows, *map(jax.tree.leaves, trees))]
    return [[row[k] for row in rows] for k in range(len(trees))]
