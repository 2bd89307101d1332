"""The parts of a step, and what they hand to each other.

An `Estimator` makes an `Objective` of the batch, and a `Rule` chooses a step size for that.
`descent.py` does the rest.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.batch import Batch
from optax_polyak._base.scalars import positive_or, quotient, scalar
from optax_polyak._base.trees import Diagonal, Tree, add_scale, dot, scale, subtract


class Direction(NamedTuple):
    """The step is −η·d. The slopes are divided by the objective's `size`."""

    d: Tree
    signed_slope: jax.Array  # ⟨g, d⟩
    slope: jax.Array  # |⟨g, d⟩|, which a penalty may change
    sign: Any = 1  # It is −1 if d has mostly opposed g, as it may in a `scale_by_` form.
    height: Any = 0.0  # what a penalty adds to the objective's height above its bound


class Step(NamedTuple):
    """A rule's answer."""

    size: jax.Array  # η, before any cap
    is_usable: jax.Array  # If it is not, the step is skipped.
    state: Any
    state_if_skipped: Any
    repeats: Any = False  # whether to take the last step size again, in place of η
    direction: Direction | None = None  # if the rule chooses its own


@dataclasses.dataclass(frozen=True)
class Objective:
    """The batch's loss f_i at x_t, or the proxy that variance reduction makes of it."""

    batch: Batch
    grad: Tree  # g
    fn: Callable[[Tree], jax.Array]  # It equals f_i at x_t.
    # Its lower bound lies this far below that of f_i. None means that it has no bound.
    depth: Any = 0.0
    scales: Diagonal = dataclasses.field(default_factory=Diagonal)  # The step is along P·g.
    restarts: Any = False  # whether a decay of the step size should start again

    @property
    def value(self) -> jax.Array:
        """f_i(x_t)."""
        return scalar(self.batch.value, self.batch.dtype)

    @property
    def offset(self) -> Any:
        """The constant that gives it the lower bound of f_i, or 0 if none does."""
        return 0.0 if self.depth is None else positive_or(self.depth, 0)

    @property
    def size(self) -> jax.Array:
        """About its magnitude. Squared gradients are divided by this, to stay in range."""
        return self.batch.loss_size + self.offset

    def penalized(self, d: Direction, is_searched: bool) -> Direction:
        """`d`, with the squared proximal gradient in place of ‖g‖².

        That vanishes at the minimum although the loss's gap does not, so it would make
        Polyak's ratio too long. Without a search it therefore counts only where it exceeds
        ‖g‖², and the penalty's height counts by the share of that excess.
        """
        if self.batch.penalty is None:
            return d
        x, dtype = self.batch.params, self.batch.dtype
        r = self.batch.penalty.subgradient(x, d.d, self.scales)
        slope = self.squared_length(add_scale(d.d, 1, self.scales.times(r)), d)
        if is_searched:
            return d._replace(slope=slope)
        slope = jnp.maximum(slope, d.slope)
        # A quadratic with the gradient r at x and its minimum at 0 has the height ⟨r, x⟩/2.
        height = abs(dot(r, x, dtype)) / 2 * (slope - d.slope) / positive_or(slope, 1)
        return d._replace(slope=slope, height=height)

    def squared_length(self, move: Tree, d: Direction) -> jax.Array:
        """‖move‖²/size, in a norm that is scaled so that d itself gives |⟨g, d⟩|/size."""
        dtype, P = self.batch.dtype, self.scales
        square, of_d = (P.dot(x, x, dtype, self.size, -1) for x in (move, d.d))
        return square * positive_or(quotient(abs(d.signed_slope), of_d), 1)

    def keywords(self) -> dict[str, Any]:
        """The keywords for the `update` of another library's transformation."""
        return self.batch.keywords | {"grad": self.grad}


class Rule:
    """A step-size rule. Its settings are attributes, and its state is passed to it."""

    needs: Any = ()  # the names of the arguments of `update` that it reads
    follows_direction: ClassVar[bool] = True  # It is False if the rule chooses its own.

    def init(self, params: Tree) -> Any:
        return None

    def step_size(self, state: Any, f: Objective, d: Direction) -> Step:
        raise NotImplementedError

    def after_step(self, state: Any, f: Objective, update: Tree) -> Any:
        """The state, given the update that is returned after any cap and momentum."""
        return state


class Estimate(NamedTuple):
    """An estimator's answer."""

    objective: Objective
    is_usable: jax.Array  # If it is not, the step is skipped.
    state: Any
    shift: Tree = None  # a move of the estimator's own, which is added to the step


class Estimator:
    """This one takes the batch's loss as it is. Variance reduction is a subclass."""

    needs: ClassVar[tuple[str, ...]] = ()
    # The step is along the first argument of `update`, or else along the objective's g.
    follows_updates: ClassVar[bool] = True

    def init(self, params: Tree) -> Any:
        return None

    def estimate(self, state: Any, batch: Batch) -> Estimate:
        is_finite, links = (
            jnp.isfinite(0 if batch.value is None else batch.value),
            batch.links,
        )
        # If a chain lies between `loopless_svrg` and a rule, the proxy comes as `value_fn`.
        if isinstance(proxy := batch.keywords.get("value_fn"), Objective):
            own = dataclasses.replace(batch, value=proxy.batch.value, grad=proxy.batch.grad)
            return Estimate(dataclasses.replace(proxy, batch=own), is_finite, state)
        if links.added is None:
            return Estimate(Objective(batch, batch.grad, batch.loss), is_finite, state)

        def fn(y: Tree) -> jax.Array:
            """The loss plus the change of the penalty that a link adds."""
            s = subtract(y, batch.params)
            mean_slope = links.with_decay(links.added, scale(0.5, s))
            return scalar(batch.loss(y), batch.dtype) + dot(mean_slope, s, batch.dtype)

        f = Objective(batch, links.unfrozen(links.with_penalty(batch.grad)), fn)
        return Estimate(f, is_finite & links.is_finite, state)

    def after_step(self, estimate: Estimate, update: Tree) -> Any:
        """The state, given the update that is returned."""
        return estimate.state
