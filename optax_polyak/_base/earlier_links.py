"""What the links before an optimizer have added to the objective, and what they freeze.

A link may add the gradient e of a penalty, which moves the minimum, or change the
direction, which must not. With u the first argument of `update` and g the loss's gradient,
`_fit` finds weight decay in a single step. Any other penalty shows over many steps: its e
depends on x alone, so it changes much less between steps than the batch's gradient does.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base import trees
from optax_polyak._base.scalars import positive_or
from optax_polyak._base.trees import Tree

_RESOLVED = 1e-4  # Float32 sums cannot tell a smaller squared sine of an angle from 0.
_SAMPLE = 64  # So many entries of each leaf are compared from one step to the next.
# A link counts as a penalty while it fails `_tested` in under a tenth of the last 20 steps.
_MAX_DOUBT, _WINDOW = 0.1, 20
_FIRST_DOUBT = 0.5  # From this start, it takes 32 steps to accept a penalty.
_SMALL = 0.1  # e passes if it changes by under this share of itself, and of g's change.
_ROUNDING = 1e-4  # A change by under this share of e may be rounding error.
_SAME_DECAY = 1e-3  # A decay may change by this share, through rounding or a schedule.
FROZEN, FREE = 1, 2  # A leaf is frozen if only its g has ever been nonzero.


class LinkState(NamedTuple):
    samples: jax.Array  # of u − g, k·u − g, g and x in the last step
    doubts: jax.Array  # how often each of the first two has failed the test
    decays: jax.Array  # as the last step's fit found them
    kinds: jax.Array  # for each leaf FROZEN or FREE, or 0 until it has a gradient

    @classmethod
    def first(cls, params: Tree) -> "LinkState":
        sizes = [min(np.size(x), _SAMPLE) for x in jax.tree.leaves(params)]
        samples = jnp.zeros((4, sum(sizes)), trees.scalar_dtype(params))
        doubts = jnp.full(2, _FIRST_DOUBT, samples.dtype)
        decays, kinds = (jnp.zeros(len(sizes), t) for t in (samples.dtype, jnp.int32))
        return cls(samples, doubts, decays, kinds)


@dataclasses.dataclass(frozen=True)
class Links:
    """The defaults mean that no link comes before the optimizer."""

    added: Tree = None  # e
    decays: Tree = None  # the penalty's curvature in each leaf, or 0 if it is not known
    response: Any = 0  # ⟨Δu, Δg⟩ since the last step, which is below 0 if a link negates g
    frozen: Tree = None  # True for the entries whose gradient a link has set to 0
    held: Tree = None  # also True for the leaves that may yet prove to be frozen
    has_input: Any = True  # False if all of u is 0, which says nothing about freezing
    is_finite: Any = True

    def with_penalty(self, grad: Tree) -> Tree:
        """The objective's gradient, from one of the loss at x."""
        return grad if self.added is None else trees.add_scale(grad, 1, self.added)

    def with_decay(self, change: Tree, move: Tree) -> Tree:
        """The change of the objective's gradient along a move, from that of the loss."""
        if self.decays is None:
            return change
        return jax.tree.map(trees.add_scale, change, self.decays, move)

    def unfrozen(self, tree: Tree, when: Any = True) -> Tree:
        if self.held is None:
            return tree
        return jax.tree.map(lambda x, held: jnp.where(held & when, 0, x), tree, self.held)

    def full_gradient(self, grad: Tree) -> Tree:
        return self.unfrozen(self.with_penalty(grad), self.has_input)


@jax.jit  # It is then traced once for each shape.
def _sums(u: jax.Array, g: jax.Array, x: jax.Array) -> jax.Array:
    sizes = [abs(u).sum(), abs(g).sum()]
    g, x = jnp.where(u == 0, 0, g), jnp.where(u == 0, 0, x)
    pairs = (u, u), (u, g), (u, x), (g, g), (g, x), (x, x)
    return jnp.stack(sizes + [jnp.real(jnp.conj(a) * b).sum() for a, b in pairs])


def _fit(updates: Tree, grad: Tree, params: Tree, *, epsilon: float) -> tuple[Any, ...]:
    """Fits u = a·(g + λ·x) by least squares. `epsilon` is the gradients' rounding error.

    All leaves share a, as under a clip by the global norm or a loss scale. Each leaf has
    its own λ ≥ 0, as under masked weight decay. Entries whose u is 0 may be frozen, so they
    are left out. If the data do not determine a, it is 1, and the fit may be exact by
    chance. The last result holds the sums of |u| and of |g| in each leaf.
    """
    dtype, wide = trees.scalar_dtype(params), trees.widen(updates)
    leaves = [jax.tree.leaves(trees.cast_like(tree, wide)) for tree in (wide, grad, params)]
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
    return a, decays, is_exact, is_determined, sums[:2]


def _sample(x: Any) -> jax.Array:
    """Up to `_SAMPLE` evenly spaced entries."""
    x = jnp.asarray(x)
    if x.size <= _SAMPLE and not trees.is_sharded(x):
        return x.ravel()
    places = np.linspace(0, x.size - 1, min(x.size, _SAMPLE)).astype(int)
    whole = jax.typeof(x).sharding.update(spec=jax.P()) if trees.is_sharded(x) else None
    return x.at[np.unravel_index(places, x.shape)].get(out_sharding=whole)


def _tested(state: LinkState, samples: Any) -> tuple[LinkState, jax.Array, jax.Array]:
    """Tests whether u − g or k·u − g is e. Returns the factor of u, and whether either is.

    The factor k undoes a clip. It is the one that changes k·u − g least in this step.
    """
    parts = [[x.real.astype(state.samples.dtype) for x in leaves] for leaves in samples]
    u, g, x = jax.lax.stop_gradient([*map(jnp.concatenate, parts)])
    old, norm = state.samples, jnp.linalg.vector_norm
    per_u = u / positive_or((u * u).sum(), 1)
    k = (per_u * (g + old[1])).sum()
    new = jnp.stack([u - g, k * u - g, g, x])
    is_free = (u != 0) & (old[0] != -old[2])
    now, old = (jnp.where(is_free[None], rows, 0) for rows in (new, old))
    e, change, size = now[:2], now - old, norm(now[:2], axis=1)

    # A penalty's e is steady beside the noise of g. For the second candidate only the noise
    # across u counts, since k absorbs the rest. Signs are left out, as those of L1 flip.
    across = change[2] - (per_u * change[2]).sum() * u
    noise = jnp.stack([norm(change[2]), norm(across)])
    is_steady = norm(abs(e) - abs(old[:2]), axis=1) < _SMALL * jnp.minimum(noise, size)
    # Without noise, x comes to rest. A link then counts as a penalty if it changes signs of
    # g, which a preconditioner does not.
    moved = norm(change[:2], axis=1)
    is_at_rest = moved < _ROUNDING * size
    has_own_signs = abs((u * jnp.sign(g)).sum()) < (1 - _SMALL) * abs(u).sum()
    # A strong penalty's e changes fast. Once accepted, it need only rise along the move.
    is_convex = is_at_rest | ((change[:2] * change[3:]).sum(1) > 0)
    fails = ~(is_steady | (is_at_rest & has_own_signs))
    fails &= ~(is_convex & (state.doubts < _MAX_DOUBT))
    doubts = state.doubts + (fails.astype(k.dtype) - state.doubts) / _WINDOW
    is_plain, is_clipped = doubts < _MAX_DOUBT
    is_clipped &= ~is_plain | (moved[1] < _SMALL * moved[0])
    k = jnp.where(is_clipped, k, 1)
    return state._replace(samples=new, doubts=doubts), k, is_plain | is_clipped


def read(
    state: LinkState, u: Tree, g: Tree, x: Tree, follows_u: bool
) -> tuple[Links, LinkState]:
    """If the step is along u, the result only sets its length, so a sample is enough."""
    samples = [[*map(_sample, jax.tree.leaves(tree))] for tree in (u, g, x)]
    structure, epsilon = jax.tree.structure(u), trees.epsilon(u)
    fitted: Any = samples if follows_u else (u, g, x)
    a, found, is_exact, is_determined, sizes = _fit(*fitted, epsilon=epsilon)
    new, k, is_penalty = _tested(state, samples)
    e_change, _, g_change, _ = new.samples - state.samples
    response = ((e_change + g_change) * g_change).sum()
    new = new._replace(decays=found)

    repeats = abs(found - state.decays).max() <= _SAME_DECAY * found.max()
    is_decay = is_exact & (is_determined | repeats)
    weight = (is_decay | is_penalty).astype(k.dtype)
    k = jnp.where(is_decay, 1 / a, jnp.where(is_penalty, k, 0))
    added = trees.add_scale(trees.scale(k, u), -weight, g)
    decays = jax.tree.unflatten(structure, trees.entries(jnp.where(is_decay, found, 0)))
    if follows_u:
        return Links(added, decays, response), new

    has_u, has_g = sizes > 0
    kinds = jnp.maximum(state.kinds, jnp.where(has_u, FREE, jnp.where(has_g, FROZEN, 0)))
    kind = jax.tree.unflatten(structure, trees.entries(kinds))
    frozen = jax.tree.map(lambda u, g, k: (u == 0) & ((g != 0) | (k == FROZEN)), u, g, kind)
    held = jax.tree.map(lambda is_frozen, k: is_frozen | (k != FREE), frozen, kind)
    is_finite = jnp.isfinite(sizes).all()
    links = Links(added, decays, response, frozen, held, has_u.any(), is_finite)
    return links, new._replace(kinds=kinds.astype(jnp.int32))
