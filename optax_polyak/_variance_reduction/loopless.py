"""Variance reduction around any Optax optimizer, and SVRG as its plainest case."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.scalars import Scalar, counter, increment, positive_or, scalar
from optax_polyak._base.skipping import commit, counting_skips
from optax_polyak._base.trees import (
    Tree,
    cast_like,
    scalar_dtype,
    scale,
    subtract,
    widen,
    zero_unless,
)
from optax_polyak._variance_reduction.curvature import Curvature
from optax_polyak._variance_reduction.method import (
    Method,
    Outcome,
    Sample,
    gradient_estimate,
    observe_estimate,
)
from optax_polyak._variance_reduction.proxy import Proxy
from optax_polyak._variance_reduction.refresh import RefreshProb
from optax_polyak._variance_reduction.wrapper import variance_reduced


class ProxyState(NamedTuple):
    curvature: Curvature  # tracked only if μ is not given
    inner_state: optax.OptState


class SGDState(NamedTuple):
    learning_rate: jax.Array
    num_steps: jax.Array


def proxy_method(
    inner: optax.GradientTransformation, mu: Scalar | None, f_min: Scalar | None = None
) -> Method:
    """Hands `inner` the proxy. With `mu=None`, μ and a cap come from `Curvature`."""
    settings.check_optional(mu=mu)
    inner = counting_skips(optax.with_extra_args_support(inner))
    is_flat = mu is not None and settings.concrete(mu) == 0

    def init(params: Tree) -> ProxyState:
        zeros = (jnp.zeros([], scalar_dtype(params)) for _ in range(2))
        return ProxyState(Curvature(*zeros), inner.init(widen(params)))

    def step(state: ProxyState, sample: Sample, estimate: Tree, outcome: Outcome) -> Any:
        grad = gradient_estimate(estimate, outcome)
        curvature = state.curvature.seen(sample, f_min) if mu is None else state.curvature
        dtype = curvature.first.dtype
        proxy = Proxy(
            batch_loss=sample.loss,
            batch_value=sample.value,
            batch_grad=sample.grad,
            params=sample.params,
            correction=subtract(grad, sample.grad),
            mu=0.1 * curvature.first if mu is None else scalar(mu, dtype),
            is_flat=bool(is_flat),
            polyak_cap=1 / positive_or(curvature.largest, 1) if mu is None else None,
        )
        extra_args = {**sample.extra_args, "grad": grad, "value_fn": proxy}
        if sample.value is not None:
            extra_args["value"] = scalar(sample.value, dtype) + proxy.offset()
        updates, inner_state = inner.update(
            grad, state.inner_state, sample.params, **extra_args
        )
        new = cast_like(ProxyState(curvature, inner_state), state)
        return zero_unless(outcome.usable, updates), commit(outcome.usable, new, state)

    return Method(init, observe_estimate, step)


def loopless_svrg(
    inner: optax.GradientTransformation,
    refresh_prob: RefreshProb,
    *,
    mu: Scalar = 0.0,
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
        mu: The proxy's μ. A Polyak step size, ours or Optax's, needs it above 0.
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
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError("`inner` must be an optimizer, such as optax.sgd(0.1).")
    if mu is None:
        raise TypeError("`mu` must be a number: only adasvrps and adasvrls estimate it.")
    return variance_reduced(proxy_method(inner, mu), refresh_prob, key)


def svrg(
    learning_rate: Scalar | optax.Schedule,
    refresh_prob: RefreshProb,
    *,
    key: chex.PRNGKey | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""SVRG: SGD with variance reduction and a step size that you choose.

    It keeps a snapshot :math:`w` of the parameters and the full gradient
    :math:`\nabla f(w)`, and refreshes both with probability `refresh_prob` at each step.
    With :math:`f_t` the batch's loss, the step is

    .. math::

        x_{t+1} = x_t - \eta \, (\nabla f_t(x_t) - \nabla f_t(w) + \nabla f(w)).

    It is a baseline for `adasvrps`. With `periodic_refresh` it is the classic form, with an
    outer loop.

    `update` needs `params`, ``value_fn=`` with the keywords that it names, and
    ``full_grad_fn=``, which maps parameters to the gradient on all the data.

    Args:
        learning_rate: The step size η, as a number or a schedule.
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        key: The PRNG key for the refreshes. None is `jax.random.key(0)`.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> opt = polyak.svrg(0.1, polyak.periodic_refresh(20))
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0), opt, batch_size=1)
        >>> round(float(result.params), 2)
        9.5

    References:
        Johnson and Zhang, Accelerating Stochastic Gradient Descent using Predictive
        Variance Reduction, NeurIPS, 2013.

        Kovalev et al., Don't Jump Through Hoops and Remove Those Loops: SVRG and Katyusha
        are Better Without the Outer Loop, ALT, 2020.
    """
    if not callable(learning_rate):
        settings.check_settings(learning_rate=learning_rate)

    # optax.sgd, but keeping its step size where `optax.tree.get` finds it.
    def update(updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, SGDState]:
        rate = learning_rate(state.num_steps) if callable(learning_rate) else learning_rate
        rate = scalar(rate, state.learning_rate.dtype)
        return scale(-rate, updates), SGDState(rate, increment(state.num_steps))

    sgd = optax.GradientTransformation(
        lambda params: SGDState(jnp.zeros([], scalar_dtype(params)), counter()), update
    )
    return loopless_svrg(sgd, refresh_prob, key=key)
