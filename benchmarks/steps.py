"""The cost of one training step, beside Optax's and JAXopt's."""

import functools
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_polyak as polyak
from benchmarks.timing import Compiled, compile_timed, race
from optax_polyak._experiments.curves import table
from optax_polyak._experiments.data.libsvm import read_binary
from optax_polyak._experiments.problems import logistic_loss

BATCH_SIZE, GAMMA_MAX = 128, 1e3
SEARCH_SETS = {"w8a": 128, "ijcnn1": 64, "duke": 1, "mushrooms": 64}


def _mlp_loss(params: Any, batch: Any) -> jax.Array:
    x, y = batch
    for weights, bias in params[:-1]:
        x = jax.nn.relu(x @ weights + bias)
    logits = x @ params[-1][0] + params[-1][1]
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


def _mlp(size: float) -> tuple[Any, list[Any]]:
    """A network of about `size` parameters, and batches of noise."""
    rng, width = np.random.default_rng(0), round(math.sqrt(size / 2))
    params = [
        (rng.normal(0, width**-0.5, (width, out)).astype("f"), np.zeros(out, "f"))
        for out in (width, width, 10)
    ]
    batches = [
        (
            rng.normal(size=(BATCH_SIZE, width)).astype("f"),
            rng.integers(10, size=BATCH_SIZE),
        )
        for _ in range(32)
    ]
    return params, jax.device_put(batches)


def _step(opt: Any, loss: Any, params: Any, state: Any, batch: Any, data: Any) -> Any:
    value, grads = jax.value_and_grad(loss)(params, batch)
    extra = {"value": value, "value_fn": lambda p: loss(p, batch)}
    if data is not None:
        extra["full_grad_fn"] = lambda p: jax.grad(loss)(p, data)
    updates, state = opt.update(grads, state, params, **extra)
    return optax.apply_updates(params, updates), state


def _given_grad(opt: Any) -> Any:
    return opt._replace(
        update=lambda g, *rest, **extra: opt.update(g, *rest, grad=g, **extra)
    )


def _given_only_value(opt: Any) -> Any:
    return opt._replace(update=lambda *given, value, **_: opt.update(*given, value=value))


class _Trainer:
    """Donated steps from the host, as in a user's loop."""

    def __init__(self, opt: Any, start: Any, batches: list[Any], repeats: int):
        params = jax.tree.map(jnp.array, start)
        self.run = params, opt.init(params)
        self.batches, self.repeats, self.count = batches, repeats, 0
        self.data = batches[0] if polyak.refresh_due(self.run[1]) else None
        self.step = jax.jit(functools.partial(_step, opt, _mlp_loss), donate_argnums=(0, 1))
        self.compiled = compile_timed(self.step, *self.run, batches[0], self.data)

    def __call__(self) -> Any:
        for self.count in range(self.count + 1, self.count + 1 + self.repeats):  # noqa: B020
            batch = self.batches[self.count % len(self.batches)]
            self.run = self.step(*self.run, batch, self.data)
        return self.run


def networks() -> str:
    optimizers = {
        "optax.sgd": optax.sgd(1e-2),
        "optax.adam": optax.adam(1e-4),
        "optax.polyak_sgd": optax.polyak_sgd(1e-2),
        "adasps": _given_only_value(polyak.adasps(max_learning_rate=1e-2)),
        "adasps, value_fn=": polyak.adasps(max_learning_rate=1e-2),
        "adasps_adam": polyak.adasps_adam(100, max_learning_rate=1e-4),
        "svrg": polyak.svrg(1e-3, 0.0),
        "svrg, grad=": _given_grad(polyak.svrg(1e-3, 0.0)),
        "adasvrps": polyak.adasvrps(0.0, max_learning_rate=1e-3),
        "auto_svrg": polyak.auto_svrg(0.0),
    }
    sizes = (1e4, 1e5, 1e6, 1e7)
    rows = {name: [name] for name in optimizers}
    pairs = [("adasps", "optax.adam"), ("adasvrps", "svrg"), ("svrg", "svrg, grad=")]
    versus, absolute = [[f"{a} over {b}"] for a, b in pairs], ["optax.sgd, ms"]
    for size in sizes:
        start, batches = _mlp(size)
        repeats = max(int(2e6 / (size + 3e4)), 1)
        trainers = {
            k: _Trainer(opt, start, batches, repeats) for k, opt in optimizers.items()
        }
        times = race(trainers, 25)
        for name, row in rows.items():
            row.append(f"{times[name] / times['optax.sgd']:.2f}")
        for row, (a, b) in zip(versus, pairs, strict=True):
            row.append(f"**{times[a] / times[b]:.2f}**")
        absolute.append(f"{1e3 * times['optax.sgd'] / repeats:.3g}")
    for name, trainer in trainers.items():
        compiled = trainer.compiled
        copies = compiled.copies(start[0][0].shape) / 2
        rows[name] += [
            f"{compiled.seconds:.2f}",
            f"{compiled.megabytes:.0f}",
            f"{copies:g}",
        ]
    header = ["Step time over SGD's", *(f"1e{math.log10(s):.0f}" for s in sizes)]
    extras = ["compile, s", "peak, MB", "copies"]
    footer = [row + [""] * len(extras) for row in (*versus, absolute)]
    return table(header + extras, [*rows.values(), *footer])


def _scanned(step: Callable[..., Any], start: Any, data: Any, rows: Any) -> Compiled:
    def run(data: Any, rows: jax.Array) -> Any:
        def body(carry: Any, rows: jax.Array) -> Any:
            carry = step(*carry, jax.tree.map(lambda x: x[rows], data))
            return carry, optax.tree.get(carry[1], "num_linesearch_steps", 0)

        return jax.lax.scan(body, start, rows)

    return compile_timed(jax.jit(run), data, rows)


def _on_our_path(search: Any) -> optax.GradientTransformationExtraArgs:
    """Optax's search under AdaSLS's decay, so that it meets the same points and γ."""

    def init(params: Any) -> Any:
        return search.init(params), jnp.zeros(()), jnp.zeros(()), jnp.array(jnp.inf, "f")

    def update(grads: Any, state: Any, params: Any = None, **extra: Any) -> Any:
        found, first, total, step = state
        _, found = search.update(-grads, found, params, grad=grads, **extra)
        total += found.learning_rate * (grads @ grads)
        first = jnp.where(first > 0, first, total)
        step = jnp.minimum(step, found.learning_rate / 2 * jnp.sqrt(first / total))
        return -step * grads, (found, first, total, step)

    return optax.GradientTransformationExtraArgs(init, update)


def _search_steps(loss: Any, start: jax.Array, batch: Any) -> dict[str, Any]:
    backtrack = functools.partial(
        optax.scale_by_backtracking_linesearch, 100, 0.5, 0.8, max_learning_rate=GAMMA_MAX
    )
    optimizers = {
        "adasls": polyak.adasls(safeguard=False, max_learning_rate=GAMMA_MAX),
        "Optax, same γ": _on_our_path(backtrack(increase_factor=math.inf)),
        "Optax, warm start": _on_our_path(backtrack()),
        "adasls, default": polyak.adasls(),
    }
    steps = {
        name: (functools.partial(_step, opt, loss, data=None), (start, opt.init(start)))
        for name, opt in optimizers.items()
    }
    with warnings.catch_warnings(action="ignore"):  # JAXopt is no longer maintained
        import jaxopt
    solver = jaxopt.ArmijoSGD(loss, aggressiveness=0.5, max_stepsize=GAMMA_MAX, maxls=100)
    state = solver.init_state(start, batch)
    steps["JAXopt"] = lambda *args: tuple(solver.update(*args)), (start, state)
    return steps


def searches(folder: Path) -> str:
    lines = []
    for name, batch_size in SEARCH_SETS.items():
        features, labels = read_binary(folder / f"{name}.bz2")
        data = jax.device_put((features.toarray(), labels))
        rows = jnp.asarray(
            np.random.default_rng(0).integers(len(labels), size=(1000, batch_size))
        )
        batch = tuple(x[:batch_size] for x in data)
        steps = _search_steps(
            logistic_loss(len(labels)), jnp.zeros(features.shape[1]), batch
        )
        compiled = {k: _scanned(*step, data, rows) for k, step in steps.items()}
        runs = {k: functools.partial(c.fn, data, rows) for k, c in compiled.items()}
        times = race(runs, 9)
        counted = "adasls, default", "adasls", "Optax, same γ"
        losses = " / ".join(f"{runs[k]()[1].mean():.2f}" for k in counted)
        ratios = [f"{times[k] / times['adasls']:.2f}" for k in list(runs)[1:]]
        compile_times = " / ".join(f"{c.seconds:.1f}" for c in list(compiled.values())[:2])
        lines.append(
            [
                name,
                losses,
                f"{1e3 * times['adasls']:.0f}",
                *ratios,
                compile_times,
            ]
        )
    losses = "losses a search, default / paper / Optax"
    header = ["Set", losses, "adasls step, µs", *list(runs)[1:]]
    return table([*header, "compile, s"], lines)
