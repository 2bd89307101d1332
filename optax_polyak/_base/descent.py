"""`descend`: what all step-size rules share, from the arguments of `update` to its step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, devices, earlier_links, settings, trees
from optax_polyak._base.batch import Batch
from optax_polyak._base.composite import Composite, Prox
from optax_polyak._base.earlier_links import LinkState
from optax_polyak._base.leaves import Trained, stand_ins
from optax_polyak._base.objective import Direction, Estimator, Objective, Rule
from optax_polyak._base.scalars import Scalar, counter, increment, positive_or, scalar
from optax_polyak._base.trees import Tree, add_scale, cast_like, scale

_MOST_VOTES = 2**20  # This keeps the count of votes from overflowing.
# A wrapper cannot reach the parts of an optimizer under `optax.inject_hyperparams`. By this
# keyword of `update` it passes a function that makes new parts of them.
REBUILD = "polyak_rebuild"


class DescentState(NamedTuple):
    """The state of a part that the optimizer does not have is None."""

    learning_rate: jax.Array  # η of the last step that was taken
    num_skipped: jax.Array
    rule: Any
    estimator: Any
    direction: optax.OptState
    uphill_votes: jax.Array  # the steps in which the direction was uphill, less the others
    velocity: Tree
    links: LinkState


@dataclasses.dataclass(frozen=True, eq=False)
class Descent:
    """The parts of an optimizer. A wrapper builds a new optimizer from them."""

    rule: Rule
    estimator: Estimator = dataclasses.field(default_factory=Estimator)
    direction: optax.GradientTransformation | None = None
    momentum: Scalar | None = None
    prox: Prox | None = None
    direction_needs: tuple[str, ...] = ()  # the arguments of `update` that it reads
    checks: tuple[Callable[[Tree], None], ...] = ()  # `init` calls these on the parameters.
    f_min: Scalar = 0.0  # unless the batch brings its own
    max_learning_rate: Scalar | None = None
    sign: int = -1  # The update is sign·η·d. The `scale_by_` forms keep the sign of d.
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
        return *for_prox, *self.direction_needs, *self.estimator.needs, *self.rule.needs

    def init(self, params: Tree) -> DescentState:
        if {"value", "value_fn"} & {*self.all_needs}:
            arguments.check_unmasked(params)
        for check in self.checks:
            check(params)
        params = trees.fill_shapes(stand_ins(params))
        wide = trees.widen(params)
        state = DescentState(
            learning_rate=jnp.zeros([], trees.scalar_dtype(params)),
            num_skipped=counter(),
            rule=self.rule.init(wide),
            estimator=self.estimator.init(params),
            direction=None if self.direction is None else self.direction.init(wide),
            uphill_votes=counter(),
            velocity=None if self.momentum is None else optax.tree.zeros_like(wide),
            links=LinkState.first(params),
        )
        return devices.vary(state, devices.varying(params))

    def update(
        self, updates: Tree, state: Any, params: Tree = None, **keywords: Any
    ) -> tuple[Tree, DescentState]:
        if rebuild := keywords.pop(REBUILD, None):
            return rebuild(self).update(updates, state, params, **keywords)
        arguments.require_current(state, DescentState)
        trained = Trained.of(self.init, updates, state, params)
        batch, links = self._batch(trained, keywords, state)

        estimate = self.estimator.estimate(state.estimator, batch)
        f, is_finite = estimate.objective, estimate.is_usable
        d, direction, votes = self._direction(state, f, is_finite)
        d = f.penalized(d, is_searched="value_fn" in self.rule.needs)
        step = self.rule.step_size(state.rule, f, d)
        d, usable = step.direction or d, is_finite & step.is_usable

        # The cap stays out of the rule's memory, so that it can rise again.
        last = positive_or(state.learning_rate, step.size)
        eta = jnp.where(step.repeats, last, step.size)
        if self.max_learning_rate is not None:
            eta = jnp.minimum(eta, scalar(self.max_learning_rate, eta.dtype))
        eta, usable = trees.computed_once(eta, usable)
        move, velocity = scale(self.sign * eta, d.d), None
        if self.momentum is not None:
            beta = scalar(self.momentum, eta.dtype)
            move = velocity = add_scale(scale(beta, state.velocity), 1 - beta, move)
        move = trees.zero_unless(usable, move)
        eta = jnp.where(usable, eta, state.learning_rate)
        if estimate.shift is not None:
            move = add_scale(move, 1, estimate.shift)

        move = cast_like(move, batch.updates)
        if batch.penalty is not None:
            # A batch with no gradient may be skipped, but its penalty is not.
            is_due = usable | (is_finite & (d.signed_slope == 0))
            move = batch.penalty.redirected(move, eta, f.scales, is_due)
        memory = optax.tree.where(usable, step.state, step.state_if_skipped)
        return trained.as_updates(move), DescentState(
            learning_rate=eta,
            num_skipped=increment(state.num_skipped, ~usable),
            rule=self.rule.after_step(memory, f, move),
            estimator=self.estimator.after_step(estimate, move),
            direction=direction,
            uphill_votes=votes,
            velocity=optax.tree.where(usable, velocity, state.velocity),
            links=optax.tree.where(usable, links, state.links),
        )

    def _batch(
        self, trained: Trained, keywords: dict[str, Any], state: DescentState
    ) -> tuple[Batch, LinkState]:
        """The batch, with what earlier links and a penalty make of it."""
        prox, options = self.prox, (self.all_needs, self.axis_name, self.f_min)
        batch = Batch.of(trained, keywords, *options, has_penalty=prox is not None)
        u, g, x = batch.updates, batch.grad, batch.params
        if "value_fn" in self.rule.needs:
            # A search must compare values of one function, whatever its Dropout mask.
            own = batch.loss(cast_like(x, x))
            own = jnp.where(trees.all_finite(batch.value), own, jnp.nan)
            batch = dataclasses.replace(batch, value=own)
        links, new = batch.links, state.links
        if g is not u and x is not None:
            follows_u = prox is None and self.estimator.follows_updates
            links, new = earlier_links.read(new, u, g, x, follows_u)
        batch = dataclasses.replace(batch, last_step_size=state.learning_rate, links=links)
        if prox is None:
            return batch, new

        if self.direction is None:
            last = positive_or(state.learning_rate, 1)
            penalty = Composite(prox, trained, last, links.frozen)
            batch = dataclasses.replace(batch, penalty=penalty)
        else:  # A proximal step would depend on the direction's scale.
            batch = batch.plus(lambda y: prox.value(trained.completed(y)))
        # The step follows g, since along a preconditioned u it would miss the minimum.
        g = links.unfrozen(links.with_penalty(batch.grad))
        g = g if links.added is None else cast_like(g, u)
        return dataclasses.replace(batch, updates=g), new

    def _direction(
        self, state: DescentState, f: Objective, is_finite: jax.Array
    ) -> tuple[Direction, Any, jax.Array]:
        """The direction, the new state of its transformation, and the new votes.

        It is negated while it has opposed g in most steps, as that of `optax.adam` does.
        """
        batch, new, votes = f.batch, state.direction, state.uphill_votes
        d = batch.updates if self.estimator.follows_updates else f.scales.times(f.grad)
        if f.scales.reduced is not None:  # An estimator has scales only with no direction.
            slope = f.scales.dot(f.grad, f.grad, batch.dtype, f.size)
            return Direction(d, slope, abs(slope)), new, votes
        if self.direction is not None:
            transform = optax.with_extra_args_support(self.direction)
            d, new = transform.update(trees.widen(d), new, batch.params, **f.keywords())
        slope = trees.dot(f.grad, d, batch.dtype, f.size)
        if self.direction is None and d is f.grad:
            return Direction(d, slope, abs(slope)), new, votes
        # Its state also advances while its output is 0, as at the start of a warm-up.
        is_finite &= jnp.isfinite(slope)
        new = optax.tree.where(is_finite, cast_like(new, state.direction), state.direction)
        # A penalty that a link adds can also oppose g, but u then still rises with g.
        response = batch.links.response if self.direction is None else 0
        vote = jnp.sign(jnp.where(abs(response) > 0, response, slope))
        vote = jnp.where(is_finite, vote, 0).astype(jnp.int32)
        votes = jnp.clip(votes + vote, -_MOST_VOTES, _MOST_VOTES)
        sign = jnp.where(2 * votes + vote < 0, -1, 1).astype(slope.dtype)
        if self.sign > 0:  # A `scale_by_` form keeps the sign of its input.
            return Direction(d, slope, abs(slope), sign), new, votes
        return Direction(scale(sign, d), sign * slope, abs(slope)), new, votes


def descend(parts: Descent, **changes: Any) -> optax.GradientTransformationExtraArgs:
    """The optimizer that has these parts."""
    parts = dataclasses.replace(parts, **changes)
    return optax.GradientTransformationExtraArgs(parts.init, parts.update)


def parts_of(opt: optax.GradientTransformation) -> Descent | None:
    """The parts of `opt`, or None unless `descend` made both of its functions."""
    parts = getattr(opt.update, "__self__", None)
    return parts if isinstance(parts, Descent) and opt.init == parts.init else None
