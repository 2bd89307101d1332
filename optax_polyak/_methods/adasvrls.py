"""AdaSVRLS: the paper's Algorithm 1 with the step size of `adasls.py`.

The snapshot w and its refreshes are in `variance_reduction.py`.
"""

from collections.abc import Callable
from typing import Any

import chex
import jax
import optax

from optax_polyak._base.objective import Objective
from optax_polyak._base.scalars import Scalar, scalar
from optax_polyak._base.trees import Tree, dot, subtract
from optax_polyak._methods.adasls import adasls
from optax_polyak._methods.adasvrps import on_proxy
from optax_polyak._methods.variance_reduction import RefreshProb, Sample, variance_reduced


def adasvrls_step(
    adasls: Any, state: Any, f_i: Sample, grad_F: Tree, mu: jax.Array, cap: Any
) -> tuple[Tree, Any]:
    """AdaSLS's step on F(x) = f_i(x) + ⟨c, x − x_t⟩ + μ/2·‖x − x_t‖².

    `grad_F` is ∇F(x_t) = ∇f_i(x_t) − ∇f_i(w) + ∇f(w).
    """
    c = subtract(grad_F, f_i.loss_grad)  # ∇f(w) − ∇f_i(w)
    F = Objective(f_i.value, f_i.grad, fn=proxy_function(f_i, c, mu), cap=cap)
    return adasls.update(grad_F, state, f_i.params, value=F.value, value_fn=F)


def proxy_function(f_i: Sample, c: Tree, mu: jax.Array) -> Callable[[Tree], jax.Array]:
    """F. The paper has ⟨c, x⟩, whose constant part would round away small decreases."""

    def F(x: Tree) -> jax.Array:
        s, dtype = subtract(x, f_i.params), mu.dtype
        return scalar(f_i.loss(x), dtype) + (dot(c, s, dtype) + mu / 2 * dot(s, s, dtype))

    return F


def adasvrls(
    refresh_prob: RefreshProb,
    *,
    mu: Scalar | None = None,
    key: chex.PRNGKey | None = None,
    c_scale: Scalar = 1.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    decrease_factor: Scalar = 0.8,
    slope_rtol: Scalar = 0.5,
    warm_start: bool = True,
    direction: optax.GradientTransformation | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSVRLS: AdaSLS with loopless variance reduction.

    Use it for a loss that is a mean over a fixed data set, and has no known lower bound. It
    keeps a snapshot :math:`w` of the parameters and the full gradient :math:`\nabla f(w)`,
    and refreshes both with probability `refresh_prob` at each step. It takes the step of
    `adasls` on a proxy of the batch's loss :math:`f_t`:

    .. math::

        F_t(x) = f_t(x) + \langle c_t, x - x_t \rangle + \frac{\mu}{2} \|x - x_t\|^2, \qquad
        c_t = \nabla f(w) - \nabla f_t(w).

    On a convex loss the line search then returns at most :math:`2(1 - \rho)/\mu`.

    This is Algorithm 1 of the paper. The paper proves the following if each batch's loss is
    convex and smooth, the iterates are projected onto a compact convex set, and the refresh
    probability is `decaying_refresh` with :math:`0 < a < 1`. For any :math:`\mu > 0`, the
    expected suboptimality of the averaged iterate is :math:`O(1/T)` after :math:`T` steps,
    with no need for interpolation (Theorem 8). An accuracy of :math:`\epsilon` then takes
    :math:`O(n \log(1/\epsilon) + 1/\epsilon)` gradients of single rows (Corollary 9). The
    theorem does not cover a constant refresh probability, ``mu=None``, `restart_every` or
    `direction`. With `mu` given, it is far faster with a restart every four epochs.

    `update` needs `params`, ``value=``, ``value_fn=`` with the keywords that it names, and
    ``full_grad_fn=``, which maps parameters to the gradient on all the data.

    Args:
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        mu: The proxy's μ. None is our own rule. It takes μ from the last step sizes, limits
            their growth, and restarts the decay at each snapshot unless `restart_every` is
            given.
        key: The PRNG key for the refreshes. None is `jax.random.key(0)`.
        c_scale: Divides the step size. The proofs ask for 1 or more.
        c: The paper's constant c_l, in place of `c_scale`: η = γ/(c·√S).
        restart_every: Restarts the decay after this many steps, usually an epoch: the sum
            so far takes the place of its first term, and the step size may rise again.
        max_learning_rate: γ_max, the longest trial step. With None the search has no upper
            bound.
        decrease_factor: β, the ratio of one trial step to the next longer one.
        slope_rtol: ρ, the fraction of the linear decrease that a trial step must achieve.
        warm_start: Whether the search starts from the previous γ. False backtracks from
            γ_max at every step, as in the paper. On a convex loss both find the same γ.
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
        >>> opt = polyak.adasvrls(refresh_prob=1 / 4)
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
    inner = adasls(
        c_scale,
        c=c,
        restart_every=restart_every,
        max_learning_rate=max_learning_rate,
        direction=direction,
        decrease_factor=decrease_factor,
        slope_rtol=slope_rtol,
        warm_start=warm_start,
    )
    return variance_reduced(on_proxy(adasvrls_step, inner, mu), refresh_prob, key)
