"""SLS: the Armijo step itself as the step size."""

import dataclasses

import optax

from optax_polyak._base.descent import Descent, descend
from optax_polyak._base.devices import AxisName
from optax_polyak._base.objective import Direction, Objective, Step
from optax_polyak._base.scalars import Scalar
from optax_polyak._base.trees import Tree
from optax_polyak._methods.armijo import Armijo, Searching, SearchState
from optax_polyak._methods.line import Line


@dataclasses.dataclass(frozen=True)
class SLS(Searching):
    armijo: Armijo

    def init(self, params: Tree) -> SearchState:
        return SearchState.first(params, None)

    def step_size(self, state: SearchState, f: Objective, d: Direction) -> Step:
        search = self.armijo.search(Line.of(f, d), state.armijo_step)
        return search.step(search.gamma, state, None)


def scale_by_sls(
    *,
    max_learning_rate: Scalar | None = 10.0,
    decrease_factor: Scalar = 0.9,
    slope_rtol: Scalar = 0.1,
    growth: Scalar | None = None,
    warm_start: bool = True,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `sls`, whose settings it takes.

    `update` treats its input as a direction :math:`d`, searches downhill along it whichever
    way it points, and uses :math:`|\langle g, d\rangle|` in place of :math:`\|g\|^2`.

    `update` needs `params`, ``value=``, ``value_fn=`` and the keywords that `value_fn`
    names, such as ``batch=``.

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
    """
    armijo = Armijo(max_learning_rate, decrease_factor, slope_rtol, warm_start, growth)
    return descend(Descent(SLS(armijo), sign=1), axis_name=axis_name)


def sls(
    *,
    max_learning_rate: Scalar | None = 10.0,
    decrease_factor: Scalar = 0.9,
    slope_rtol: Scalar = 0.1,
    growth: Scalar | None = None,
    warm_start: bool = True,
    direction: optax.GradientTransformation | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""SLS: SGD whose step size is found by an Armijo line search on each batch.

    With :math:`f_t` and :math:`g_t` the batch's loss and gradient, the step size is the
    longest trial step :math:`\gamma` that satisfies

    .. math::

        f_t(x_t - \gamma g_t) \le f_t(x_t) - \rho \gamma \|g_t\|^2.

    It is a baseline for `adasls`. It converges to a minimum only under interpolation, that
    is, if one point minimizes every batch's loss.

    `update` needs `params`, ``value=``, ``value_fn=`` and the keywords that `value_fn`
    names, such as ``batch=``.

    Args:
        max_learning_rate: γ_max, the longest trial step. With None the search has no upper
            bound.
        decrease_factor: β, the ratio of one trial step to the next longer one.
        slope_rtol: ρ, the fraction of the linear decrease that a trial step must achieve.
        growth: Starts the search at this factor times the previous γ, or at γ_max if that
            is less. The published value is ``2 ** (batch_size / n)``.
        warm_start: Whether the search starts from the previous γ. False backtracks from
            γ_max at every step, as in the paper. On a convex loss both find the same γ.
        direction: An Optax transformation of the gradient, such as a preconditioner, a
            clip or a partition. The step is along its output d, with ⟨g, d⟩ for ‖g‖².
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> opt, x = polyak.sls(max_learning_rate=0.5), jnp.array(2.0)
        >>> updates, _ = opt.update(
        ...     2 * x, opt.init(x), x, value=x**2, value_fn=lambda x: x**2
        ... )
        >>> float(x + updates)
        0.0

    References:
        Vaswani et al., Painless Stochastic Gradient: Interpolation, Line-Search, and
        Convergence Rates, NeurIPS, 2019.
    """
    armijo = Armijo(max_learning_rate, decrease_factor, slope_rtol, warm_start, growth)
    return descend(Descent(SLS(armijo), direction=direction), axis_name=axis_name)
