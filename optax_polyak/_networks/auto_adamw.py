"""`auto_adamw`, as a chain of its parts."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, settings
from optax_polyak._base.scalars import Scalar, scalar
from optax_polyak._base.skipping import skip_as_one
from optax_polyak._base.trees import Tree, add_scale
from optax_polyak._networks.decay import decayed_weights
from optax_polyak._networks.leaf_sizes import scale_by_leaf_size
from optax_polyak._networks.orthogonal import orthogonalize
from optax_polyak._networks.outliers import scale_by_typical_norm
from optax_polyak._networks.rotated_adam import scale_by_rotated_adam
from optax_polyak._networks.step_size import scale_by_tempered_polyak

Parts = dict[str, optax.GradientTransformation]


def momentum_for(total_steps: Scalar) -> Scalar:
    """A memory of √T/2 steps: 0.9 for 400 steps, and at most half of Adam's for v."""
    return jnp.clip(1 - 2 / jnp.sqrt(scalar(total_steps, float)), 0, 0.98)


def _add_decay(weight_decay: Scalar, mask: Any) -> optax.GradientTransformation:
    """Unlike Optax's own, keeps the state's structure and dtypes free of the settings."""

    def add(updates: Tree, params: Tree) -> Tree:
        return add_scale(updates, jnp.real(weight_decay), decayed_weights(params, mask))

    return optax.stateless(add)


def parts(
    total_steps: Scalar,
    weight_decay: Scalar = 0.0,
    mask: Any = None,
    f_min: Scalar | None = None,
) -> Parts:
    """In their order, which checkpoints fix."""
    return {
        "outliers": scale_by_typical_norm(),
        "adam": scale_by_rotated_adam(momentum_for(total_steps)),
        "orthogonal": orthogonalize(),
        "decay": _add_decay(weight_decay, mask),
        "sizes": scale_by_leaf_size(),
        "step_size": scale_by_tempered_polyak(total_steps, f_min),
        "descent": optax.scale(-1.0),
    }


def assemble(parts: Parts) -> optax.GradientTransformationExtraArgs:
    # Not `named_chain`: Flax cannot serialize its state.
    chain = skip_as_one(optax.chain(*parts.values()))

    def update(
        updates: Tree, state: Any, params: Tree = None, *, grad: Tree = None, **extra: Any
    ) -> tuple[Tree, Any]:
        arguments.require(params=params)
        # Equinox passes the whole model, with None as the gradient of what is no weight.
        params = jax.tree.map(
            lambda g, x: None if g is None else x,
            updates,
            params,
            is_leaf=lambda g: g is None,
        )
        grad = updates if grad is None else grad
        return chain.update(updates, state, params, grad=grad, **extra)

    return optax.GradientTransformationExtraArgs(chain.init, update)


def auto_adamw(
    total_steps: Scalar,
    *,
    weight_decay: Scalar = 0.0,
    mask: Any = None,
    f_min: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer for networks with no learning rate. Our heuristic, with no proof.

    It stands in for clipping, `optax.adamw` and a schedule. For each matrix, the direction
    d is Adam's in a basis that decorrelates the gradients, as in SOAP, with its singular
    values then evened out, as in Muon. With s the size of a leaf at the start,

        x ← x − η·s·(d + weight_decay·x),   η = schedule(t)·√(p·min(r, p)).

    The prior is p = min(2/√T, 0.1), and r is a fifth of Polyak's ratio, with what the
    loss has fallen so far as its gap. `update` needs `params` and `value=`.

    Args:
        total_steps: T, the number of updates in the run; with `optax.MultiSteps`, of
            those that move the parameters. Much of the gain comes as the step size falls
            at the end. Past T it keeps its last value, 2/T of the peak: to train on,
            start a new state.
        weight_decay: Decoupled, and on the scale of `optax.adamw`'s.
        mask: The leaves to decay, as in `optax.adamw`.
        f_min: A lower bound of the loss, which shortens the steps as the loss nears it.
            None is fine for any loss. A loss below the bound is taken to have none.

    Example:
        >>> opt, x = polyak.auto_adamw(total_steps=200), jnp.zeros(2)
        >>> loss = lambda x: jnp.sum((x - jnp.array([1.0, -2.0])) ** 2) - 100
        >>> state, update = opt.init(x), jax.jit(opt.update)
        >>> for _ in range(200):
        ...     updates, state = update(jax.grad(loss)(x), state, x, value=loss(x))
        ...     x = optax.apply_updates(x, updates)
        >>> x.round(2)
        Array([ 1., -2.], dtype=float32)
    """
    if callable(total_steps):
        raise TypeError(
            "`total_steps` must be the number of steps in the run, not a schedule: "
            "auto_adamw has its own."
        )
    settings.check_settings(total_steps=total_steps, weight_decay=weight_decay)
    settings.check_optional(f_min=f_min)
    return assemble(parts(total_steps, weight_decay, mask, f_min))
