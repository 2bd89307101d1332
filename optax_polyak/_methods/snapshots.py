"""The snapshot w of variance reduction, and its refreshes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.batch import Batch
from optax_polyak._base.branching import run_if
from optax_polyak._base.keys import key_at, key_data
from optax_polyak._base.readout import links, shown
from optax_polyak._base.scalars import Scalar, Sum, counter, increment, scalar
from optax_polyak._base.trees import (
    Tree,
    all_finite,
    cast_like,
    computed_once,
    scalar_dtype,
)

RefreshProb: TypeAlias = Scalar | Callable[[Any], Any]
_HORIZON = 1024  # the steps over which a schedule of refreshes is averaged
_MAX_FAILURES = 2  # full gradients in a row that are not finite; then the steps go on


class Snapshot(NamedTuple):
    point: Tree  # w
    full_grad: Tree  # ∇f(w)


class Verdict(NamedTuple):
    """What a method makes of a new snapshot."""

    inner_state: Any
    grad: Tree  # the gradient for this step
    grad_norm: jax.Array  # of the whole objective, with any decay and penalty
    is_rejected: Any = False


class SVRGState(NamedTuple):
    num_steps: jax.Array
    key: jax.Array  # raw key data
    wait: Sum
    refresh_due: jax.Array
    num_failures: jax.Array  # the latest full gradients that were not finite
    num_refreshes: jax.Array  # full gradients evaluated, the first included
    has_snapshot: jax.Array
    snapshot: Snapshot
    full_grad_norm: jax.Array  # at the snapshot; until there is one, the largest float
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


def _mean_probability(refresh_prob: RefreshProb) -> jax.Array:
    """At the start of a run, and at least 1/_HORIZON."""
    counts = jnp.arange(1, (_HORIZON if callable(refresh_prob) else 1) + 1, dtype=jnp.int32)
    try:
        mean = jax.vmap(functools.partial(_probability, refresh_prob))(counts).mean()
    except jax.errors.JAXTypeError:  # a schedule in plain Python, outside `jit`
        mean = _probability(refresh_prob, counts[1])
    return jnp.maximum(mean, 1 / _HORIZON)


def _draw_wait(key: jax.Array) -> Sum:
    """One random draw that decides the step of the next refresh; see `_count_down`."""
    wait = jax.random.exponential(key, dtype=jnp.float32)
    return Sum(wait, jnp.zeros_like(wait))


def _count_down(wait: Sum, prob: jax.Array) -> tuple[Sum, jax.Array]:
    """Decides on a refresh with probability `prob`. Returns the wait left, and that.

    Each step takes −log(1 − p) off an exponential waiting time. That distribution has no
    memory, so the decisions are independent, yet only a refresh draws a random number.
    """
    wait = wait.add(jnp.maximum(jnp.log1p(-prob), -1e3))
    return wait, wait.total < 0


@dataclasses.dataclass(frozen=True)
class Snapshots:
    refresh_prob: RefreshProb
    key: chex.PRNGKey | None
    probes: bool = False  # whether the first `on_refresh` evaluates one more full gradient
    needs = ("params", "value_fn", "full_grad_fn")

    def __post_init__(self) -> None:
        if not callable(self.refresh_prob):
            settings.check_settings(refresh_prob=self.refresh_prob)
        key_data(self.key)

    def init(self, params: Tree, inner_state: Any) -> SVRGState:
        # A copy, so that parameters and state can be donated together.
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
            full_grad_norm=jnp.array(jnp.finfo(jnp.float32).max, scalar_dtype(point)),
            inner_state=inner_state,
        )

    def epoch_length(self, state: SVRGState, dtype: Any) -> jax.Array:
        """The mean number of steps between refreshes, with the expected as one of them."""
        expected = 1 / _mean_probability(self.refresh_prob).astype(dtype)
        steps = state.num_steps.astype(dtype) + expected
        return steps / (state.num_refreshes.astype(dtype) + 1)

    def advance(
        self,
        state: SVRGState,
        batch: Batch,
        grad: Tree,
        is_finite: jax.Array,
        on_refresh: Callable[[SVRGState, Snapshot, Tree, jax.Array], Verdict],
    ) -> tuple[SVRGState, Tree, jax.Array]:
        """Refreshes the snapshot if that is due, and decides on the next step's refresh.

        It returns the state, `grad` as a refresh leaves it, and whether no refresh is left
        to do. `on_refresh` gets the old state, the new snapshot, `grad`, and whether that
        snapshot is finite.
        """

        def refresh(carry: tuple[SVRGState, Tree]) -> tuple[SVRGState, Tree]:
            old, grad = carry
            point = cast_like(batch.params, old.snapshot.point)
            new = Snapshot(point, batch.full_grad_fn(batch.params))
            finite = all_finite(new)
            verdict = on_refresh(old, new, grad, finite)
            failures = jnp.where(
                finite | verdict.is_rejected, 0, increment(old.num_failures)
            )
            is_kept = finite & ~jnp.asarray(verdict.is_rejected)
            is_done = (failures == 0) | (failures >= _MAX_FAILURES)
            is_kept, is_done, _ = computed_once(is_kept, is_done, verdict.grad_norm)
            count = increment(old.num_refreshes, ~old.has_snapshot & self.probes)
            return old._replace(
                wait=_draw_wait(key_at(old.key, old.num_steps, "refresh")),
                refresh_due=~is_done,
                num_failures=failures,
                num_refreshes=increment(count),
                has_snapshot=old.has_snapshot | is_kept,
                snapshot=Snapshot(
                    optax.tree.where(
                        is_kept | ~old.has_snapshot, point, old.snapshot.point
                    ),
                    optax.tree.where(is_kept, new.full_grad, old.snapshot.full_grad),
                ),
                full_grad_norm=jnp.where(is_kept, verdict.grad_norm, old.full_grad_norm),
                inner_state=optax.tree.where(is_done, verdict.inner_state, old.inner_state),
            ), verdict.grad

        # A refresh that a bad batch or a bad full gradient prevents stays due. After
        # `_MAX_FAILURES` bad full gradients it is dropped, so that the run cannot freeze.
        new, grad = run_if(state.refresh_due & is_finite, refresh, (state, grad))

        count, is_late = increment(new.num_steps), new.refresh_due
        prob = _probability(self.refresh_prob, increment(count))
        wait, is_due = _count_down(new.wait, prob)
        new = new._replace(num_steps=count, wait=wait, refresh_due=is_late | is_due)
        return new, grad, ~is_late


def is_variance_reduced(state: optax.OptState) -> bool:
    return any(isinstance(link, SVRGState) for link in links(state))


def refresh_due(state: optax.OptState) -> jax.Array:
    """Whether the next `update` will need the full gradient.

    It is for data that does not fit on a device. A Python loop can ask before each step,
    compute the full gradient at the current parameters from its own loader, and pass
    ``full_grad_fn=lambda _: that_gradient``.

    Args:
        state: An optimizer's state, which may be that of a chain or a wrapper.

    Returns:
        A boolean array, which is False if the optimizer has no variance reduction.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> bool(polyak.refresh_due(polyak.auto_svrg(0.01).init(jnp.zeros(3))))
        True
    """
    flag = shown(state, "refresh_due")
    return jnp.array(False) if flag is None else flag
