"""The three parts of a step, and what they hand to each other.

An `Estimator` makes an `Objective` of the batch. A `Rule` chooses a step size for that.
`descend` does the rest.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.batch import Batch
from optax_polyak._base.diagonal import Diagonal
from optax_polyak._base.scalars import positive_or, quotient, scalar
from optax_polyak._base.trees import Tree, add_scale, dot, scale, subtract


class Direction(NamedTuple):
    """The step is −η·d."""

    d: Tree
    signed_slope: jax.Array  # ⟨g, d⟩, in the objective's `unit`
    whole_slope: jax.Array | None = None  # that of the objective plus a penalty

    @property
    def slope(self) -> jax.Array:
        """‖g‖²/unit, if d is g."""
        return abs(self.signed_slope) if self.whole_slope is None else self.whole_slope


class Step(NamedTuple):
    """A rule's answer."""

    size: jax.Array  # η, before any cap
    is_usable: jax.Array  # otherwise the step is skipped
    state: Any
    repeats: Any = False  # whether to take the last step size again, in place of η
    direction: Direction | None = None  # if the rule chooses its own


@dataclasses.dataclass(frozen=True)
class Objective:
    """The batch's loss f_i at x_t, or the proxy that variance reduction makes of it."""

    batch: Batch
    grad: Tree  # g
    heading: Tree  # what the step follows if it has no `direction`; usually g
    batch_grad: Tree  # ∇f_i(x_t)
    fn: Callable[[Tree], jax.Array]  # equal to f_i at x_t
    # How far its lower bound lies below that of f_i. None if it is known to have no bound.
    depth: Any = 0.0
    height: Any = 0.0  # what a penalty adds to its height above that bound
    scales: Diagonal = dataclasses.field(default_factory=Diagonal)  # `heading` includes it
    shift: Tree = None  # a move that is added to the step
    restarts: Any = False  # whether a decay of the step size should start again

    @property
    def value(self) -> jax.Array:
        """f_i(x_t)."""
        return scalar(self.batch.value, self.batch.dtype)

    @property
    def offset(self) -> Any:
        """What gives it the lower bound of f_i, or 0 if nothing does."""
        return 0.0 if self.depth is None else positive_or(self.depth, 0)

    @property
    def unit(self) -> jax.Array:
        """About the size of the loss. Squared gradients are divided by it, for range."""
        return self.batch.unit + self.offset

    def penalized(self, d: Direction, is_searched: bool) -> tuple["Objective", Direction]:
        """With the squared proximal gradient in place of ‖g‖².

        That vanishes at the minimum although the loss's gap does not, so it would make
        Polyak's ratio too long. Without a search it therefore counts only where it exceeds
        ‖g‖², and the penalty's height counts by the share of that excess.
        """
        if self.batch.penalty is None:
            return self, d
        x, dtype = self.batch.params, self.batch.dtype
        r = self.batch.penalty.subgradient(x, d.d, self.scales)
        whole = self.squared_length(add_scale(d.d, 1, self.scales.times(r)), d)
        if is_searched:
            return self, d._replace(whole_slope=whole)
        whole = jnp.maximum(whole, d.slope)
        # The height of a quadratic with the gradient r and its minimum at 0.
        height = abs(dot(r, x, dtype)) / 2 * (whole - d.slope) / positive_or(whole, 1)
        return dataclasses.replace(self, height=height), d._replace(whole_slope=whole)

    def squared_length(self, move: Tree, d: Direction) -> jax.Array:
        """‖move‖²/unit, in a norm in which that of d is its slope."""

        def square(x: Tree) -> jax.Array:
            return self.scales.dot(x, x, self.batch.dtype, self.unit, -1)

        return square(move) * positive_or(quotient(abs(d.signed_slope), square(d.d)), 1)

    def keywords(self) -> dict[str, Any]:
        """For the `update` of another library's transformation."""
        return self.batch.keywords | {"grad": self.grad}


class Rule:
    """A step-size rule. Its settings are attributes, and its state is passed to it."""

    needs: Any = ()  # the names of the arguments of `update` that it reads
    follows_direction: ClassVar[bool] = True  # False if it chooses its own

    def init(self, params: Tree) -> Any:
        raise NotImplementedError

    def step_size(self, state: Any, f: Objective, d: Direction) -> Step:
        raise NotImplementedError

    def restart(self, state: Any, when: jax.Array) -> Any:
        """`state`, with any decay of the step size set to start again."""
        return state

    def skip(self, old: Any, new: Any) -> Any:
        """The state after a skipped step."""
        return old

    def after_step(self, state: Any, f: Objective, step: Tree) -> Any:
        """The state, given the update that is returned after any cap and momentum."""
        return state

    @property
    def searches(self) -> bool:
        """Whether it evaluates the objective at trial points."""
        return "value_fn" in self.needs


@dataclasses.dataclass(frozen=True)
class Wrapper(Rule):
    """A rule around another, whose state it holds as `inner_state`."""

    inner: Rule

    @property
    def needs(self) -> Any:
        return self.inner.needs

    def restart(self, state: Any, when: jax.Array) -> Any:
        return state._replace(inner_state=self.inner.restart(state.inner_state, when))

    def skip(self, old: Any, new: Any) -> Any:
        return old._replace(inner_state=self.inner.skip(old.inner_state, new.inner_state))

    def after_step(self, state: Any, f: Objective, step: Tree) -> Any:
        return state._replace(inner_state=self.inner.after_step(state.inner_state, f, step))


class Estimator:
    """This one takes the batch's loss as it is. Variance reduction is a subclass."""

    needs: ClassVar[tuple[str, ...]] = ()
    follows_updates: ClassVar[bool] = True  # False if it makes a gradient of its own

    def init(self, params: Tree) -> Any:
        return None

    def objective(self, state: Any, batch: Batch) -> tuple[Objective, jax.Array, Any]:
        """The objective, whether it is usable, and the new state."""
        is_finite = jnp.isfinite(0 if batch.value is None else batch.value)
        # Inside a chain or another wrapper, a rule gets the proxy of `loopless_svrg` so.
        if isinstance(proxy := batch.keywords.get("value_fn"), Objective):
            own = dataclasses.replace(batch, value=proxy.batch.value)
            f = dataclasses.replace(proxy, batch=own, heading=batch.updates)
            return dataclasses.replace(f, shift=None), is_finite, state
        g, links = batch.grad, batch.links
        if links.added is None:
            return Objective(batch, g, batch.updates, g, batch.loss), is_finite, state

        def fn(y: Tree) -> jax.Array:
            """The loss plus the change of the penalty that a link adds."""
            s = subtract(y, batch.params)
            mean_slope = links.with_decay(links.added, scale(0.5, s))
            return scalar(batch.loss(y), batch.dtype) + dot(mean_slope, s, batch.dtype)

        f = Objective(batch, links.unfrozen(links.with_penalty(g)), batch.updates, g, fn)
        return f, is_finite & links.is_finite, state

    def after_step(self, state: Any, f: Objective, step: Tree) -> Any:
        return state
