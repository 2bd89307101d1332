"""The time to trace and compile a training step, over Adam's, and its conditionals."""

import functools
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_polyak as polyak
from benchmarks.timing import compile_timed
from optax_polyak._experiments.curves import table

LEAVES, WIDTH, ROUNDS = (10, 40), 16, 3
OPTIMIZERS = {
    "optax.adam": optax.adam(1e-3),
    "adasps": polyak.adasps(),
    "adasps, direction": polyak.adasps(direction=optax.scale_by_rms()),
    "adasls": polyak.adasls(),
    "svrg": polyak.svrg(0.1, 0.1),
    "adasvrps": polyak.adasvrps(0.1),
    "adasvrls": polyak.adasvrls(0.1),
}


def _loss(params: Any, x: jax.Array) -> jax.Array:
    for weights, bias in params:
        x = jnp.tanh(x @ weights + bias)
    return jnp.mean((x - 1) ** 2)


def _step(opt: Any, params: Any, state: Any, batch: Any, data: Any) -> Any:
    value, grads = jax.value_and_grad(_loss)(params, batch)
    updates, state = optax.with_extra_args_support(opt).update(
        grads,
        state,
        params,
        value=value,
        value_fn=lambda p: _loss(p, batch),
        full_grad_fn=lambda p: jax.grad(_loss)(p, data),
    )
    return optax.apply_updates(params, updates), state


def _compiled(opt: Any, num_leaves: int) -> Any:
    layer = jnp.eye(WIDTH), jnp.zeros(WIDTH)
    params, batch, data = (
        [layer] * (num_leaves // 2),
        *map(jnp.ones, [(32, WIDTH), (256, WIDTH)]),
    )
    state = opt.init(params)
    jax.clear_caches()
    return compile_timed(jax.jit(functools.partial(_step, opt)), params, state, batch, data)


def compilation() -> str:
    rows = {name: [name] for name in OPTIMIZERS}
    for count in LEAVES:
        rounds = [
            {name: _compiled(opt, count) for name, opt in OPTIMIZERS.items()}
            for _ in range(ROUNDS)
        ]
        times = {k: np.median([found[k].seconds for found in rounds]) for k in OPTIMIZERS}
        for name, row in rows.items():
            row.append(f"{times[name] / times['optax.adam']:.1f}")
        rows["optax.adam"][-1] += f" ({times['optax.adam']:.2f} s)"
    for name, row in rows.items():
        row.append(str(len(re.findall(r" conditional\(", rounds[0][name].fn.as_text()))))
    header = ["Over Adam's", *(f"{count} leaves" for count in LEAVES), "conditionals"]
    return table(header, rows.values())


if __name__ == "__main__":
    print(compilation())
