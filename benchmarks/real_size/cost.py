"""Compilation, memory and time on a transformer of width 768, beside AdamW and Muon."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import optax_polyak as polyak
from benchmarks.networks.task import Tree
from benchmarks.real_size import gpt2
from benchmarks.timing import race
from optax_polyak._experiments.curves import table

ROUNDS = 3


def _hidden_matrices(params: Tree) -> Tree:
    def axes(path: Any, leaf: jax.Array) -> Any:
        is_hidden = leaf.ndim == 2 and path[0].key.startswith("h.")
        return optax.contrib.MuonDimensionNumbers() if is_hidden else None

    return jax.tree.map_with_path(axes, params)


RIVALS = {
    "AdamW": optax.adamw(1e-3),
    "Muon": optax.contrib.muon(1e-3, muon_weight_dimension_numbers=_hidden_matrices),
    "auto_adamw": polyak.auto_adamw(1000, weight_decay=0.01),
}


class Step:
    """A compiled step with donated buffers. `gradient(params, given)` feeds the update."""

    def __init__(
        self, optimizer: Any, shapes: Tree, gradient: Callable[..., Tree], given: Tree
    ):
        def step(params: Tree, state: Any, given: Tree) -> tuple[Tree, Any]:
            updates, state = optimizer.update(gradient(params, given), state, params)
            return optax.apply_updates(params, updates), state

        self.state_shapes = jax.eval_shape(optimizer.init, shapes)
        start, jitted = time.process_time(), jax.jit(step, donate_argnums=(0, 1))
        self.compiled = jitted.lower(shapes, self.state_shapes, given).compile()
        self.compile_seconds = time.process_time() - start
        self.optimizer, self.shapes, self.given = optimizer, shapes, given
        self.carry: Any = None

    def __call__(self) -> Any:
        if self.carry is None:
            params = gpt2.random_like(self.shapes, 0)
            self.carry = params, self.optimizer.init(params)
        self.carry = self.compiled(*self.carry, self.given)
        return self.carry


def _updates(shapes: Tree, grads: Tree) -> dict[str, Step]:
    return {k: Step(opt, shapes, lambda _, g: g, grads) for k, opt in RIVALS.items()}


def _update_rows(shapes: Tree) -> dict[str, list[float]]:
    steps, size = _updates(shapes, gpt2.random_like(shapes, 1)), optax.tree.size(shapes)
    deep = _updates(gpt2.shapes(48), gpt2.shapes(48))
    memories = [step.compiled.memory_analysis() for step in steps.values()]
    return {
        "Tracing and compiling, processor s": [x.compile_seconds for x in steps.values()],
        "The same at 48 layers": [x.compile_seconds for x in deep.values()],
        "Temporaries over parameters": [x.temp_size_in_bytes / 4 / size for x in memories],
        "State over parameters": [
            optax.tree.size(x.state_shapes) / size for x in steps.values()
        ],
        "The update, s": [*race(steps, ROUNDS).values()],
    }


def report() -> str:
    shapes = gpt2.shapes(12)
    rows = [[k, *(f"{x:.2f}" for x in row)] for k, row in _update_rows(shapes).items()]
    tokens = np.random.default_rng(0).integers(8192, size=(8, 257), dtype=np.int32)
    names = "AdamW", "auto_adamw"
    times = race(
        {k: Step(RIVALS[k], shapes, jax.grad(gpt2.loss), tokens) for k in names}, ROUNDS
    )
    rows.append(
        [
            "A step of 2,048 tokens, s",
            *(f"{times[k]:.2f}" if k in times else "" for k in RIVALS),
        ]
    )
    return table([f"{optax.tree.size(shapes) / 1e6:.1f}M parameters", *RIVALS], rows)


def many_leaves() -> str:
    """Half of the leaves are matrices of 16 × 16, and half are vectors of 16."""
    rows = []
    for count in (200, 2000):
        params = [np.ones(shape, np.float32) for shape in [(16, 16), (16,)] * (count // 2)]
        params = jax.device_put(params)
        for name in ("AdamW", "auto_adamw"):
            step = Step(RIVALS[name], params, lambda _, g: g, params)
            memory = step.compiled.memory_analysis().temp_size_in_bytes
            figures = step.compile_seconds, memory / 1e3, 1e3 * race({name: step}, 9)[name]
            rows.append([f"{name}, {count:,} leaves", *(f"{x:.1f}" for x in figures)])
    header = ["", "compiling, processor s", "temporaries, kB", "the update, ms"]
    return table(header, rows)
