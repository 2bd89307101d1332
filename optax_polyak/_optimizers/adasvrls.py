"""`adasvrls`: Algorithm 1 with the step size of AdaSLS, or by default untuned SVRG."""

import chex
import optax

from optax_polyak._base.descent import Descent
from optax_polyak._base.devices import AxisName
from optax_polyak._base.keys import injects_raw_key
from optax_polyak._base.objective import Rule
from optax_polyak._base.scalars import Scalar
from optax_polyak._heuristics.past_kinks import PastKinks
from optax_polyak._heuristics.proposal import Backtracking
from optax_polyak._heuristics.warm_start import line_search
from optax_polyak._optimizers.loopless_svrg import reduced
from optax_polyak._paper.snapshots import RefreshProb


@injects_raw_key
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
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSVRLS: AdaSLS with loopless variance reduction.

    Use it for a loss that is a mean over a fixed data set, and has no known lower bound. It
    keeps a snapshot :math:`w` of the parameters and the full gradient :math:`\nabla f(w)`,
    and refreshes both with probability `refresh_prob` at each step.

    By default it takes the step of `auto_svrg`, our heuristic, and the paper's line search
    only shortens a step that is too long. With `mu` given it is the paper's Algorithm 1,
    which takes the step of AdaSLS on a proxy of the batch's loss :math:`f_t`:

    .. math::

        F_t(x) = f_t(x) + \langle c_t, x - x_t \rangle + \frac{\mu}{2} \|x - x_t\|^2, \qquad
        c_t = \nabla f(w) - \nabla f_t(w).

    On a convex loss the line search then returns at most :math:`2(1 - \rho)/\mu`.

    The paper proves the following if each batch's loss is convex and smooth, the iterates
    are projected onto a compact convex set, and the refresh probability is
    `decaying_refresh` with :math:`0 < a < 1`. For any :math:`\mu > 0`, the expected
    suboptimality of the averaged iterate is :math:`O(1/T)` after :math:`T` steps, with no
    need for interpolation (Theorem 8). An accuracy of :math:`\epsilon` then takes
    :math:`O(n \log(1/\epsilon) + 1/\epsilon)` gradients of single rows (Corollary 9). The
    theorem does not cover a constant refresh probability, ``mu=None``, `restart_every` or
    `direction`. With `mu` given, it is far faster with a restart every four epochs.

    `update` needs `params`, ``value=``, ``value_fn=``, ``batch=`` and ``full_batch=``,
    which takes the place of `batch` for the full gradient. For data that does not fit in
    memory, ``full_grad_fn=`` gives that gradient as a function of the parameters.

    Args:
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        mu: The proxy's μ. With None, the secants of `auto_svrg` decide the step. The search
            backtracks from that step, so it usually evaluates one loss. If `c` or
            `restart_every` is given too, the check is the whole rule of AdaSLS.
        key: The PRNG key for the refreshes. None is `jax.random.key(0)`.
        c_scale: Divides the rule's step size. The proofs ask for 1 or more.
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
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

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
        ...         grad, state, x, value=value, value_fn=loss, batch=batch, full_batch=data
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
    armijo = line_search(max_learning_rate, decrease_factor, slope_rtol, warm_start)
    rule: Rule = PastKinks(c_scale, c, restart_every, armijo)
    if mu is None and c is None and restart_every is None:
        rule = Backtracking(c_scale, armijo)
    return reduced(Descent(rule, direction=direction), refresh_prob, mu, key, axis_name)
