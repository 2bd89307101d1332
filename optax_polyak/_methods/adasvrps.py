"""AdaSVRPS: the paper's Algorithm 1 with the step size of `adasps.py`.

The snapshot w and its refreshes are in `variance_reduction.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.objective import Objective
from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.skipping import counting_skips
from optax_polyak._base.trees import (
    Tree,
    dot,
    scalar_dtype,
    subtract,
    widen,
)
from optax_polyak._methods.adasps import FLAT_PROXY, adasps
from optax_polyak._methods.curvature import Curvature
from optax_polyak._methods.estimated_mu import with_estimated_mu
from optax_polyak._methods.variance_reduction import (
    Method,
    Outcome,
    RefreshProb,
    Sample,
    gradient_estimate,
    observe_estimate,
    unless_unusable,
    variance_reduced,
)


def adasvrps_step(
    adasps: Any, state: Any, f_i: Sample, grad_F: Tree, mu: jax.Array, cap: Any
) -> tuple[Tree, Any]:
    """AdaSPS's step on F(x) = f_i(x) + ⟨c, x − x_t⟩ + μ/2·‖x − x_t‖².

    `grad_F` is ∇F(x_t) = ∇f_i(x_t) − ∇f_i(w) + ∇f(w).
    """
    c = subtract(grad_F, f_i.grad)  # ∇f(w) − ∇f_i(w)
    # F(x_t) = f_i(x_t), and F* ≥ ℓ* − ‖c‖²/(2μ).
    F = Objective(f_i.value, f_i.grad, depth=proxy_depth(f_i, c, mu), cap=cap)
    return adasps.update(grad_F, state, f_i.params, value_fn=F, **f_i.extra_args)


def proxy_depth(f_i: Sample, c: Tree, mu: jax.Array) -> jax.Array:
    """‖c‖²/(2μ). While μ is 0 it is infinite, and a Polyak rule skips the step."""
    unit = f_i.unit(mu.dtype)
    depth = dot(c, c, mu.dtype, unit) * (unit / (2 * positive_or(mu, 1)))
    return jnp.where(mu > 0, depth, jnp.inf)


class ProxyState(NamedTuple):
    curvature: Curvature  # tracked only if μ is not given
    inner_state: optax.OptState


def on_proxy(
    proxy_step: Callable[..., tuple[Tree, Any]],
    inner: optax.GradientTransformation,
    mu: Scalar | None,
) -> Method:
    """Makes a guarded `Method` of a step such as `adasvrps_step`."""
    settings.check_optional(mu=mu)
    inner = counting_skips(optax.with_extra_args_support(inner))

    def init(params: Tree) -> ProxyState:
        zeros = (jnp.zeros([], scalar_dtype(params)) for _ in range(2))
        return ProxyState(Curvature(*zeros), inner.init(widen(params)))

    def step(old: ProxyState, sample: Sample, estimate: Tree, outcome: Outcome) -> Any:
        grad_F = gradient_estimate(estimate, outcome)
        given = scalar(mu, old.curvature.L.dtype)
        updates, state = proxy_step(inner, old.inner_state, sample, grad_F, given, None)
        return unless_unusable(outcome, updates, old._replace(inner_state=state), old)

    if mu is None:
        return with_estimated_mu(init, functools.partial(proxy_step, inner))
    return Method(init, observe_estimate, step)


def adasvrps(
    refresh_prob: RefreshProb,
    *,
    mu: Scalar | None = None,
    key: chex.PRNGKey | None = None,
    c_scale: Scalar = 1.0,
    f_min: Scalar = 0.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    direction: optax.GradientTransformation | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSVRPS: AdaSPS with loopless variance reduction.

    Use it for a loss that is a mean over a fixed data set, and has a known lower bound. It
    keeps a snapshot :math:`w` of the parameters and the full gradient :math:`\nabla f(w)`,
    and refreshes both with probability `refresh_prob` at each step. It takes the step of
    `adasps` on a proxy of the batch's loss :math:`f_t`:

    .. math::

        F_t(x) = f_t(x) + \langle c_t, x - x_t \rangle + \frac{\mu}{2} \|x - x_t\|^2, \qquad
        c_t = \nabla f(w) - \nabla f_t(w).

    The proxy's height above its lower bound is
    :math:`D_t = f_t(x_t) - f_{\min} + \|c_t\|^2/(2\mu)`, so a small :math:`\mu` gives long
    steps.

    This is Algorithm 1 of the paper. The paper proves the following if each batch's loss is
    convex and smooth, the iterates are projected onto a compact convex set, and the refresh
    probability is `decaying_refresh` with :math:`0 < a < 1`. For any :math:`\mu > 0`, the
    expected suboptimality of the averaged iterate is :math:`O(1/T)` after :math:`T` steps,
    with no need for interpolation (Theorem 8). An accuracy of :math:`\epsilon` then takes
    :math:`O(n \log(1/\epsilon) + 1/\epsilon)` gradients of single rows (Corollary 9). The
    theorem is stated with the proxy's exact minimum, for which the lower bound stands in
    here. It does not cover a constant refresh probability, ``mu=None``, `restart_every`,
    `max_learning_rate` or `direction`.

    `update` needs `params`, ``value=``, ``value_fn=`` with the keywords that it names, and
    ``full_grad_fn=``, which maps parameters to the gradient on all the data.

    Args:
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        mu: The proxy's μ, above 0. None is our own rule. It estimates the curvature
            from the gradients at hand, takes μ and a cap on the step size from that, and
            restarts the decay at each snapshot unless `restart_every` is given.
        key: The PRNG key for the refreshes. None is `jax.random.key(0)`.
        c_scale: Divides the step size. The proofs ask for 1 or more.
        f_min: A lower bound of every batch's loss.
        c: The paper's constant c_p, in place of `c_scale`: η = D/(c·‖g‖²·√S).
        restart_every: Restarts the decay after this many steps, usually an epoch: the sum
            so far takes the place of its first term, and the step size may rise again.
        max_learning_rate: An upper bound on the step size.
        direction: An Optax transformation of the corrected gradient, such as a
            preconditioner, a clip or a partition. The step is along its output.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> data, x = jnp.arange(4.0), jnp.array(0.0)
        >>> opt = polyak.adasvrps(refresh_prob=1 / 4)
        >>> @jax.jit
        ... def step(x, state, batch):
        ...     value, grad = jax.value_and_grad(loss)(x, batch)
        ...     updates, state = opt.update(
        ...         grad, state, x, value=value, value_fn=loss, batch=batch,
        ...         full_grad_fn=lambda x: jax.grad(loss)(x, data),
        ...     )
        ...     return optax.apply_updates(x, updates), state
        >>> state = opt.init(x)
        >>> for t in range(100):
        ...     x, state = step(x, state, data[(t + 3) % 4])
        >>> round(float(x), 2)
        1.5

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.
    """
    settings.check_optional(mu=mu)
    if mu is not None and settings.concrete(mu) == 0:
        raise ValueError(FLAT_PROXY)
    inner = adasps(
        c_scale,
        f_min=f_min,
        c=c,
        restart_every=restart_every,
        max_learning_rate=max_learning_rate,
        direction=direction,
    )
    return variance_reduced(on_proxy(adasvrps_step, inner, mu), refresh_prob, key)
