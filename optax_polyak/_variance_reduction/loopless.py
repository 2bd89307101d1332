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
from optax_polyak._variance_reduction.coin import RefreshProb
from optax_polyak._variance_reduction.curvature import Curvature
from optax_polyak._variance_reduction.method import (
    Method,
    Outcome,
    Sample,
    observe_estimate,
    settled,
)
from optax_polyak._variance_reduction.proxy import Proxy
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
        grad = settled(estimate, outcome)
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
    """Loopless variance reduction (Jiang and Stich's Algorithm 1) around any optimizer.

    With w the snapshot and c = ∇f(w) − ∇f_i(w), `inner` is given the proxy

        F(x) = f_i(x) + ⟨c, x − x_t⟩ + μ/2·‖x − x_t‖²,

    whose gradient g + c is unbiased and loses its noise as x and w converge. A won coin
    makes x_t, the point before the step, the snapshot.

    `update` needs `params`, `value_fn=` with the keywords that it names, and
    `full_grad_fn=`, which runs only at the first step and on a won coin. It needs
    `value=` if `inner` does.

    Args:
        inner: Any Optax optimizer.
        refresh_prob: The coin's probability, usually batch_size / n, or a schedule:
            step t (from 0) uses refresh_prob(t + 1).
        mu: μ. A Polyak rule, ours or Optax's, needs it above 0.
        key: The coin's PRNG key. None is `jax.random.key(0)`.

    Example:
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> data, x = jnp.array([1.0, 3.0]), jnp.array(0.0)
        >>> opt = polyak.loopless_svrg(optax.sgd(0.5), refresh_prob=0.5)
        >>> updates, state = opt.update(
        ...     jax.grad(loss)(x, data[:1]), opt.init(x), x, value_fn=loss,
        ...     batch=data[:1], full_grad_fn=lambda x: jax.grad(loss)(x, data),
        ... )
        >>> float(x + updates)
        2.0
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
    """SVRG (Johnson and Zhang, 2013): `loopless_svrg` around `optax.sgd`.

    Args:
        learning_rate: A number or a schedule.
        refresh_prob: As in `loopless_svrg`, and so is `key`. `periodic_refresh` gives
            the classic form.

    Example:
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> opt = polyak.svrg(0.1, polyak.periodic_refresh(20))
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0), opt, batch_size=1)
        >>> round(float(result.params), 2)
        9.5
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
