"""`descend`: what all step-size rules share, from the arguments of `update` to its step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, devices, settings
from optax_polyak._base.batch import Batch
from optax_polyak._base.composite import Composite, Prox
from optax_polyak._base.leaves import Trained, redirected, stand_ins
from optax_polyak._base.objective import Direction, Estimator, Objective, Rule
from optax_polyak._base.scalars import Scalar, counter, increment, positive_or, scalar
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    computed_once,
    dot,
    fill_shapes,
    scalar_dtype,
    scale,
    widen,
    zero_unless,
)

_MAJORITY = 5  # of steps, which settles for good whether a direction points uphill


class DescentState(NamedTuple):
    learning_rate: jax.Array  # η of the last step that was taken
    num_skipped: jax.Array
    rule: Any
    estimator: Any  # None without variance reduction
    direction: optax.OptState  # None without one
    uphill_votes: jax.Array  # steps with the direction uphill, less the others
    velocity: Tree  # None without momentum


@dataclasses.dataclass(frozen=True, eq=False)
class Descent:
    """The parts of an optimizer. A wrapper builds a new optimizer from them."""

    rule: Rule
    estimator: Estimator = dataclasses.field(default_factory=Estimator)
    direction: optax.GradientTransformation | None = None
    momentum: Scalar | None = None
    prox: Prox | None = None
    checks: tuple[Callable[[Tree], None], ...] = ()  # of the parameters, for `init`
    f_min: Scalar = 0.0  # unless the batch brings its own
    max_learning_rate: Scalar | None = None
    sign: int = -1  # of the update; the `scale_by_` forms have 1
    axis_name: devices.AxisName = None

    def __post_init__(self) -> None:
        settings.check_settings(f_min=self.f_min)
        settings.check_optional(
            momentum=self.momentum, max_learning_rate=self.max_learning_rate
        )
        if self.direction is not None:
            arguments.check_optimizer(direction=self.direction)

    @property
    def all_needs(self) -> tuple[str, ...]:
        for_prox = () if self.prox is None else ("params",)
        return *for_prox, *self.estimator.needs, *self.rule.needs

    def init(self, params: Tree) -> DescentState:
        if {"value", "value_fn"} & {*self.all_needs}:
            arguments.check_unmasked(params)
        for check in self.checks:
            check(params)
        params = fill_shapes(stand_ins(params))
        wide = widen(params)
        state = DescentState(
            learning_rate=jnp.zeros([], scalar_dtype(params)),
            num_skipped=counter(),
            rule=self.rule.init(wide),
            estimator=self.estimator.init(params),
            direction=None if self.direction is None else self.direction.init(wide),
            uphill_votes=counter(),
            velocity=None if self.momentum is None else optax.tree.zeros_like(wide),
        )
        return devices.vary(state, devices.varying(params))

    def update(
        self, updates: Tree, state: Any, params: Tree = None, **keywords: Any
    ) -> tuple[Tree, DescentState]:
        arguments.require_current(state, DescentState)
        trained = Trained.of(self.init, updates, state, params)
        batch = self._batch(trained, keywords, state)

        f, is_finite, estimator = self.estimator.objective(state.estimator, batch)
        d, direction, votes = self._direction(state, f, is_finite)
        f, d = f.penalized(d, self.rule.searches)
        memory = self.rule.restart(state.rule, f.restarts)
        step = self.rule.step_size(memory, f, d)
        d, usable = step.direction or d, is_finite & step.is_usable

        # The cap stays out of the rule's memory, so that it can rise again.
        last = positive_or(state.learning_rate, step.size)
        eta = jnp.where(step.repeats, last, step.size)
        if self.max_learning_rate is not None:
            eta = jnp.minimum(eta, scalar(self.max_learning_rate, eta.dtype))
        eta, usable = computed_once(eta, usable)
        move, velocity = scale(self.sign * eta, d.d), None
        if self.momentum is not None:
            beta = scalar(self.momentum, eta.dtype)
            move = velocity = add_scale(scale(beta, state.velocity), 1 - beta, move)
        move, eta = zero_unless(usable, move), jnp.where(usable, eta, state.learning_rate)
        if f.shift is not None:
            move = add_scale(move, 1, f.shift)

        move = before_prox = trained.as_updates(cast_like(move, batch.updates))
        if self.prox is not None:
            # A batch with no gradient may be skipped, but its penalty is not.
            is_due = usable | (is_finite & (d.signed_slope == 0))
            scales = trained.completed(f.scales.entries)
            move = redirected(self.prox, params, move, params, eta, scales, when=is_due)
        memory = optax.tree.where(usable, step.state, self.rule.skip(memory, step.state))
        # To the estimator, decoupled weight decay is like any later link.
        own_move = trained.select(before_prox if batch.penalty is None else move)
        return move, DescentState(
            learning_rate=eta,
            num_skipped=increment(state.num_skipped, ~usable),
            rule=self.rule.after_step(memory, f, trained.select(move)),
            estimator=self.estimator.after_step(estimator, f, own_move),
            direction=direction,
            uphill_votes=votes,
            velocity=optax.tree.where(usable, velocity, state.velocity),
        )

    def _batch(self, trained: Trained, keywords: dict[str, Any], state: Any) -> Batch:
        batch = Batch.of(trained, keywords, self.all_needs, self.axis_name, self.f_min)
        batch = batch.with_own_value() if self.rule.searches else batch
        penalty = None
        # Under a `direction` a penalty is decoupled weight decay, and not in the objective.
        if self.prox is not None and self.direction is None:
            penalty = Composite(self.prox, trained, positive_or(state.learning_rate, 1))
        return dataclasses.replace(
            batch, last_step_size=state.learning_rate, penalty=penalty
        )

    def _direction(
        self, state: DescentState, f: Objective, is_finite: jax.Array
    ) -> tuple[Direction, Any, jax.Array]:
        """It is negated if it opposes g in the first steps, as optax.adam's output does."""
        d, new, votes = f.heading, state.direction, state.uphill_votes
        if f.scales.reduced is not None:  # which rules out any other direction
            slope = f.scales.dot(f.grad, f.grad, f.batch.dtype, f.unit)
            return Direction(d, slope), new, votes
        if self.direction is not None:
            transform = optax.with_extra_args_support(self.direction)
            d, new = transform.update(widen(d), new, f.batch.params, **f.keywords())
        slope = dot(f.grad, d, f.batch.dtype, f.unit)
        if self.direction is None and (d is f.grad or self.sign > 0):
            return Direction(d, slope), new, votes
        # Its state also advances while its output is 0, as at the start of a warm-up.
        is_finite &= jnp.isfinite(slope)
        new = optax.tree.where(is_finite, cast_like(new, state.direction), state.direction)
        vote = jnp.where(is_finite, jnp.sign(slope), 0).astype(jnp.int32)
        votes += jnp.where(abs(votes) < _MAJORITY, vote, 0)
        sign = jnp.where(2 * votes + vote < 0, -1, 1).astype(slope.dtype)
        return Direction(scale(sign, d), sign * slope), new, votes


def descend(parts: Descent, **changes: Any) -> optax.GradientTransformationExtraArgs:
    """The optimizer that has these parts."""
    parts = dataclasses.replace(parts, **changes)
    return optax.GradientTransformationExtraArgs(parts.init, parts.update)


def parts_of(opt: optax.GradientTransformation) -> Descent | None:
    """None unless `descend` made both of its functions."""
    parts = getattr(opt.update, "__self__", None)
    return parts if isinstance(parts, Descent) and opt.init == parts.init else None
