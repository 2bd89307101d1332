"""The paper's Algorithm 1 around any Optax optimizer."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, settings
from optax_polyak._base.objective import Objective
from optax_polyak._base.scalars import Scalar, scalar
from optax_polyak._base.states import find_states
from optax_polyak._base.trees import Tree, scale, subtract
from optax_polyak._methods.adasls import LinesearchState
from optax_polyak._methods.adasps import PolyakState
from optax_polyak._methods.adasvrls import proxy_function
from optax_polyak._methods.adasvrps import on_proxy, proxy_depth
from optax_polyak._methods.variance_reduction import RefreshProb, Sample, variance_reduced


def loopless_svrg(
    inner: optax.GradientTransformation,
    refresh_prob: RefreshProb,
    *,
    mu: Scalar | None = 0.0,
    key: chex.PRNGKey | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Adds loopless variance reduction to any Optax optimizer.

    It keeps a snapshot :math:`w` of the parameters and the full gradient
    :math:`\nabla f(w)`, and refreshes both with probability `refresh_prob` at each step. A
    refresh takes the point before the step. In place of the batch's loss :math:`f_t`,
    `inner` is given the proxy

    .. math::

        F_t(x) = f_t(x) + \langle c_t, x - x_t \rangle + \frac{\mu}{2} \|x - x_t\|^2, \qquad
        c_t = \nabla f(w) - \nabla f_t(w).

    Its gradient :math:`g_t + c_t` is unbiased, and its variance vanishes as :math:`x_t` and
    :math:`w` converge. This is Algorithm 1 of Jiang and Stich, with the step size left to
    `inner`.

    `update` needs `params`, ``value_fn=`` with the keywords that it names, and
    ``full_grad_fn=``, which maps parameters to the gradient on all the data. That function
    runs only at the first step and at a refresh. `update` needs ``value=`` if `inner` does.

    Args:
        inner: Any Optax optimizer.
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        mu: The proxy's μ. A Polyak step size, ours or Optax's, needs it above 0. None
            estimates μ as `adasvrps` does, and shortens any step that is longer than the
            estimated curvature allows.
        key: The PRNG key for the refreshes. None is `jax.random.key(0)`.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> data, x = jnp.array([1.0, 3.0]), jnp.array(0.0)
        >>> opt = polyak.loopless_svrg(optax.sgd(0.5), refresh_prob=0.5)
        >>> updates, state = opt.update(
        ...     jax.grad(loss)(x, data[:1]), opt.init(x), x, value_fn=loss,
        ...     batch=data[:1], full_grad_fn=lambda x: jax.grad(loss)(x, data),
        ... )
        >>> float(x + updates)
        2.0

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.

        Kovalev et al., Don't Jump Through Hoops and Remove Those Loops: SVRG and Katyusha
        are Better Without the Outer Loop, ALT, 2020.
    """
    arguments.check_optimizer(inner=inner)
    settings.check_optional(mu=mu)
    is_flat = mu is not None and settings.concrete(mu) == 0

    def step(
        inner: Any, state: Any, f_i: Sample, grad_F: Tree, mu: jax.Array, cap: Any
    ) -> Any:
        c = subtract(grad_F, f_i.loss_grad)
        depth = None if is_flat else proxy_depth(f_i, subtract(grad_F, f_i.grad), mu)
        F = Objective(f_i.value, f_i.grad, proxy_function(f_i, c, mu), depth, cap)
        keywords = {**f_i.extra_args, "grad": grad_F, "value_fn": F}
        if f_i.value is not None:
            keywords["value"] = scalar(f_i.value, mu.dtype) + F.offset
        updates, new = inner.update(grad_F, state, f_i.params, **keywords)
        if cap is None or find_states(state, PolyakState | LinesearchState):
            return updates, new
        # Our rules apply the cap themselves. Any other's step is shortened to it.
        return scale(jnp.minimum(F.cap_along(grad_F, updates), 1), updates), new

    return variance_reduced(on_proxy(step, inner, mu), refresh_prob, key)
