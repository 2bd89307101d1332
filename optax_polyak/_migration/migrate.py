"""`migrate`, which fits a stored state to today's optimizer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.keys import key_data
from optax_polyak._migration import format_2, format_4, format_5, untuned_svrg
from optax_polyak._migration.paths import Path, by_path, mismatch

# Each may be cast to its own kind or a later one.
_KINDS = (jnp.bool_, jnp.integer, jnp.floating, jnp.complexfloating)


def _can_cast(source: Any, target: Any) -> bool:
    ranks = [
        next((k for k, kind in enumerate(_KINDS) if jnp.issubdtype(dtype, kind)), np.nan)
        for dtype in (source, target)
    ]
    return source == target or ranks[0] <= ranks[1]


def _fitted(path: Path, like: Any, stored: Any) -> Any:
    if isinstance(like, str) and isinstance(
        stored, str
    ):  # the status of a `minimize` result
        return stored
    stored = stored if isinstance(stored, jax.Array) else np.asarray(stored)
    shape, dtype = (
        np.shape(like),
        like.dtype if hasattr(like, "dtype") else jnp.result_type(like),
    )
    if jnp.issubdtype(stored.dtype, jax.dtypes.prng_key) and dtype == np.uint32:
        stored = key_data(stored)  # `optax.inject_hyperparams` held `key` as it was given
    if stored.shape != shape:
        raise mismatch(path, f"the stored shape is {stored.shape}, not {shape}")
    if not _can_cast(stored.dtype, dtype):
        raise mismatch(path, f"the stored dtype is {stored.dtype}, not {dtype}")
    stored = stored if stored.dtype == dtype else stored.astype(dtype)
    if isinstance(like, np.ndarray):
        return np.asarray(stored)
    # An array that `like` does not commit to a device must be free to follow the others.
    is_placed = getattr(like, "committed", True)
    sharding = getattr(like, "sharding", None) if is_placed else None
    if sharding is None and getattr(stored, "committed", False):
        stored = jax.device_get(stored)
    return jax.device_put(stored, sharding)


def migrate(like: optax.OptState, stored: Any) -> optax.OptState:
    """Converts a state that any release stored into one that `update` takes today.

    A state of today's format passes through. Call this outside `jit`.

    Args:
        like: A state of the same optimizer and parameters, such as `opt.init(params)`, or
            its shapes from `jax.eval_shape`. Ours may be anywhere inside chains, wrappers
            and other trees, such as Flax's `TrainState`.
        stored: An unpickled state, or the plain containers that Flax's `msgpack_restore`
            and Orbax's `restore` return without a target.

    Returns:
        The stored state with the structure, dtypes and shardings of `like`.

    Raises:
        ValueError: If the two do not fit. The message names the first mismatch.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> opt, params = polyak.auto_adamw(100), jnp.ones(3)
        >>> _, state = opt.update(params, opt.init(params), params)
        >>> stored = jax.device_get(state._asdict())
        >>> polyak.migrate(opt.init(params), stored).num_steps
        Array(1, dtype=int32)
    """
    wanted = by_path(like)
    found, leaves = by_path(stored), []
    for module in (format_2, untuned_svrg, format_4, format_5):
        found = module.upgrade(wanted, found)
    for path, leaf in wanted.items():
        if path not in found:
            raise mismatch(path, "the stored state has no such array")
        leaves.append(_fitted(path, leaf, found.pop(path)))
    if found:
        raise mismatch(next(iter(found)), "`like` has no such array")
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
