"""The paper's Algorithm 1, in which a rule takes its step on a proxy of the batch's loss.

c = ∇f(w) − ∇f_i(w)
F(x) = f_i(x) + ⟨c, x − x_t⟩ + μ/2·‖x − x_t‖²
x_{t+1} = x_t − η_t·∇F(x_t), where η_t is that of AdaSPS or AdaSLS on F
w ← x_t with probability p, which `snapshots.py` does
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import trees
from optax_polyak._base.batch import Batch
from optax_polyak._base.objective import Estimate, Estimator, Objective
from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.trees import Diagonal, Tree, add_scale, dot, subtract
from optax_polyak._paper.snapshots import Snapshot, Snapshots, SVRGState, Verdict


@dataclasses.dataclass(frozen=True)
class Proxy(Objective):
    @classmethod
    def of(
        cls, batch: Batch, grad: Tree, c_squared: Any, mu: Any, P: Diagonal, **more: Any
    ) -> Self:
        """`grad` is ∇F(x_t) = ∇f_i(x_t) + c, and `c_squared` is ⟨c, Pc⟩/loss_size."""
        dtype = batch.dtype

        def F(x: Tree) -> jax.Array:
            # The paper has ⟨c, x⟩, whose constant part would round away small decreases.
            s, c = subtract(x, batch.params), subtract(grad, batch.grad)
            value = scalar(batch.loss(x), dtype)
            return value + (dot(c, s, dtype) + mu / 2 * P.dot(s, s, dtype, None, -1))

        # F* ≥ ℓ* − ‖c‖²/(2μ), which is −∞ if μ is 0.
        depth = c_squared * (batch.loss_size / (2 * positive_or(mu, 1)))
        return cls(batch, grad, F, jnp.where(mu > 0, depth, jnp.inf), P, **more)

    def __call__(self, params: Tree) -> jax.Array:
        """F, raised to have the lower bound of f_i, for another library's optimizer.

        Our own rules leave out that offset, since it costs precision.
        """
        return self.fn(params) + self.offset

    def keywords(self) -> dict[str, Any]:
        value = {} if self.batch.value is None else {"value": self.value + self.offset}
        return super().keywords() | value | {"value_fn": self}


def correction(
    snapshots: Snapshots,
    state: SVRGState,
    batch: Batch,
    measure: Callable[[Snapshot], Any] = lambda new: None,
) -> tuple[Tree, jax.Array, SVRGState]:
    """c, whether it is usable, and the state after any refresh.

    A refresh stores the result of `measure` as the `inner_state`.
    """
    (w, full_grad), links = state.snapshot, batch.links
    c = trees.zero_unless(state.is_exact, subtract(full_grad, batch.grad_fn(w)))
    is_finite = (
        trees.all_finite((add_scale(batch.grad, 1, c), batch.value)) & links.is_finite
    )

    def on_refresh(new: Snapshot, c: Tree, is_finite: jax.Array) -> Verdict:
        # A new snapshot serves from the next step on, but the first one is w_0 = x_0.
        first = subtract(new.full_grad, batch.grad)
        c = optax.tree.where(is_finite & ~state.has_snapshot, first, c)
        whole = links.full_gradient(new.full_grad)
        if batch.penalty is not None:
            whole = batch.penalty.gradient(new.point, whole, Diagonal())
        return Verdict(measure(new), c, trees.norm(whole, batch.dtype))

    new, c, is_ready = snapshots.advance(state, batch, c, is_finite, on_refresh)
    return links.unfrozen(c), is_finite & is_ready, new


def corrected(batch: Batch, c: Tree) -> Tree:
    """∇f_i(x_t) + c, with the penalty and the frozen entries of any earlier link."""
    return add_scale(batch.links.unfrozen(batch.links.with_penalty(batch.grad)), 1, c)


@dataclasses.dataclass(frozen=True)
class VarianceReduction(Estimator):
    snapshots: Snapshots
    mu: Scalar
    needs_depth: bool  # It is False if the rule reads no lower bound, or F has none.
    needs, follows_updates = Snapshots.needs, False

    def init(self, params: Tree) -> SVRGState:
        return self.snapshots.init(params, None)

    def estimate(self, state: SVRGState, batch: Batch) -> Estimate:
        c, is_usable, state = correction(self.snapshots, state, batch)
        c_squared = dot(c, c, batch.dtype, batch.loss_size)
        mu = scalar(self.mu, batch.dtype)
        F = Proxy.of(batch, corrected(batch, c), c_squared, mu, Diagonal())
        F = F if self.needs_depth else dataclasses.replace(F, depth=None)
        return Estimate(F, is_usable, state)
