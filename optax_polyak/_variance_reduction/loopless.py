"""Variance reduction around an Optax optimizer, and the paper's instances of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import checks
from optax_polyak._base.skipping import commit, counting_skips
from optax_polyak._base.trees import (
    Scalar,
    Tree,
    add_scale,
    all_finite,
    cast_like,
    counter,
    dot,
    increment,
    is_positive,
    positive_or,
    scalar,
    scalar_dtype,
    scale,
    subtract,
    widen,
    zero_unless,
)
from optax_polyak._step_sizes.polyak_optimizers import adasls, adasps
from optax_polyak._step_sizes.polyak_rules import FLAT_PROXY
from optax_polyak._variance_reduction.coin import RefreshProb
from optax_polyak._variance_reduction.proxy import Proxy
from optax_polyak._variance_reduction.wrapper import (
    Method,
    Outcome,
    Sample,
    Snapshot,
    variance_reduced,
)

_MAX_CAUTION = 30.0


class Curvature(NamedTuple):
    """‖g‖²/(2D), which is at most a batch's smoothness constant; 0 until known."""

    first: jax.Array
    largest: jax.Array

    def seen(self, sample: Sample, f_min: Scalar | None) -> "Curvature":
        """With no `f_min`, the size of the loss stands in for D."""
        dtype = self.first.dtype
        value = checks.loss_value(sample.value, dtype)
        gap = jnp.abs(value)
        if f_min is not None:
            own = sample.extra_args.get("f_min")
            gap = value - scalar(f_min if own is None else own, dtype)
        latest = dot(sample.grad, sample.grad, dtype, positive_or(gap, 1)) / 2
        latest = jnp.where(is_positive(gap), positive_or(latest, 0), 0)
        # A bound far below the loss understates the curvature, and a first step that
        # overshoots on an exponential is never undone.
        caution = jnp.clip(positive_or(gap / jnp.abs(value), _MAX_CAUTION), 1, _MAX_CAUTION)
        return Curvature(
            positive_or(self.first, latest),
            jnp.maximum(positive_or(self.largest, caution * latest), latest),
        )


class ProxyState(NamedTuple):
    curvature: Curvature  # tracked only if μ is not given
    inner_state: optax.OptState


class SGDState(NamedTuple):
    learning_rate: jax.Array
    num_steps: jax.Array


def observe_estimate(state: Any, sample: Sample, snapshot: Snapshot) -> Any:
    """The variance-reduced gradient, and whether it is finite."""
    change = subtract(sample.grad, sample.snapshot_grad)
    estimate = add_scale(change, 1, snapshot.full_grad)
    return estimate, all_finite(estimate)


def settled(estimate: Tree, outcome: Outcome) -> Tree:
    """At the first step there was no snapshot to estimate from, and now w is x."""
    full_grad = cast_like(outcome.snapshot.full_grad, estimate)
    return optax.tree.where(outcome.is_first, full_grad, estimate)


def _proxy_method(
    inner: optax.GradientTransformation, mu: Scalar | None, f_min: Scalar | None = None
) -> Method:
    """Hands `inner` the proxy. With `mu=None`, μ and a cap come from `Curvature`."""
    checks.check_optional(mu=mu)
    inner = counting_skips(optax.with_extra_args_support(inner))
    is_flat = mu is not None and checks.concrete(mu) == 0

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
    key: jax.Array | None = None,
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
    return variance_reduced(_proxy_method(inner, mu), refresh_prob, key)


def adasvrps(
    refresh_prob: RefreshProb,
    *,
    mu: Scalar | None = None,
    key: jax.Array | None = None,
    c_scale: Scalar = 1.0,
    f_min: Scalar = 0.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdaSVRPS (Jiang and Stich, 2023): `loopless_svrg` around `adasps`.

    The Polyak gap is the proxy's, value − f_min + ‖c‖²/(2μ), so a small μ means long
    steps. `update` is called as for `loopless_svrg`, with `value=`.

    Args:
        refresh_prob: As in `loopless_svrg`, and so is `key`.
        mu: μ, above 0. None takes a tenth of the first ‖g‖²/(2D), and also caps η at
            the smallest 2D/‖g‖² so far, since no μ alone makes the first steps safe.
        c_scale: As in `adasps`, and so are the rest.

    Example:
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> opt = polyak.adasvrps(refresh_prob=1 / 20)
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0), opt, batch_size=1)
        >>> round(float(result.params), 2)
        9.5
    """
    checks.check_optional(mu=mu)
    if mu is not None and checks.concrete(mu) == 0:
        raise ValueError(FLAT_PROXY)
    inner = adasps(
        c_scale,
        f_min=f_min,
        c=c,
        restart_every=restart_every,
        max_learning_rate=max_learning_rate,
    )
    return variance_reduced(_proxy_method(inner, mu, f_min), refresh_prob, key)


def adasvrls(
    refresh_prob: RefreshProb,
    *,
    mu: Scalar | None = None,
    key: jax.Array | None = None,
    c_scale: Scalar = 1.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    decrease_factor: Scalar = 0.8,
    slope_rtol: Scalar = 0.5,
    warm_start: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """AdaSVRLS (Jiang and Stich, 2023): `loopless_svrg` around `adasls`.

    The search runs on the proxy, so γ is at most 2(1 − ρ)/μ on a convex loss. `update`
    is called as for `loopless_svrg`, with `value=`.

    Args:
        refresh_prob: As in `loopless_svrg`, and so is `key`.
        mu: μ. None takes a tenth of the first ‖g‖²/(2|value|).
        c_scale: As in `adasls`, and so are the rest.

    Example:
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> opt = polyak.adasvrls(refresh_prob=1 / 20)
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0), opt, batch_size=1)
        >>> round(float(result.params), 2)
        9.5
    """
    inner = adasls(
        c_scale,
        c=c,
        restart_every=restart_every,
        max_learning_rate=max_learning_rate,
        decrease_factor=decrease_factor,
        slope_rtol=slope_rtol,
        warm_start=warm_start,
    )
    return variance_reduced(_proxy_method(inner, mu), refresh_prob, key)


def svrg(
    learning_rate: Scalar | optax.Schedule,
    refresh_prob: RefreshProb,
    *,
    key: jax.Array | None = None,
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
        checks.check_settings(learning_rate=learning_rate)

    # optax.sgd, but keeping its step size where `optax.tree.get` finds it.
    def update(updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, SGDState]:
        rate = learning_rate(state.num_steps) if callable(learning_rate) else learning_rate
        rate = scalar(rate, state.learning_rate.dtype)
        return scale(-rate, updates), SGDState(rate, increment(state.num_steps))

    sgd = optax.GradientTransformation(
        lambda params: SGDState(jnp.zeros([], scalar_dtype(params)), counter()), update
    )
    return loopless_svrg(sgd, refresh_prob, key=key)
