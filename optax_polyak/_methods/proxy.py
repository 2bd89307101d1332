"""The paper's Algorithm 1: the proxy function on which a rule takes its step.

`snapshots.py` refreshes the snapshot w, and `estimated_mu.py` gives μ if the user does not.
"""

import dataclasses
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.batch import Batch
from optax_polyak._base.descent import Descent, descend
from optax_polyak._base.devices import AxisName
from optax_polyak._base.diagonal import Diagonal
from optax_polyak._base.objective import Estimator, Objective
from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.trees import Tree, all_finite, dot, subtract
from optax_polyak._methods.estimated_mu import EstimatedMu
from optax_polyak._methods.mu import GivenMu, Mu
from optax_polyak._methods.snapshots import RefreshProb, Sample, Snapshots, SVRGState


@dataclasses.dataclass(frozen=True)
class Proxy(Objective):
    """As the `value_fn` of another library's optimizer, it has the lower bound of f_i.

    Our own rules leave out that offset, which costs precision.
    """

    def __call__(self, params: Tree) -> jax.Array:
        return self.fn(params) + self.offset

    def keywords(self) -> dict[str, Any]:
        value = {} if self.batch.value is None else {"value": self.value + self.offset}
        return super().keywords() | value | {"value_fn": self}


@dataclasses.dataclass(frozen=True)
class VarianceReduction(Estimator):
    snapshots: Snapshots
    mu: Mu
    needs_depth: bool
    needs = ("params", "value_fn", "full_grad_fn")

    def objective(self, state: SVRGState, batch: Batch) -> tuple[Proxy, jax.Array, Any]:
        """F(x) = f_i(x) + ⟨c, x − x_t⟩ + μ/2·‖x − x_t‖², with c = ∇f(w) − ∇f_i(w)."""
        x_t, f_i, dtype = batch.params, Sample.of(batch, state), batch.dtype
        # ∇F(x_t) = ∇f_i(x_t) + c
        grad = f_i.corrected(subtract(state.snapshot.full_grad, f_i.snapshot_grad))

        # With probability p, w ← x_t for the next step. The first step has w = x_t.
        memory, seen, is_finite = self.mu.observe(state.inner_state, f_i, state.snapshot)
        state, is_finite = state._replace(inner_state=memory), is_finite & all_finite(grad)
        state, outcome = self.snapshots.advance(state, f_i, is_finite, self.mu.refresh)
        first = f_i.corrected(subtract(state.snapshot.full_grad, batch.grad))
        grad = optax.tree.where(outcome.is_first, first, grad)

        mu, additions, memory = self.mu.estimate(state.inner_state, seen, f_i, outcome)
        P = additions.get("scales", Diagonal())  # the identity, if μ is given

        def F(x: Tree) -> jax.Array:
            # The paper has ⟨c, x⟩, whose constant part would round away small decreases.
            s, linear = subtract(x, x_t), subtract(grad, batch.grad)
            value = scalar(batch.loss(x), dtype)
            return value + (dot(linear, s, dtype) + mu / 2 * P.dot(s, s, dtype, None, -1))

        # F* ≥ ℓ* − ‖c‖²/(2μ). Until μ is known that is −∞, and a Polyak rule skips.
        c = subtract(grad, f_i.grad)
        depth: Any = P.dot(c, c, dtype, batch.unit)
        depth *= batch.unit / (2 * positive_or(mu, 1))
        depth = jnp.where(mu > 0, depth, jnp.inf) if self.needs_depth else None
        proxy = Proxy(batch, grad, P.times(grad), f_i.grad, F, depth, **additions)
        return proxy, outcome.usable, state._replace(inner_state=memory)

    def init(self, params: Tree) -> SVRGState:
        return self.snapshots.init(params, self.mu.init(params))

    def after_step(self, state: SVRGState, f: Objective, step: Tree) -> SVRGState:
        memory = self.mu.after_step(state.inner_state, f, step, state.snapshot)
        return state._replace(inner_state=memory)


def on_proxy(
    parts: Descent,
    refresh_prob: RefreshProb,
    mu: Scalar | None,
    key: chex.PRNGKey | None,
    axis_name: AxisName,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 1 with the step size of `parts`."""
    source = EstimatedMu() if mu is None else GivenMu(mu)
    needs_depth = not (parts.rule.searches or source.is_zero)
    estimator = VarianceReduction(Snapshots(refresh_prob, key), source, needs_depth)
    axis_name = parts.axis_name if axis_name is None else axis_name
    return descend(parts, estimator=estimator, axis_name=axis_name)
