"""The snapshot w of variance reduction, and its refreshes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings, trees
from optax_polyak._base.batch import Batch
from optax_polyak._base.branching import run_if
from optax_polyak._base.keys import key_at, key_data
from optax_polyak._base.readout import links
from optax_polyak._base.scalars import Scalar, Sum, counter, increment, scalar
from optax_polyak._base.trees import Tree, cast_like

RefreshProb: TypeAlias = Scalar | Callable[[Any], Any]
_HORIZON = 1024  # A schedule's mean over this many steps gives the length of an epoch.
_MAX_FAILURES = 2  # After so many non-finite full gradients in a row, the steps go on.


class Snapshot(NamedTuple):
    point: Tree  # w
    full_grad: Tree  # ∇f(w)


class Verdict(NamedTuple):
    """What a method makes of a new snapshot."""

    inner_state: Any
    carried: Tree  # the tree that was passed through `advance`, as the refresh leaves it
    grad_norm: jax.Array  # of the whole objective, with any decay and penalty
    is_rejected: Any = False


class SVRGState(NamedTuple):
    num_steps: jax.Array
    key: jax.Array  # raw key data
    wait: Sum  # What is left of a random waiting time decides on the next refresh.
    refresh_due: jax.Array
    num_failures: jax.Array  # the latest full gradients that were not finite
    num_refreshes: jax.Array  # full gradients evaluated, the first included
    has_snapshot: jax.Array
    snapshot: Snapshot
    full_grad_norm: jax.Array  # at the snapshot, or the largest float until there is one
    inner_state: Any  # what a method measures at the snapshots

    @property
    def is_exact(self) -> jax.Array:
        """Whether the correction ∇f(w) − ∇f_i(w) applies.

        Once the full gradient keeps failing, some batches are skipped. ∇f(w) holds their
        rows too, so the correction would be biased.
        """
        return self.has_snapshot & (self.num_failures < _MAX_FAILURES)


def _probability(refresh_prob: RefreshProb, count: Any) -> jax.Array:
    value = refresh_prob(count) if callable(refresh_prob) else refresh_prob
    return jnp.clip(scalar(value, jnp.float32), 0, 1)


@dataclasses.dataclass(frozen=True)
class Snapshots:
    refresh_prob: RefreshProb
    key: chex.PRNGKey | None
    needs = ("params", "value_fn", "full_grad_fn")

    def __post_init__(self) -> None:
        if not callable(self.refresh_prob):
            settings.check_settings(refresh_prob=self.refresh_prob)
        key_data(self.key)

    def init(self, params: Tree, inner_state: Any) -> SVRGState:
        # This is a copy, so that parameters and state can be donated together.
        point = jax.tree.map(jnp.copy, cast_like(params, params))
        return SVRGState(
            num_steps=counter(),
            key=key_data(self.key),
            wait=Sum.zero(jnp.float32),
            refresh_due=jnp.array(True),
            num_failures=counter(),
            num_refreshes=counter(),
            has_snapshot=jnp.array(False),
            snapshot=Snapshot(point, optax.tree.zeros_like(point)),
            full_grad_norm=jnp.array(jnp.finfo(jnp.float32).max, trees.scalar_dtype(point)),
            inner_state=inner_state,
        )

    def epoch_length(self, state: SVRGState, dtype: Any) -> jax.Array:
        """The mean number of steps between refreshes. The expected number counts as one."""
        probability = functools.partial(_probability, self.refresh_prob)
        counts = jnp.arange(_HORIZON if callable(self.refresh_prob) else 1, dtype=jnp.int32)
        try:
            mean = jax.vmap(probability)(counts + 1).mean()
        except jax.errors.JAXTypeError:  # Outside `jit`, a schedule may be plain Python.
            mean = probability(counts[2])
        expected = 1 / jnp.maximum(mean, 1 / _HORIZON).astype(dtype)
        steps = state.num_steps.astype(dtype) + expected
        return steps / (state.num_refreshes.astype(dtype) + 1)

    def advance(
        self,
        state: SVRGState,
        batch: Batch,
        carried: Tree,
        may_refresh: jax.Array,
        on_refresh: Callable[[Snapshot, Tree, jax.Array], Verdict],
    ) -> tuple[SVRGState, Tree, jax.Array]:
        """Refreshes the snapshot if that is due, and decides on the next step's refresh.

        `on_refresh` gets the new snapshot, `carried`, and whether that snapshot is finite.
        The results are the state, `carried`, and whether no refresh is left to do.
        """

        def refresh(carry: tuple[SVRGState, Tree]) -> tuple[SVRGState, Tree]:
            (old, carried), where = carry, optax.tree.where
            w = cast_like(batch.params, old.snapshot.point)
            new = Snapshot(w, batch.full_grad_fn(batch.params))
            is_finite = trees.all_finite(new)
            verdict = on_refresh(new, carried, is_finite)
            is_rejected = jnp.asarray(verdict.is_rejected)
            failures = jnp.where(is_finite | is_rejected, 0, increment(old.num_failures))
            is_kept = is_finite & ~is_rejected
            is_done = (failures == 0) | (failures >= _MAX_FAILURES)
            is_kept, is_done, _ = trees.computed_once(is_kept, is_done, verdict.grad_norm)
            wait = jax.random.exponential(
                key_at(old.key, old.num_steps, "refresh"), (), "f"
            )
            w = where(is_kept | ~old.has_snapshot, w, old.snapshot.point)
            return old._replace(
                wait=Sum(wait, jnp.zeros_like(wait)),
                refresh_due=~is_done,
                num_failures=failures,
                num_refreshes=increment(old.num_refreshes),
                has_snapshot=old.has_snapshot | is_kept,
                snapshot=Snapshot(w, where(is_kept, new.full_grad, old.snapshot.full_grad)),
                full_grad_norm=where(is_kept, verdict.grad_norm, old.full_grad_norm),
                inner_state=where(is_done, verdict.inner_state, old.inner_state),
            ), verdict.carried

        # A refresh that a bad batch or a bad full gradient prevents stays due. After
        # `_MAX_FAILURES` bad full gradients it is dropped, so that the run cannot freeze.
        new, carried = run_if(state.refresh_due & may_refresh, refresh, (state, carried))

        # Each step takes −log(1 − p) off an exponential waiting time. That distribution has
        # no memory, so this is an independent coin, yet only a refresh draws a number.
        count, is_late = increment(new.num_steps), new.refresh_due
        p = _probability(self.refresh_prob, increment(count))
        wait = new.wait.add(jnp.maximum(jnp.log1p(-p), -1e3))
        is_due = is_late | (wait.total < 0)
        return (
            new._replace(num_steps=count, wait=wait, refresh_due=is_due),
            carried,
            ~is_late,
        )


def is_variance_reduced(state: optax.OptState) -> bool:
    return any(isinstance(link, SVRGState) for link in links(state))
