"""AdaSPS: the paper's Algorithm 2, and with restarts its Algorithm 5."""

import warnings
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, settings
from optax_polyak._base.descent import descend
from optax_polyak._base.leaves import holding_other_leaves
from optax_polyak._base.objective import MAX_FALL, Objective
from optax_polyak._base.scalars import (
    Scalar,
    Sum,
    counter,
    is_positive,
    positive_or,
    scalar,
)
from optax_polyak._base.skipping import step_or_skip
from optax_polyak._base.trees import Tree, dot, scalar_dtype

Memory = TypeVar("Memory")


def adasps_step_size(
    memory: "Accumulator", D: jax.Array, ratio: jax.Array, constants: "Constants"
) -> tuple[jax.Array, "Accumulator"]:
    """η_t, for x_{t+1} = x_t − η_t·g. D is f_i(x_t) − ℓ*, and `ratio` is D/‖g‖²."""
    S = memory.S.add(D)
    S_0 = jnp.where(memory.is_starting, S.total, memory.S_0)
    over_c_p = jnp.sqrt(S_0) / constants.c_scale if constants.c is None else 1 / constants.c
    eta = jnp.minimum(ratio * (over_c_p / jnp.sqrt(S.total)), memory.eta)
    return eta, memory.advanced(S, S_0, eta, constants)


class Constants(NamedTuple):
    """The settings of the decay, which AdaSLS shares."""

    c_scale: Any
    c: Any
    restart_every: Any
    warmup_steps: Any

    def checked(self) -> "Constants":
        settings.check_optional(**self._asdict())
        settings.check_settings(c_scale=self.c_scale)
        if self.c is not None and settings.concrete(self.c_scale) not in (None, 1):
            raise ValueError("`c` replaces `c_scale`: give only one of them.")
        return self

    def cast(self, dtype: Any) -> "Constants":
        c = None if self.c is None else scalar(self.c, dtype)
        return self._replace(c_scale=scalar(self.c_scale, dtype), c=c)

    def empty_memory(self, dtype: Any) -> "Accumulator":
        phase = None if self.restart_every is None else counter()
        if self.warmup_steps is not None:
            phase = -scalar(self.warmup_steps, jnp.int32)
        return Accumulator(jnp.zeros(4, dtype), phase)


class Accumulator(NamedTuple):
    """What AdaSPS and AdaSLS remember."""

    # Read these by the properties. They share an array, since each array of a state adds
    # to a small step's time. All are 0 before the first usable step.
    values: jax.Array
    # Usable steps since the last restart, modulo its period. Negative during the warm-up.
    phase: jax.Array | None

    @property
    def S(self) -> Sum:
        """The sum under the square root."""
        return Sum(self.values[0], self.values[1])

    @property
    def S_0(self) -> jax.Array:
        """The sum at the first step, or at the last restart; 0 if a restart is due."""
        return self.values[2]

    @property
    def last_eta(self) -> jax.Array:
        """η_{t−1} before any cap. It is negated if it came from losses below `f_min`."""
        return self.values[3]

    @property
    def is_starting(self) -> jax.Array:
        """Whether this step is the first, or a restart."""
        return (self.S_0 == 0) | (False if self.phase is None else self.phase == 0)

    @property
    def eta(self) -> jax.Array:
        """η_{t−1}, or +∞ at a start."""
        return jnp.where(self.is_starting, jnp.inf, abs(self.last_eta))

    def advanced(
        self, S: Sum, S_0: jax.Array, eta: jax.Array, constants: Constants
    ) -> "Accumulator":
        values = jnp.stack([*S, S_0, eta])
        if self.phase is None:
            return Accumulator(values, None)
        if constants.restart_every is None:
            later = jnp.ones_like(self.phase)
        else:
            later = (self.phase + 1) % scalar(constants.restart_every, jnp.int32)
        return Accumulator(values, jnp.where(self.phase < 0, self.phase + 1, later))

    def restarted(self) -> "Accumulator":
        """With a restart due, unless its own settings say when to restart."""
        return (
            self if self.phase is not None else Accumulator(self.values.at[2].set(0), None)
        )


class PolyakState(NamedTuple, Generic[Memory]):
    learning_rate: jax.Array
    num_skipped: jax.Array
    memory: Memory


# The guards. Since η never rises, one bad value would stay for the rest of the run.


def polyak_ratio(D: jax.Array, g: Tree, d: Tree) -> jax.Array:
    """D/‖g‖², or D/|⟨g, d⟩| along a direction d. It is 0 if it says nothing.

    That is so if D or g is 0 or not finite. Dividing g by D first guards against overflow.
    """
    inverse = abs(dot(g, d, D.dtype, unit=positive_or(D, 1)))
    return jnp.where(is_positive(D) & is_positive(inverse), 1 / positive_or(inverse, 1), 0)


def _height(objective: Objective, gap: jax.Array) -> jax.Array:
    """D, from the batch's loss minus ℓ*. A negative one would turn the step uphill."""
    if objective.depth is None:
        raise ValueError(FLAT_PROXY)
    return abs(gap) + objective.depth


def _despite_wrong_bound(
    memory: Accumulator,
    D: jax.Array,
    ratio: jax.Array,
    is_below: jax.Array,
    constants: Constants,
) -> tuple[jax.Array, Accumulator]:
    """A loss below `f_min` takes a step, but its D must not lower the step size for good.

    It is remembered only until a loss is above the bound, so that a run which stays below
    still decays. That loss starts the rule anew.
    """
    is_anew = (memory.last_eta < 0) & ~is_below
    start = memory._replace(values=jnp.where(is_anew, 0, memory.values))
    eta, new = adasps_step_size(start, D, ratio, constants)
    S_0 = jnp.where(memory.is_starting, 0, memory.S_0)  # a restart waits for one step
    kept = memory.advanced(memory.S, S_0, memory.last_eta, constants).values
    is_outlier = (memory.last_eta > 0) & (memory.S_0 > 0)
    if_below = jnp.where(is_outlier, kept, new.values.at[3].multiply(-1))
    eta = jnp.where(is_below & is_outlier, jnp.minimum(eta, memory.last_eta), eta)
    return eta, new._replace(values=jnp.where(is_below, if_below, new.values))


def _warn_if_no_bound(gap: jax.Array, D: jax.Array, g: Tree) -> None:
    """Only outside `jit`. A batch at the bound with no gradient is simply solved."""
    if isinstance(D, jax.core.Tracer):
        return
    is_stalled = D == 0 and settings.concrete(dot(g, g, D.dtype) > 0)
    if is_stalled or -jnp.inf < gap < 0:
        warnings.warn(_NO_BOUND, RuntimeWarning, stacklevel=2)


FLAT_PROXY = (
    "A Polyak rule inside variance reduction needs `mu` above 0: set it, or use "
    "adasvrps(mu=None) to have it estimated."
)
_NO_BOUND = (
    "The loss is at or below `f_min`, so `f_min` is no lower bound. Steps now use "
    "|value - f_min| as the gap, and can stall near the bound: lower `f_min`, or use "
    "auto_adamw, adasls or auto_svrg, which need none."
)


def polyak_rule(
    empty_memory: Callable[[Any], Memory],
    step_size: Callable[
        [Memory, jax.Array, jax.Array, jax.Array], tuple[jax.Array, Memory]
    ],
    default_f_min: Scalar,
    max_learning_rate: Scalar | None,
) -> optax.GradientTransformationExtraArgs:
    """Makes a transformation of step_size(memory, D, ratio, is_below) -> (η, memory)."""
    settings.check_settings(f_min=default_f_min)
    settings.check_optional(max_learning_rate=max_learning_rate)

    def init(params: Tree) -> PolyakState[Memory]:
        arguments.check_unmasked(params)
        dtype = scalar_dtype(params)
        return PolyakState(jnp.zeros([], dtype), counter(), empty_memory(dtype))

    def update(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        value: Scalar | None = None,
        grad: Tree = None,
        f_min: Scalar | None = None,
        value_fn: Any = None,
        **extra_args: Any,
    ) -> tuple[Tree, PolyakState[Memory]]:
        dtype = state.learning_rate.dtype
        g = updates if grad is None else grad
        objective = value_fn if isinstance(value_fn, Objective) else Objective(value, g)
        bound = default_f_min if f_min is None else arguments.real_scalar(f_min, "`f_min`")
        gap = arguments.loss_value(objective.value, dtype) - scalar(bound, dtype)
        D = _height(objective, gap)
        _warn_if_no_bound(gap, D, g)

        ratio = polyak_ratio(D, g, updates)
        eta, memory = step_size(
            state.memory, positive_or(D, 1), positive_or(ratio, 1), gap < 0
        )
        usable = is_positive(ratio) & is_positive(eta)
        # The caps stay out of the memory, so that they can rise again.
        if max_learning_rate is not None:
            eta = jnp.minimum(eta, scalar(max_learning_rate, dtype))
        if objective.cap is not None:
            # Under `mu=None`, η·‖g‖² is also at most a share of the batch's own gap.
            by_gap = MAX_FALL * ratio * abs(gap) / positive_or(D, 1)
            eta = jnp.minimum(jnp.minimum(eta, by_gap), objective.cap_along(g, updates))
        new = PolyakState(eta, state.num_skipped, memory)
        return step_or_skip(usable, eta, updates, new, state)

    return holding_other_leaves(optax.GradientTransformationExtraArgs(init, update))


def scale_by_adasps(
    c_scale: Scalar = 1.0,
    *,
    f_min: Scalar = 0.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    warmup_steps: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `adasps`, whose settings it takes.

    Given the loss's gradient as ``grad=``, `update` treats its input as a direction
    :math:`d`, and uses :math:`|\langle g, d\rangle|` in place of :math:`\|g\|^2`. A
    preconditioner can therefore come first in a chain. The `direction` of `adasps` does
    the same, and needs no ``grad=``.

    `update` needs ``value=``, the batch's loss.

    Returns:
        An `optax.GradientTransformationExtraArgs` that keeps the sign of its input.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> opt = optax.chain(
        ...     optax.scale_by_rms(), polyak.scale_by_adasps(), optax.scale(-1.0)
        ... )
        >>> x = jnp.array([2.0])  # the loss is x²
        >>> opt.update(2 * x, opt.init(x), value=4.0, grad=2 * x)[0].round(3)
        Array([-1.], dtype=float32)
    """
    constants = Constants(c_scale, c, restart_every, warmup_steps).checked()

    def step_size(
        memory: Accumulator, D: jax.Array, ratio: jax.Array, is_below: Any
    ) -> Any:
        return _despite_wrong_bound(memory, D, ratio, is_below, constants.cast(D.dtype))

    return polyak_rule(constants.empty_memory, step_size, f_min, max_learning_rate)


def adasps(
    c_scale: Scalar = 1.0,
    *,
    f_min: Scalar = 0.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    warmup_steps: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    momentum: Scalar | None = None,
    direction: optax.GradientTransformation | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSPS: SGD with a Polyak step size that decays only if the batches disagree.

    Use it for a stream of batches whose loss has a known lower bound. With :math:`f_t` and
    :math:`g_t` the batch's loss and gradient, :math:`D_t = f_t - f_{\min}` and
    :math:`S_t = D_0 + \dots + D_t`, the step is :math:`x_{t+1} = x_t - \eta_t g_t`, where

    .. math::

        \eta_t = \min\left(\frac{D_t}{c_{\text{scale}} \|g_t\|^2} \sqrt{\frac{S_0}{S_t}},\;
        \eta_{t-1}\right).

    This is Algorithm 2 of the paper, and with `restart_every` it is Algorithm 5, AdaSPS
    (DL). The proofs assume that each batch's loss is smooth, and bound the expected
    suboptimality of the averaged iterate after :math:`T` steps:

    - It is :math:`O(1/T + \sigma/\sqrt{T})` if the loss is convex and the iterates are
      projected onto a compact convex set (Theorem 1). Here :math:`\sigma^2` is the minimum
      of the loss minus the mean lower bound. If each batch's loss is strongly convex, the
      projection is not needed (Corollary 5).

    - It is :math:`O(1/T)` with no projection if each batch's loss is convex and one point
      brings them all to `f_min`, which is called interpolation (Theorem 2). If the loss is
      also strongly convex, the last iterate converges linearly (Theorem 6).

    The proofs do not cover `restart_every`, `max_learning_rate`, `momentum` or `direction`.

    `update` needs ``value=``, the batch's loss. Passing ``f_min=`` there gives the batch
    its own bound. A step is skipped if its :math:`D_t` or gradient is 0, or is not finite.
    If a loss is below `f_min`, :math:`D_t` is the distance between them. That step does not
    lower later step sizes, and a step that is not traced warns.

    Args:
        c_scale: Divides the step size. The proofs ask for 1 or more.
        f_min: A lower bound of every batch's loss.
        c: The paper's constant c_p, in place of `c_scale`: η = D/(c·‖g‖²·√S).
        restart_every: Restarts the decay after this many steps, usually an epoch: the sum
            so far takes the place of its first term, and the step size may rise again.
        warmup_steps: Restarts the decay once, after this many steps. About 10 keeps an
            unusual first batch from deciding the run. Other restarts count from there.
        max_learning_rate: An upper bound on the step size.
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
        >>> import optax
        >>> import optax_polyak as polyak
        >>> loss = lambda x: (x - 3.0) ** 2
        >>> opt, x = polyak.adasps(), jnp.array(0.0)
        >>> state = opt.init(x)
        >>> for _ in range(20):
        ...     value, grad = jax.value_and_grad(loss)(x)
        ...     updates, state = opt.update(grad, state, x, value=value)
        ...     x = optax.apply_updates(x, updates)
        >>> round(float(x), 2)
        3.0

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.
    """
    rule = scale_by_adasps(
        c_scale,
        f_min=f_min,
        c=c,
        restart_every=restart_every,
        warmup_steps=warmup_steps,
        max_learning_rate=max_learning_rate,
    )
    return descend(rule, momentum, direction)
