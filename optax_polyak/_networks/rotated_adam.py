"""Adam in the basis of each matrix's gradients, after SOAP (Vyas et al., 2024)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.branching import run_if
from optax_polyak._base.scalars import Scalar, counter, increment, scalar
from optax_polyak._base.trees import Tree, scalar_dtype, squared
from optax_polyak._networks import basis
from optax_polyak._networks.matrices import divide, resharding

_B2 = 0.99
_EPSILON = 1e-8  # Adam's; the gradients come with a norm near 1
_PERIOD = 20  # steps between renewals of the basis; it is renewed at each power of 2 too
# Of the new sample in a renewal: at first, when there is little to keep, and at least.
_FIRST_WEIGHT, _LEAST_WEIGHT = 0.9, 0.3


class RotatedAdamState(NamedTuple):
    num_steps: jax.Array
    mean: Tree  # both moments are in the basis
    mean_square: Tree
    bases: list[basis.Basis]  # one for each leaf


def _renew_if_due(memories: list[Any], count: jax.Array, t: jax.Array) -> list[Any]:
    """`memories` holds each leaf's basis, mean and mean square."""

    def renew(old: dict[int, Any]) -> dict[int, Any]:
        weight = jnp.clip(_PERIOD / t, _LEAST_WEIGHT, _FIRST_WEIGHT)
        return {i: basis.renew(q, m, v, weight) for i, (q, m, v) in old.items()}

    # Leaves with no basis stay out of the branch, which might copy them.
    rotated = {i: memory for i, memory in enumerate(memories) if jax.tree.leaves(memory[0])}
    new = run_if((count % _PERIOD == 0) | (count & (count - 1) == 0), renew, rotated)
    return [new.get(i, memory) for i, memory in enumerate(memories)]


def scale_by_rotated_adam(
    momentum: Scalar, rotating: bool = True
) -> optax.GradientTransformation:
    """Q·(m̂/√v̂), with Nesterov's m̂ and Adam's v̂ of the gradient's coordinates Qᵀg."""

    def init(params: Tree) -> RotatedAdamState:
        bases = [
            basis.standard_basis(x) if rotating else (None, None)
            for x in jax.tree.leaves(params)
        ]
        squares = jax.tree.map(lambda x: jnp.zeros_like(jnp.real(x)), params)
        return RotatedAdamState(counter(), optax.tree.zeros_like(params), squares, bases)

    def step(updates: Tree, state: RotatedAdamState, momentum: jax.Array) -> Any:
        count = increment(state.num_steps)
        t = count.astype(scalar_dtype(updates))

        def advance(g: jax.Array, q: basis.Basis, m: jax.Array, v: jax.Array) -> Any:
            g, decay = basis.rotate(q, g), scalar(momentum, g.dtype)
            m = g + decay * (m - g)
            v += ((1 - _B2) / (1 - _B2**t)).astype(v.dtype) * (squared(g) - v)
            direction = divide(g + decay * (m - g), jnp.sqrt(v) + _EPSILON)
            return basis.multiply(q, direction), (q, m, v)

        grads, structure = jax.tree.flatten(updates)
        moments = map(jax.tree.leaves, (state.mean, state.mean_square))
        stepped = list(map(advance, grads, state.bases, *moments))
        memories = _renew_if_due([memory for _, memory in stepped], count, t)
        mean, mean_square = (
            jax.tree.unflatten(structure, [x[k] for x in memories]) for k in (1, 2)
        )
        new = RotatedAdamState(count, mean, mean_square, [x[0] for x in memories])
        return jax.tree.unflatten(structure, [d for d, _ in stepped]), new

    def update(updates: Tree, state: Any, params: Tree = None) -> Any:
        return resharding(step, (updates, state), updates, state, jnp.asarray(momentum))

    return optax.GradientTransformation(init, update)
