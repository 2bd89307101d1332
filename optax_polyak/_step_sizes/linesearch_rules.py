"""Step sizes built on the Armijo step γ."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, settings
from optax_polyak._base.branching import run_if
from optax_polyak._base.programs import run_compiled
from optax_polyak._base.scalars import Scalar, counter, is_positive, positive_or, scalar
from optax_polyak._base.skipping import step_or_skip
from optax_polyak._base.trees import Tree, add_scale, cast_like, dot, scalar_dtype
from optax_polyak._step_sizes.accumulator import Accumulator, accumulate, check_constants
from optax_polyak._step_sizes.armijo import armijo, rounding_noise
from optax_polyak._step_sizes.coarse import is_lost_in_products
from optax_polyak._step_sizes.objective import Objective, objective_of

_LOWERED = 0.95  # of η: a search that would take it below this is checked for rounding


class LinesearchState(NamedTuple):
    learning_rate: jax.Array
    num_skipped: jax.Array
    num_linesearch_steps: jax.Array  # losses that the last search evaluated
    armijo_step: jax.Array  # γ_prev, or 0 before the first resolved search
    memory: Any


def _linesearch_rule(
    empty_memory: Callable[[Any], Any],
    rule: Callable[[Any, jax.Array, jax.Array], tuple[jax.Array, Any, Any]],
    *,
    max_learning_rate: Scalar | None,
    decrease_factor: Scalar,
    slope_rtol: Scalar,
    warm_start: bool,
    growth: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Builds a transformation from rule(memory, γ, γ‖g‖²) -> (η, memory, usable)."""
    settings.check_settings(decrease_factor=decrease_factor, slope_rtol=slope_rtol)
    settings.check_optional(max_learning_rate=max_learning_rate, growth=growth)
    if max_learning_rate is not None and settings.concrete(max_learning_rate) == jnp.inf:
        max_learning_rate = None
    if max_learning_rate is None and (growth is not None or not warm_start):
        raise ValueError(
            "With `growth` or `warm_start=False` the search backtracks from "
            "`max_learning_rate`: set it to a finite number."
        )

    def init(params: Tree) -> LinesearchState:
        arguments.check_unmasked(params)
        dtype = scalar_dtype(params)
        return LinesearchState(
            learning_rate=jnp.zeros([], dtype),
            num_skipped=counter(),
            num_linesearch_steps=counter(),
            armijo_step=jnp.zeros([], dtype),
            memory=empty_memory(dtype),
        )

    def take_step(
        updates: Tree,
        state: LinesearchState,
        params: Tree,
        grad: Tree,
        value: jax.Array,
        objective: Objective,
    ) -> tuple[Tree, LinesearchState]:
        dtype = state.learning_rate.dtype
        loss = objective.search_fn()
        start = arguments.loss_value(value, dtype)

        # The search measures losses in units of |f|.
        unit = positive_or(jnp.abs(start), 1)
        signed_slope = dot(grad, updates, dtype, unit)
        slope = jnp.abs(signed_slope)

        noise = rounding_noise(value, objective.batch_grad, params, dtype) / unit

        def change_to(trial: Tree) -> jax.Array:
            return (scalar(loss(cast_like(trial, params)), dtype) - start) / unit

        def change_at(step: jax.Array) -> jax.Array:
            return change_to(add_scale(params, -jnp.sign(signed_slope) * step, updates))

        guess = positive_or(state.armijo_step, 1 / slope)
        cap = scalar(jnp.inf if max_learning_rate is None else max_learning_rate, dtype)
        anchor = jnp.where(cap == jnp.inf, guess, cap)
        if growth is not None:
            guess = scalar(growth, dtype) * positive_or(state.armijo_step, jnp.inf)
            anchor = positive_or(jnp.minimum(cap, guess), anchor)
        search = armijo(
            change_at,
            slope,
            noise,
            anchor=anchor,
            capped=(cap < jnp.inf) | (growth is not None or not warm_start),
            guess=guess,
            decrease_factor=scalar(decrease_factor, dtype),
            slope_rtol=scalar(slope_rtol, dtype),
            warm_start=warm_start,
            enabled=jnp.isfinite(start) & is_positive(slope) & is_positive(anchor),
        )
        step, memory, usable = rule(state.memory, search.step, search.step * slope * unit)

        # A search that rounding decided gives no information: repeat the last step size.
        # If there is none yet, take this one without remembering it.
        has_step = state.armijo_step > 0
        resolved = search.resolved & objective.is_informative(unit)
        num_trials = search.num_trials
        if jax.tree.leaves(memory):  # in which a short step would stay for good
            is_lost, num_probes = run_if(
                resolved & has_step & (step < _LOWERED * state.learning_rate),
                lambda _: is_lost_in_products(
                    change_to,
                    params,
                    grad,
                    objective.batch_grad,
                    required=scalar(slope_rtol, dtype) * search.step * slope,
                    noise=noise,
                    unit=unit,
                ),
                (jnp.array(False), counter()),
            )
            resolved, num_trials = resolved & ~is_lost, num_trials + num_probes
        learned = state._replace(learning_rate=step, armijo_step=search.step, memory=memory)
        repeated = state._replace(
            learning_rate=jnp.where(has_step, state.learning_rate, step)
        )
        new = optax.tree.where(resolved, learned, repeated)
        usable = search.found & jnp.where(
            resolved, usable, has_step | (usable & search.credible)
        )
        updates, new = step_or_skip(usable, new.learning_rate, updates, new, state)
        return updates, new._replace(num_linesearch_steps=num_trials)

    def update(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        value: Scalar | None = None,
        grad: Tree = None,
        value_fn: Any = None,
        **extra_args: Any,
    ) -> tuple[Tree, LinesearchState]:
        arguments.require(params=params, value=value, value_fn=value_fn, grad=grad)
        objective = objective_of(value, grad, value_fn, extra_args)
        start = arguments.real_scalar(objective.batch_value, "`value`")
        search = functools.partial(take_step, objective=objective)
        return run_compiled(search, updates, state, params, grad, start)

    return optax.GradientTransformationExtraArgs(init, update)


def scale_by_adasls(
    c_scale: Scalar = 1.0,
    *,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    decrease_factor: Scalar = 0.8,
    slope_rtol: Scalar = 0.5,
    warm_start: bool = True,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `adasls`.

    `update` treats its input as a direction :math:`d`, searches downhill along it whichever
    way it points, and uses :math:`|\langle g, d\rangle|` in place of :math:`\|g\|^2`.

    `update` needs `params`, ``value=``, ``value_fn=`` and the keywords that `value_fn`
    names, such as ``batch=``. It also needs the loss's gradient, as ``grad=``.

    Args:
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

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.
    """
    check_constants(c_scale, c, restart_every)

    def rule(memory: Accumulator, gamma: jax.Array, decrease: jax.Array) -> Any:
        ratio = scalar(slope_rtol, gamma.dtype) * gamma if c is None else gamma
        return accumulate(
            memory, decrease, ratio, c_scale=c_scale, c=c, restart_every=restart_every
        )

    return _linesearch_rule(
        functools.partial(Accumulator.empty, restart_every),
        rule,
        max_learning_rate=max_learning_rate,
        decrease_factor=decrease_factor,
        slope_rtol=slope_rtol,
        warm_start=warm_start,
    )


def scale_by_sls(
    *,
    max_learning_rate: Scalar | None = 10.0,
    decrease_factor: Scalar = 0.9,
    slope_rtol: Scalar = 0.1,
    growth: Scalar | None = None,
    warm_start: bool = True,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `sls`.

    `update` treats its input as a direction :math:`d`, searches downhill along it whichever
    way it points, and uses :math:`|\langle g, d\rangle|` in place of :math:`\|g\|^2`.

    `update` needs `params`, ``value=``, ``value_fn=`` and the keywords that `value_fn`
    names, such as ``batch=``. It also needs the loss's gradient, as ``grad=``.

    Args:
        max_learning_rate: γ_max, the longest trial step. With None the search has no upper
            bound.
        decrease_factor: β, the ratio of one trial step to the next longer one.
        slope_rtol: ρ, the fraction of the linear decrease that a trial step must achieve.
        growth: Starts the search at this factor times the previous γ, or at γ_max if that
            is less. The published value is ``2 ** (batch_size / n)``.
        warm_start: Whether the search starts from the previous γ. False backtracks from
            γ_max at every step, as in the paper. On a convex loss both find the same γ.

    Returns:
        An `optax.GradientTransformationExtraArgs` that keeps the sign of its input.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> opt = optax.chain(optax.sgd(1.0), polyak.scale_by_sls(max_learning_rate=0.25))
        >>> x = jnp.array(2.0)
        >>> opt.update(
        ...     2 * x, opt.init(x), x, value=x**2, grad=2 * x, value_fn=lambda x: x**2
        ... )[0]
        Array(-1., dtype=float32)

    References:
        Vaswani et al., Painless Stochastic Gradient: Interpolation, Line-Search, and
        Convergence Rates, NeurIPS, 2019.
    """
    return _linesearch_rule(
        lambda dtype: (),
        lambda memory, gamma, decrease: (gamma, memory, is_positive(gamma)),
        max_learning_rate=max_learning_rate,
        decrease_factor=decrease_factor,
        slope_rtol=slope_rtol,
        warm_start=warm_start,
        growth=growth,
    )
