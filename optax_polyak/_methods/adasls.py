"""AdaSLS: the paper's Algorithm 3. Its line search is in `armijo.py`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments
from optax_polyak._base.branching import run_if
from optax_polyak._base.descent import descend
from optax_polyak._base.leaves import holding_other_leaves
from optax_polyak._base.objective import MAX_FALL, Objective
from optax_polyak._base.scalars import Scalar, counter, is_positive, positive_or, scalar
from optax_polyak._base.skipping import step_or_skip
from optax_polyak._base.trees import Tree, dot, scalar_dtype
from optax_polyak._methods.adasps import Accumulator, Constants, Memory
from optax_polyak._methods.armijo import Armijo, Search
from optax_polyak._methods.line import Line
from optax_polyak._methods.smoothness import is_smooth
from optax_polyak._tracing.programs import run_compiled


def adasls_step_size(
    memory: Accumulator,
    gamma: jax.Array,
    decrease: jax.Array,
    rho: jax.Array,
    constants: Constants,
) -> tuple[jax.Array, Accumulator]:
    """η_t, for x_{t+1} = x_t − η_t·g. γ is the search's step, and `decrease` is γ·‖g‖²."""
    S = memory.S.add(decrease)
    S_0 = jnp.where(memory.is_starting, S.total, memory.S_0)
    c_l = constants.c_scale / (rho * jnp.sqrt(S_0)) if constants.c is None else constants.c
    eta = jnp.minimum(gamma / (c_l * jnp.sqrt(S.total)), memory.eta)
    return eta, memory.advanced(S, S_0, eta, constants)


class LinesearchState(NamedTuple, Generic[Memory]):
    learning_rate: jax.Array
    num_skipped: jax.Array
    num_linesearch_steps: jax.Array  # losses that the last search evaluated
    armijo_step: jax.Array  # γ_prev, or 0 before the first resolved search
    memory: Memory


# A rule: (state, line, search) -> (η, memory, the search as the rule judges it).
Rule = Callable[[LinesearchState[Memory], Line, Search], tuple[jax.Array, Memory, Search]]

# The guards. Since η never rises, one search that ends too short would stay for good.

_LOWERED = 0.95  # of η: a search that would take it below this is checked
_MOST_POLYAK = 4  # at ρ = 1/2 that is twice Polyak's step, beyond which steps diverge


def _unless_kink(
    memory: Accumulator, line: Line, search: Search, rho: jax.Array, constants: Constants
) -> Search:
    """If a kink or a jump made γ so short that η would fall, γ is replaced.

    The replacement leaves η to the decay alone. So that a step size which is too long can
    still fall, it is at most a multiple of Polyak's step |f|/‖g‖².
    """
    is_first, cap = memory.last_eta == 0, line.objective.cap
    kept = memory.last_eta
    if cap is not None:  # which gives even the first search a step size to keep
        kept = jnp.where(is_first, line.objective.cap_along(line.g, line.d), kept)
    # With the sums as they are, η is proportional to γ.
    one, unbounded = jnp.ones_like(rho), memory.values.at[3].set(jnp.inf)
    per_gamma, _ = adasls_step_size(
        memory._replace(values=unbounded), one, jnp.where(is_first, one, 0), rho, constants
    )
    neutral = kept / per_gamma
    would_lower = (search.gamma < _LOWERED * neutral) & (search.rejected < jnp.inf)
    neutral = jnp.minimum(neutral, _MOST_POLYAK / line.slope)
    is_trusted, num_probes = run_if(
        would_lower & (search.is_resolved | is_first),
        lambda _: is_smooth(line, search.rejected, kept),
        (jnp.array(True), counter()),
    )
    return search._replace(
        gamma=jnp.where(is_trusted, search.gamma, neutral),
        is_resolved=search.is_resolved | ~is_trusted,
        num_trials=search.num_trials + num_probes,
    )


def _capped(eta: jax.Array, line: Line) -> jax.Array:
    """Under `mu=None`. If the snapshot's gradient is far longer than the batch's, the
    search cannot see where it leads: its part may predict a fall of at most a share of |f|.
    """
    objective, dtype = line.objective, eta.dtype
    if objective.cap is None:
        return eta
    v, g = (dot(x, x, dtype, line.unit) for x in (line.g, objective.batch_grad))
    unseen = line.slope * (1 - g / positive_or(v, 1))
    by_loss = jnp.where(unseen > 0, MAX_FALL / positive_or(unseen, 1), jnp.inf)
    return jnp.minimum(jnp.minimum(eta, by_loss), objective.cap_along(line.g, line.d))


def _unless_flat(search: Search, line: Line) -> Search:
    """For a batch with no gradient, a proxy says nothing about the loss's curvature."""
    g = line.objective.batch_grad
    has_gradient = g is line.g or dot(g, g, line.unit.dtype, line.unit) > 0
    return search._replace(is_resolved=search.is_resolved & has_gradient)


def _learn_or_repeat(
    state: LinesearchState[Memory], eta: jax.Array, memory: Memory, search: Search
) -> tuple[LinesearchState[Memory], jax.Array]:
    """The new state, and whether its step can be taken.

    A search that is not resolved gives no information, so the last step size is repeated.
    If there is none yet, this one is taken and not remembered.
    """
    has_step = state.armijo_step > 0
    learned = state._replace(learning_rate=eta, armijo_step=search.gamma, memory=memory)
    repeated = state._replace(learning_rate=jnp.where(has_step, state.learning_rate, eta))
    can_repeat = has_step | (is_positive(eta) & search.is_credible)
    usable = search.is_found & jnp.where(search.is_resolved, is_positive(eta), can_repeat)
    return optax.tree.where(search.is_resolved, learned, repeated), usable


def linesearch_rule(
    empty_memory: Callable[[Any], Memory], rule: Rule[Memory], armijo: Armijo
) -> optax.GradientTransformationExtraArgs:
    """Makes a guarded transformation of a `Rule`."""

    def init(params: Tree) -> LinesearchState[Memory]:
        arguments.check_unmasked(params)
        dtype = scalar_dtype(params)
        rate, gamma = jnp.zeros([], dtype), jnp.zeros([], dtype)
        return LinesearchState(rate, counter(), counter(), gamma, empty_memory(dtype))

    def update(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        value: Scalar | None = None,
        grad: Tree = None,
        value_fn: Any = None,
        **extra_args: Any,
    ) -> tuple[Tree, LinesearchState[Memory]]:
        arguments.require(params=params, value=value, value_fn=value_fn, grad=grad)
        is_proxy = isinstance(value_fn, Objective)
        start = arguments.real_scalar(value_fn.value if is_proxy else value, "`value`")

        def step(d: Tree, state: Any, x: Tree, g: Tree, start: jax.Array) -> Any:
            if is_proxy:
                objective = dataclasses.replace(value_fn, value=start)
            else:
                loss, _ = arguments.bind_value_fn(value_fn, extra_args)
                objective = Objective(start, g, loss)
            line = Line.of(objective, x, g, d, state.learning_rate.dtype)
            search = _unless_flat(armijo.search(line, state.armijo_step), line)
            eta, memory, search = rule(state, line, search)
            new, usable = _learn_or_repeat(state, _capped(eta, line), memory, search)
            d, new = step_or_skip(usable, new.learning_rate, d, new, state)
            return d, new._replace(num_linesearch_steps=search.num_trials)

        return run_compiled(step, updates, state, params, grad, start)

    return holding_other_leaves(optax.GradientTransformationExtraArgs(init, update))


def scale_by_adasls(
    c_scale: Scalar = 1.0,
    *,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    warmup_steps: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    decrease_factor: Scalar = 0.8,
    slope_rtol: Scalar = 0.5,
    warm_start: bool = True,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `adasls`, whose settings it takes.

    `update` treats its input as a direction :math:`d`, searches downhill along it whichever
    way it points, and uses :math:`|\langle g, d\rangle|` in place of :math:`\|g\|^2`.

    `update` needs `params`, ``value=``, ``value_fn=`` and the keywords that `value_fn`
    names, such as ``batch=``. It also needs the loss's gradient, as ``grad=``.

    Returns:
        An `optax.GradientTransformationExtraArgs` that keeps the sign of its input.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> opt = optax.chain(
        ...     optax.sgd(1.0), polyak.scale_by_adasls(max_learning_rate=0.25)
        ... )
        >>> x = jnp.array(2.0)
        >>> opt.update(
        ...     2 * x, opt.init(x), x, value=x**2, grad=2 * x, value_fn=lambda x: x**2
        ... )[0]
        Array(-0.5, dtype=float32)
    """
    constants = Constants(c_scale, c, restart_every, warmup_steps).checked()

    def rule(state: LinesearchState[Accumulator], line: Line, search: Search) -> Any:
        memory, dtype = state.memory, line.unit.dtype
        rho, fixed = scalar(slope_rtol, dtype), constants.cast(dtype)
        search = _unless_kink(memory, line, search, rho, fixed)
        decrease = search.gamma * line.slope * line.unit
        eta, memory = adasls_step_size(memory, search.gamma, decrease, rho, fixed)
        return jnp.where(is_positive(decrease), eta, 0), memory, search

    armijo = Armijo(max_learning_rate, decrease_factor, slope_rtol, warm_start)
    return linesearch_rule(constants.empty_memory, rule, armijo)


def adasls(
    c_scale: Scalar = 1.0,
    *,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    warmup_steps: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    decrease_factor: Scalar = 0.8,
    slope_rtol: Scalar = 0.5,
    warm_start: bool = True,
    momentum: Scalar | None = None,
    direction: optax.GradientTransformation | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSLS: SGD with a line search, and a decay that acts only if batches disagree.

    Use it in place of `adasps` when the loss has no known lower bound. With :math:`f_t` and
    :math:`g_t` the batch's loss and gradient, an Armijo line search finds a
    :math:`\gamma_t` with
    :math:`f_t(x_t - \gamma_t g_t) \le f_t(x_t) - \rho \gamma_t \|g_t\|^2`. With :math:`S_t`
    the sum of :math:`\gamma_s \|g_s\|^2` up to step :math:`t`, the step is
    :math:`x_{t+1} = x_t - \eta_t g_t`, where

    .. math::

        \eta_t = \min\left(\frac{\rho \gamma_t}{c_{\text{scale}}} \sqrt{\frac{S_0}{S_t}},\;
        \eta_{t-1}\right).

    This is Algorithm 3 of the paper, and the search is Algorithm 4. The proofs assume that
    each batch's loss is smooth, and bound the expected suboptimality of the averaged
    iterate after :math:`T` steps:

    - It is :math:`O(1/T + \sigma/\sqrt{T})` if the loss is convex and the iterates are
      projected onto a compact convex set (Theorem 1). Here :math:`\sigma^2` is the minimum
      of the loss minus the mean of the batches' minima. If each batch's loss is strongly
      convex, the projection is not needed (Corollary 5).

    - It is :math:`O(1/T)` with no projection if each batch's loss is convex and one point
      minimizes them all, which is called interpolation (Theorem 2). If the loss is also
      strongly convex, the last iterate converges linearly (Theorem 6).

    The proofs do not cover `restart_every`, `momentum` or `direction`.

    `update` needs `params`, ``value=``, ``value_fn=`` and the keywords that `value_fn`
    names, such as ``batch=``. A step whose search fails is skipped.

    Args:
        c_scale: Divides the step size. The proofs ask for 1 or more.
        c: The paper's constant c_l, in place of `c_scale`: η = γ/(c·√S).
        restart_every: Restarts the decay after this many steps, usually an epoch: the sum
            so far takes the place of its first term, and the step size may rise again.
        warmup_steps: Restarts the decay once, after this many steps. About 10 keeps an
            unusual first batch from deciding the run. Other restarts count from there.
        max_learning_rate: γ_max, the longest trial step. With None the search has no upper
            bound.
        decrease_factor: β, the ratio of one trial step to the next longer one.
        slope_rtol: ρ, the fraction of the linear decrease that a trial step must achieve.
        warm_start: Whether the search starts from the previous γ. False backtracks from
            γ_max at every step, as in the paper. On a convex loss both find the same γ.
        momentum: The coefficient β of heavy-ball momentum, which makes the update m ← β·m −
            (1 − β)·η·g.
        direction: An Optax transformation of the gradient, such as a preconditioner, a
            clip or a partition. The step is along its output d, with ⟨g, d⟩ for ‖g‖².

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> loss = lambda x, batch: (x - batch) ** 2 - 7.0
        >>> opt, x = polyak.adasls(), jnp.array(2.0)
        >>> value, grad = jax.value_and_grad(loss)(x, 1.0)
        >>> updates, state = opt.update(
        ...     grad, opt.init(x), x, value=value, value_fn=loss, batch=1.0
        ... )
        >>> bool(loss(x + updates, 1.0) < value)
        True

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.
    """
    rule = scale_by_adasls(
        c_scale,
        c=c,
        restart_every=restart_every,
        warmup_steps=warmup_steps,
        max_learning_rate=max_learning_rate,
        decrease_factor=decrease_factor,
        slope_rtol=slope_rtol,
        warm_start=warm_start,
    )
    return descend(rule, momentum, direction)
