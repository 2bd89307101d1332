"""Runs of `auto_adamw` on a small network, stored in the middle and finished later."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_polyak as polyak

STEPS, STORED_AT = 600, 210
_RNG = np.random.default_rng(0)
_X = _RNG.normal(size=(STEPS + 64, 32, 6))
_IDS = _RNG.integers(40, size=_X.shape[:2])
_Y = np.sin(_X @ _RNG.normal(size=(6, 3)) / 2).sum(-1) + 0.3 * np.cos(_IDS)
_Y += 0.2 * _RNG.normal(size=_Y.shape)
_DATA = np.float32(_X), np.int32(_IDS), np.float32(_Y)
TRAIN, TEST = (tuple(a[part] for a in _DATA) for part in (slice(STEPS), slice(STEPS, None)))
# A leaf of each kind: matrices, a kernel of three axes, a long table, a vector, a scalar.
START = {
    "first": np.float32(_RNG.normal(size=(6, 16)) / 6**0.5),
    "second": np.float32(_RNG.normal(size=(16, 3, 4)) / 4),
    "table": np.float32(_RNG.normal(size=(40, 2)) / 10),
    "bias": np.zeros(16, np.float32),
    "last": np.float32(_RNG.normal(size=12) / 4),
    "offset": np.zeros((), np.float32),
}
_LABELS = {name: "adam" if name == "bias" else "ours" for name in START}
OPTIMIZERS = {
    "network": lambda: polyak.auto_adamw(STEPS),
    "network-chain": lambda: optax.chain(
        optax.clip_by_global_norm(1.0),
        polyak.auto_adamw(STEPS, weight_decay=0.01, f_min=0.0),
        optax.scale_by_schedule(lambda count: 1.0),
    ),
    "network-multisteps": lambda: optax.MultiSteps(polyak.auto_adamw(STEPS // 4), 4),
    "network-partition": lambda: optax.partition(
        {"ours": polyak.auto_adamw(STEPS), "adam": optax.adam(1e-3)}, _LABELS
    ),
    "network-injected": lambda: optax.inject_hyperparams(polyak.auto_adamw)(STEPS),
    "network-bfloat16": lambda: polyak.auto_adamw(STEPS),
}


def loss(params, batch):
    params, (x, ids, y) = optax.tree.cast(params, jnp.float32), batch
    hidden = jax.nn.gelu(x @ params["first"] + params["bias"])
    hidden = jax.nn.gelu(hidden @ params["second"].reshape(16, 12))
    output = hidden @ params["last"] + params["table"][ids].sum(-1) + params["offset"]
    return jnp.mean((output - y) ** 2)


def start(name):
    dtype = jnp.bfloat16 if name.endswith("bfloat16") else jnp.float32
    params = optax.tree.cast(jax.device_put(START), dtype)
    return params, OPTIMIZERS[name]().init(params)


@functools.cache
def trainer(name):
    """(params, state), first, last -> the same after those steps."""
    opt = OPTIMIZERS[name]()

    def step(index, run):
        batch = tuple(jnp.asarray(a)[index] for a in TRAIN)
        value, grads = jax.value_and_grad(loss)(run[0], batch)
        updates, state = opt.update(grads, run[1], run[0], value=value)
        return optax.apply_updates(run[0], updates), state

    return jax.jit(lambda run, first, last: jax.lax.fori_loop(first, last, step, run))


def begun(name):
    return trainer(name)(start(name), 0, STORED_AT)


def final_loss(name, saved):
    return float(loss(trainer(name)(saved, STORED_AT, STEPS)[0], TEST))
