"""Settings, counters and sums: the single numbers of an optimizer."""

from typing import Any, NamedTuple, TypeAlias, get_args

import chex
import jax
import jax.numpy as jnp
import optax

Scalar: TypeAlias = chex.Numeric
# `isinstance` needs this tuple, since it takes no tracer for a member of the union.
NUMERIC_TYPES = get_args(chex.Numeric)


def scalar(value: Any, dtype: Any) -> jax.Array:
    """A setting as a real array. `inject_hyperparams` may have made it complex."""
    return jnp.asarray(jnp.real(value) if jnp.iscomplexobj(value) else value, dtype)


def counter() -> jax.Array:
    return jnp.zeros([], jnp.int32)


def increment(count: jax.Array, condition: Any = True) -> jax.Array:
    """count + 1 if `condition`, saturating at the largest int32."""
    return jnp.where(condition, optax.safe_increment(count), count)


def is_positive(x: jax.Array) -> jax.Array:
    """Whether x is above zero and finite."""
    return (x > 0) & (x < jnp.inf)


def positive_or(x: jax.Array, fallback: Any) -> jax.Array:
    """`x`, unless it is unusable or the 0 that a state holds for "not known yet"."""
    return jnp.where(is_positive(x), x, fallback)


def quotient(above: jax.Array, below: jax.Array) -> jax.Array:
    """It takes 0/0 as 0, since `jax_debug_nans` stops even at a NaN that goes unused."""
    return above / jnp.where((above == 0) & (below == 0), 1, below)


def safe_sqrt(x: jax.Array) -> jax.Array:
    """√x, with a derivative of 0 in place of infinity at 0.

    XLA may round x differently in its two uses, so both branches are near 0 when x is.
    """
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.maximum(x, jnp.finfo(x.dtype).tiny)))


class Sum(NamedTuple):
    """Kahan's compensated sum. A plain float32 sum stops growing near 2²⁴ terms."""

    total: jax.Array
    excess: jax.Array

    @classmethod
    def zero(cls, dtype: Any) -> "Sum":
        return cls(jnp.zeros([], dtype), jnp.zeros([], dtype))

    def add(self, term: jax.Array) -> "Sum":
        term = term - self.excess
        total = self.total + term
        return Sum(total, (total - self.total) - term)
