"""Untuned SVRG: the estimator of `auto_svrg`, and of every method with `mu=None`.

With s = x − w and y = ∇f_i(x) − ∇f_i(w), and with η and P from `secants.py`, a step is

    x⁺ = prox(x − (1 − β)·η·P·(y + ∇f(w)) + β·(x − x_prev))

A refresh renews P. In place of the momentum it takes a secant step t·s along the epoch's
move, to the minimum of the parabola that fits the two full gradients:

    t = −⟨s, ∇f(x)⟩ / ⟨s, ∇f(x) − ∇f(w)⟩

Under a penalty, ∇f is the proximal gradient here. A t above 0 accelerates. Below 0 the
epoch went too far, which is a sign of noise, so η is lowered. Below −½ the loss rose, so
the new snapshot is also rejected.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, trees
from optax_polyak._base.batch import Batch
from optax_polyak._base.objective import Estimate, Estimator
from optax_polyak._base.scalars import counter, increment, positive_or, quotient, safe_sqrt
from optax_polyak._base.trees import Diagonal, Tree, computed_once, dot, scale, subtract
from optax_polyak._heuristics.proposal import Proposal
from optax_polyak._heuristics.secants import Averages, BatchShare, LaterLinks, Scales
from optax_polyak._paper.snapshots import Snapshot, Snapshots, SVRGState, Verdict

_MOMENTUM = 0.8  # β is less in an epoch of under ten steps, so that it forgets in time.
_MAX_JUMP = 4.0  # This is the largest t, since the parabola holds only near its data.
_FIRST_SHARE = 0.1  # The first step is this share of Polyak's, as no curvature is known.
_GROWTH = 1.5  # η grows by at most this factor in a step, as secants describe short moves.
_BACK_OFF = 0.25  # η is multiplied by this after a rejected snapshot or an outlier.
_OUTLIER = 20  # A batch that would divide η by this much stays out of the averages.
_MAX_REJECTIONS = 4  # After so many in a row the steps are not the cause of the rise.
_MAX_STRIKES = 10  # So many steps in a row that are finite only at w bring on a refresh.
_MU_SHARE = 0.01  # The proxy's μ is this over η, so that it hardly shortens a step.


class SecantState(NamedTuple):
    step_size: jax.Array  # η, or 0 until a gradient is seen
    trust: jax.Array  # a factor of η, which falls as 1/k while the epochs go too far
    grad_norm: jax.Array  # the length of the objective's gradient at w, unless that is 0
    averages: Averages
    scales: Scales | None
    share: BatchShare
    move: Tree  # the last step
    momentum: jax.Array  # the multiple of that move which the next step adds
    later_links: LaterLinks
    num_rejections: jax.Array  # in a row
    num_strikes: jax.Array  # steps in a row that were finite only at w

    @property
    def P(self) -> Diagonal:
        return Diagonal(self.scales and self.scales.reduced, self.grad_norm)


@dataclasses.dataclass(frozen=True)
class SecantSVRG(Estimator):
    snapshots: Snapshots
    has_scales: bool
    has_momentum: bool
    jumps: bool
    needs, follows_updates = Snapshots.needs, False

    def init(self, params: Tree) -> SVRGState:
        dtype = trees.scalar_dtype(params)
        zero, one = (functools.partial(jnp.full, [], x, dtype) for x in (0, 1))
        own = SecantState(
            step_size=zero(),
            trust=one(),
            grad_norm=one(),
            averages=Averages(zero(), zero()),
            scales=Scales.first(params) if self.has_scales else None,
            share=BatchShare(zero(), zero(), one(), zero()),
            move=optax.tree.zeros_like(trees.widen(params)),
            momentum=zero(),
            later_links=LaterLinks(zero(), zero(), jnp.array(False)),
            num_rejections=counter(),
            num_strikes=counter(),
        )
        return self.snapshots.init(params, own)

    def estimate(self, state: SVRGState, batch: Batch) -> Estimate:
        arguments.require_current(state.inner_state, SecantState)
        links, (w, full_grad) = batch.links, state.snapshot
        at_w, epoch = batch.grad_fn(w), self.snapshots.epoch_length(state, batch.dtype)
        s, change = subtract(batch.params, w), subtract(batch.grad, at_w)
        y = links.unfrozen(links.with_decay(change, s))
        own, longest, is_finite = _measure(state, batch, at_w, s, y, epoch)
        state = state._replace(inner_state=own)

        # Dividing y by the batch's share puts it on the scale of ∇f(w).
        factor, is_exact = computed_once(1 / own.share.value, state.is_exact)
        anchor = optax.tree.where(is_exact, trees.widen(full_grad), scale(factor, at_w))
        grad = links.unfrozen(links.with_penalty(trees.add_scale(anchor, factor, change)))
        c = subtract(full_grad, at_w)
        square = own.P.dot(c, c, batch.dtype, batch.loss_size)

        # The refresh waits for `square`, so that XLA can overwrite w without copying it.
        may_refresh = (is_finite & ~jnp.isnan(square)) | _has_overflowed(state)
        refresh = functools.partial(self._refresh, batch, epoch, state)
        new, grad, is_ready = self.snapshots.advance(
            state, batch, grad, may_refresh, refresh
        )
        own, is_refreshed = new.inner_state, state.refresh_due & is_ready
        goes_back = is_refreshed & (own.num_rejections > 0)
        moves = is_ready & (is_finite | is_refreshed)

        # Momentum would repeat the gradient step, but not what a later link adds to it.
        beta = jnp.clip(1 - 2 / epoch, 0, _MOMENTUM)
        beta = jnp.where(self.has_momentum & ~own.later_links.have_acted, beta, 0)
        eta = jnp.minimum(own.step_size, jnp.where(is_refreshed, jnp.inf, longest))
        eta = jnp.where(goes_back, 0, eta)
        (momentum,) = computed_once(jnp.where(moves, own.momentum, 0))
        mu, shift = _MU_SHARE / positive_or(eta, jnp.inf), scale(momentum, own.move)
        more = {"restarts": is_refreshed, "step_size": (1 - beta) * eta}
        f = Proposal.of(batch, grad, square, mu, own.P, **more)

        momentum = jnp.where(moves, jnp.where(is_refreshed, 0, beta), own.momentum)
        new = new._replace(inner_state=own._replace(momentum=momentum))
        new = new._replace(refresh_due=new.refresh_due | _has_overflowed(new))
        return Estimate(f, moves, new, shift)

    def after_step(self, estimate: Estimate, update: Tree) -> SVRGState:
        state, (moves,) = estimate.state, computed_once(estimate.is_usable)
        own, x = state.inner_state, estimate.objective.batch.params
        links = own.later_links.after(x, update, state.snapshot.point)
        move = optax.tree.where(moves, trees.cast_like(update, own.move), own.move)
        links = optax.tree.where(moves, links, own.later_links)
        return state._replace(inner_state=own._replace(move=move, later_links=links))

    def _refresh(
        self,
        batch: Batch,
        epoch: Any,
        state: SVRGState,
        new: Snapshot,
        _: Tree,
        is_finite: Any,
    ) -> Verdict:
        old, links, dtype = state.inner_state, batch.links, batch.dtype
        is_secant, is_altered = is_finite & state.has_snapshot, old.later_links.have_acted
        # If the full gradient is not finite, the step goes on with the batch's own.
        own_grad = scale(1 / old.share.value, batch.grad)
        grad = links.full_gradient(
            optax.tree.where(is_finite, trees.widen(new.full_grad), own_grad)
        )
        (s, y), whole = subtract(new, state.snapshot), grad
        y = rise = links.unfrozen(links.with_decay(y, s))
        if batch.penalty is not None:  # The parabola must then fit the loss plus that.
            w, at_w = state.snapshot.point, subtract(grad, y)
            whole = batch.penalty.gradient(new.point, grad, old.P)
            rise = subtract(whole, batch.penalty.gradient(w, at_w, old.P))
        bend, slope = dot(s, rise, dtype), dot(s, whole, dtype)
        size = trees.norm(whole, dtype)
        t = jnp.where(bend > 0, jnp.clip(quotient(-slope, bend), -1, _MAX_JUMP), 0)

        # By the trapezoid rule the loss has changed by the slope at x less half the bend.
        # A later link may serve a penalty that is not seen here, and so lead uphill.
        rose = ~(slope <= bend / 2) & ~(is_altered & (slope >= 1.5 * bend))
        rose &= is_secant & (old.num_rejections < _MAX_REJECTIONS)
        rose |= ~is_finite & _has_overflowed(state)
        ahead = jnp.where(is_secant & ~is_altered, t, 0)
        back = jnp.where(is_secant & (t < 0), t, -1)
        is_too_far = rose | ~is_finite | (ahead < 0)

        # This secant holds the steep rows that the batches may have missed.
        averages = old.averages.add(s, y, old.P, epoch, old.share.value)
        averages = optax.tree.where(is_secant, averages, old.averages)
        eta = jnp.minimum(old.step_size, old.trust * old.share.value * averages.step_size)
        kept = old._replace(step_size=eta, averages=averages, num_rejections=counter())
        kept = _rescaled(kept, batch, grad, positive_or(size, old.grad_norm))
        square = kept.P.dot(new.full_grad, new.full_grad, dtype, kept.grad_norm)
        length = jnp.where(is_finite, safe_sqrt(square) * jnp.sqrt(kept.grad_norm), 0)
        w_norm = safe_sqrt(dot(new.point, new.point, dtype))
        kept = kept._replace(
            step_size=positive_or(kept.step_size, _first_step(batch, whole, kept.P)),
            share=old.share.with_snapshot(length),
            momentum=ahead if self.jumps else jnp.zeros_like(t),
            later_links=old.later_links._replace(snapshot_norm=w_norm),
        )
        rejected = old._replace(  # The averages were measured at bad points.
            step_size=_BACK_OFF * old.step_size,
            averages=optax.tree.zeros_like(old.averages),
            scales=old.scales and old.scales.cleared(),
            momentum=back,
            num_rejections=increment(old.num_rejections),
        )
        # The choice waits for every sum, so that XLA can overwrite their operands.
        rose, _, _ = computed_once(rose, kept.step_size, length)
        own = optax.tree.where(rose, rejected, kept)._replace(
            trust=jnp.where(is_too_far, old.trust / (1 + old.trust), jnp.sqrt(old.trust)),
            move=s,
            num_strikes=counter(),
        )
        return Verdict(own, trees.zero_unless(~rose, links.unfrozen(grad)), size, rose)


def _measure(
    state: SVRGState, batch: Batch, at_w: Tree, s: Tree, y: Tree, epoch: jax.Array
) -> tuple[SecantState, jax.Array, jax.Array]:
    """Adds the batch's secant to the state.

    Also returns the η that this batch allows, and whether the batch is finite.
    """
    old, full_grad = state.inner_state, state.snapshot.full_grad
    averages = old.averages.add(s, y, old.P, epoch)
    product = old.P.dot(at_w, full_grad, batch.dtype, positive_or(old.share.length, 1))
    share = old.share.with_batch(product)
    is_finite = trees.all_finite((averages, batch.value)) & batch.links.is_finite
    has_begun = old.step_size > 0

    # At an exact minimum nothing moves, so no secant would ever limit the growth.
    grown = jnp.where(state.full_grad_norm > 0, _GROWTH, 1) * old.step_size
    eta = old.trust * share.value * averages.step_size
    eta = jnp.minimum(eta, positive_or(grown, old.step_size))
    eta = jnp.where(is_finite, eta, old.step_size)
    is_outlier = eta < old.step_size / _OUTLIER
    is_added = is_finite & has_begun & ~is_outlier
    is_strike = has_begun & jnp.isfinite(product)
    new = old._replace(
        step_size=jnp.where(is_outlier, _BACK_OFF * old.step_size, eta),
        averages=optax.tree.where(is_added, averages, old.averages),
        scales=old.scales and old.scales.add(s, y, old.grad_norm, epoch, is_added),
        share=optax.tree.where(is_added, share, old.share),
        later_links=old.later_links.checked(batch.params, s),
        num_strikes=jnp.where(is_finite, 0, increment(old.num_strikes, is_strike)),
    )
    return new, eta, is_finite


def _has_overflowed(state: SVRGState) -> jax.Array:
    """Whether x is where the loss overflows. Bad rows in the data delay the answer."""
    rounds = state.inner_state.num_strikes // _MAX_STRIKES
    return rounds >= jnp.maximum(state.num_failures, 1)


def _rescaled(
    old: SecantState, batch: Batch, grad: Tree, grad_norm: jax.Array
) -> SecantState:
    """The state with the new P, to which η and avg⟨y, Py⟩ are converted."""
    if old.scales is None:
        return old._replace(grad_norm=grad_norm)
    is_coupled = batch.penalty is not None and not batch.penalty.prox.is_separable
    is_off, factor = computed_once(old.later_links.have_acted | is_coupled, 1 / grad_norm)
    P = old.scales.renewed(old.grad_norm, (batch.grad, grad), old.step_size == 0)
    reduced = jax.tree.map(lambda p: jnp.where(is_off, 1, p) * factor.astype(p.dtype), P)
    sizes = [
        dot(x, old.scales.variations, grad_norm.dtype) for x in (reduced, old.P.reduced)
    ]
    change = positive_or(quotient(sizes[0] * grad_norm, sizes[1] * old.grad_norm), 1)
    return old._replace(
        step_size=old.step_size / change,
        grad_norm=grad_norm,
        averages=old.averages._replace(variation=change * old.averages.variation),
        scales=old.scales._replace(reduced=reduced),
    )


def _first_step(batch: Batch, grad: Tree, P: Diagonal) -> jax.Array:
    """A share of Polyak's step, or of a step of about the length max(‖x‖, 1) if shorter."""
    dtype, x = batch.dtype, batch.params
    slope = positive_or(P.dot(grad, grad, dtype, P.factor), jnp.inf)  # ⟨g, Pg⟩/‖g‖
    value = abs(jnp.asarray(0 if batch.value is None else batch.value, dtype))
    reach = jnp.sqrt(jnp.maximum(dot(x, x, dtype), 1) / P.factor) * jax.lax.rsqrt(slope)
    return _FIRST_SHARE * jnp.minimum(reach, positive_or(value / P.factor, jnp.inf) / slope)
