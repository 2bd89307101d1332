"""The paper's Algorithm 1: the proxy function on which a rule takes its step.

`snapshots.py` refreshes the snapshot w.
"""

import dataclasses
import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.batch import Batch
from optax_polyak._base.descent import Descent, descend
from optax_polyak._base.devices import AxisName
from optax_polyak._base.diagonal import Diagonal
from optax_polyak._base.objective import Estimator, Objective
from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    all_finite,
    dot,
    norm,
    subtract,
    widen,
    zero_unless,
)
from optax_polyak._methods.snapshots import (
    RefreshProb,
    Snapshot,
    Snapshots,
    SVRGState,
    Verdict,
)


@dataclasses.dataclass(frozen=True)
class Proxy(Objective):
    """As the `value_fn` of another library's optimizer, it has the lower bound of f_i.

    Our own rules leave out that offset, which costs precision.
    """

    @classmethod
    def of(
        cls, batch: Batch, grad: Tree, c_squared: jax.Array, mu: jax.Array, P: Diagonal
    ) -> "Proxy":
        """F(x) = f_i(x) + ⟨c, x − x_t⟩ + μ/2·‖x − x_t‖², where `grad` is ∇f_i(x_t) + c."""
        dtype = batch.dtype

        def F(x: Tree) -> jax.Array:
            # The paper has ⟨c, x⟩, whose constant part would round away small decreases.
            s, linear = subtract(x, batch.params), subtract(grad, batch.grad)
            value = scalar(batch.loss(x), dtype)
            return value + (dot(linear, s, dtype) + mu / 2 * P.dot(s, s, dtype, None, -1))

        # F* ≥ ℓ* − ‖c‖²/(2μ), which is −∞ if μ is 0.
        depth = c_squared * (batch.unit / (2 * positive_or(mu, 1)))
        depth = jnp.where(mu > 0, depth, jnp.inf)
        return cls(batch, grad, P.times(grad), batch.grad, F, depth, scales=P)

    def __call__(self, params: Tree) -> jax.Array:
        return self.fn(params) + self.offset

    def keywords(self) -> dict[str, Any]:
        value = {} if self.batch.value is None else {"value": self.value + self.offset}
        return super().keywords() | value | {"value_fn": self}


@dataclasses.dataclass(frozen=True)
class VarianceReduction(Estimator):
    snapshots: Snapshots
    mu: Scalar
    needs_depth: bool
    needs, follows_updates = Snapshots.needs, False

    def init(self, params: Tree) -> SVRGState:
        return self.snapshots.init(params, None)

    def objective(self, state: SVRGState, batch: Batch) -> tuple[Proxy, jax.Array, Any]:
        (w, full_grad), links = state.snapshot, batch.links
        c = zero_unless(state.is_exact, subtract(full_grad, batch.grad_fn(w)))
        own = links.with_penalty(batch.grad)
        grad = links.unfrozen(add_scale(own, 1, c))  # ∇F(x_t) = ∇f_i(x_t) + c
        is_finite = all_finite((grad, batch.value)) & links.is_finite

        # With probability p, w ← x_t for the next step. The first step has w = x_t.
        on_refresh = functools.partial(self.on_refresh, batch)
        new, grad, is_ready = self.snapshots.advance(
            state, batch, grad, is_finite, on_refresh
        )

        square = squared_correction(Diagonal(), grad, links.unfrozen(own), batch)
        proxy = Proxy.of(batch, grad, square, scalar(self.mu, batch.dtype), Diagonal())
        proxy = proxy if self.needs_depth else dataclasses.replace(proxy, depth=None)
        return proxy, is_finite & is_ready, new

    def on_refresh(
        self, batch: Batch, old: SVRGState, new: Snapshot, grad: Tree, is_finite: jax.Array
    ) -> Verdict:
        whole, penalty = batch.links.full_gradient(new.full_grad), batch.penalty
        whole = whole if penalty is None else penalty.gradient(new.point, whole, Diagonal())
        first = batch.links.unfrozen(batch.links.with_penalty(widen(new.full_grad)))
        grad = optax.tree.where(is_finite & ~old.has_snapshot, first, grad)
        return Verdict(None, grad, norm(whole, batch.dtype))


def squared_correction(P: Diagonal, a: Tree, b: Tree, batch: Batch) -> jax.Array:
    """⟨c, Pc⟩ for c = a − b, in the batch's unit."""
    c = subtract(a, b)
    return P.dot(c, c, batch.dtype, batch.unit)


def on_proxy(
    parts: Descent,
    refresh_prob: RefreshProb,
    mu: Scalar,
    key: chex.PRNGKey | None,
    axis_name: AxisName,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 1 with the step size of `parts`."""
    settings.check_settings(mu=mu)
    needs_depth = not (parts.rule.searches or settings.concrete(mu) == 0)
    estimator = VarianceReduction(Snapshots(refresh_prob, key), mu, needs_depth)
    return descend(parts, estimator=estimator, axis_name=axis_name)
