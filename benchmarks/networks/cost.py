"""The time of a whole training step, beside AdamW's in the same run."""

from pathlib import Path
from typing import Any

import jax
import optax

import optax_polyak as polyak
from benchmarks.networks import peers, text
from benchmarks.networks.task import Task, Tree
from benchmarks.timing import compile_timed, race
from optax_polyak._experiments.curves import table

# Consecutive steps in a round: a period of the basis, so that one renewal is counted.
ROUND, ROUNDS = 20, 1
RIVALS = {
    "AdamW": peers.clipped(optax.adamw(peers.cosine(1000, 1e-3))),
    "auto_adamw": polyak.auto_adamw(1000),
}


class Run:
    def __init__(self, task: Task, optimizer: Any, rows: int):
        def step(params: Tree, state: Any, batch: Any) -> Any:
            value, grads = jax.value_and_grad(task.loss)(params, batch, None)
            updates, state = optimizer.update(grads, state, params, value=value)
            return optax.apply_updates(params, updates), state

        params = jax.jit(task.init)(jax.random.key(0))
        # Between steps 128 and 256 no renewal comes at a power of 2.
        state = jax.jit(optimizer.init)(params)
        if optax.tree.get_all_with_path(state, "num_steps"):
            state = optax.tree.set(state, num_steps=jax.numpy.int32(128))
        self.carry = jax.tree.map(jax.numpy.copy, (params, state))
        size = rows // text.CONTEXT
        self.batches = [(task.train[0][size * k : size * (k + 1)],) for k in range(ROUND)]
        step = jax.jit(step, donate_argnums=(0, 1))
        self.step = compile_timed(step, *self.carry, self.batches[0])

    def advance(self) -> Any:
        for batch in self.batches:
            self.carry = jax.block_until_ready(self.step.fn(*self.carry, batch))
        return self.carry


def report(data: Path) -> str:
    task, lines = text.gpt(data, width=192, depth=4), []
    for rows in (2048, 256):
        runs = {name: Run(task, optimizer, rows) for name, optimizer in RIVALS.items()}
        times = race({name: run.advance for name, run in runs.items()}, ROUNDS)
        ratios = (f"{time / times['AdamW']:.2f}" for time in times.values())
        lines.append([f"Step of {rows:,} rows, over AdamW's", *ratios])
    lines.append(["Compilation, s", *(f"{run.step.seconds:.0f}" for run in runs.values())])
    sizes = (map(optax.tree.size, run.carry) for run in runs.values())
    lines.append(["State over parameters", *(f"{s / p:.2f}" for p, s in sizes)])
    return table(["1.8M parameters", *RIVALS], lines)
