"""Whether the links before an optimizer have only scaled the gradient and added decay.

With u the first argument of `update` and g the loss's gradient, this fits u = a·(g + λ·x)
by least squares. All leaves share a, as under a clip by the global norm or a loss scale.
Each leaf has its own λ ≥ 0, as under masked weight decay. Entries whose u is 0 are left
out, since they may be frozen.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import positive_or
from optax_polyak._base.trees import Tree, cast_like, scalar_dtype, widen

_RESOLVED = 1e-4  # Float32 sums cannot tell a smaller squared sine of an angle from 0.


class Fit(NamedTuple):
    a: jax.Array
    decays: jax.Array  # λ of each leaf
    is_exact: jax.Array
    is_determined: jax.Array  # If not, a is 1, and the fit may be exact by chance.
    sizes: jax.Array  # the sums of |u| and of |g| in each leaf


@jax.jit  # so that it is traced once for each shape
def _sums(u: jax.Array, g: jax.Array, x: jax.Array) -> jax.Array:
    sizes = [abs(u).sum(), abs(g).sum()]
    g, x = jnp.where(u == 0, 0, g), jnp.where(u == 0, 0, x)
    pairs = (u, u), (u, g), (u, x), (g, g), (g, x), (x, x)
    return jnp.stack(sizes + [jnp.real(jnp.conj(a) * b).sum() for a, b in pairs])


def fit(updates: Tree, grad: Tree, params: Tree, *, epsilon: float) -> Fit:
    """`epsilon` is the relative rounding error of the gradients."""
    dtype, wide = scalar_dtype(params), widen(updates)
    leaves = [jax.tree.leaves(cast_like(tree, wide)) for tree in (wide, grad, params)]
    sums = jnp.stack([_sums(*row).astype(dtype) for row in zip(*leaves, strict=True)])
    sums, tolerance = jax.lax.stop_gradient(sums.T), max(_RESOLVED, 4 * epsilon**2)
    uu, ug, ux, gg, gx, xx = sums[2:]

    # a is the ratio of the parts of u and g at right angles to x, which λ does not change.
    # Any u fits a leaf of two entries, and a part that is too small is lost in rounding.
    along = gx / positive_or(xx, 1)
    above, below = ug - ux * along, gg - gx * along
    counts = np.array([x.size > 2 for x in leaves[0]]) & (below > 10 * tolerance * gg)
    a = above.sum(where=counts) / positive_or(below.sum(where=counts), 1)
    is_determined = a * above.sum(where=counts) > 10 * tolerance * uu.sum()
    a = jnp.where(is_determined, a, 1)

    decays = positive_or((ux / a - gx) / positive_or(xx, 1), 0)
    residual = (uu / a / a - 2 * ug / a + gg - decays * (decays * xx)).sum()
    is_exact = residual <= tolerance * (uu / a / a + gg).sum()
    return Fit(a, decays, is_exact, is_determined, sums[:2])
