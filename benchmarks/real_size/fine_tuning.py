"""Fine-tuning all of DistilGPT-2 on Shakespeare. It downloads from huggingface.co."""

import functools
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

from benchmarks.networks import ours, peers, text
from benchmarks.networks.task import Tree, split
from benchmarks.networks.training import Factory, Setting
from benchmarks.real_size import gpt2
from benchmarks.timing import compile_timed, seconds
from optax_polyak._experiments.curves import table
from optax_polyak._experiments.results import Results

MODEL, STEPS, BATCH, LENGTH = "distilbert/distilgpt2", 30, 2, 64
RATES, SEEDS = (3e-5, 1e-4, 3e-4), 3  # each seed has its own passages


def _weights() -> Tree:
    stored = load_file(hf_hub_download(MODEL, "model.safetensors"))
    # `attn.bias` is the causal mask.
    return {
        k.removeprefix("transformer."): x
        for k, x in stored.items()
        if ".attn.bias" not in k
    }


def _passages(data: Path) -> tuple[np.ndarray, np.ndarray]:
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokens = np.int32(tokenizer.encode(text.read(data, "shakespeare")).ids)
    passages = tokens[: len(tokens) // (LENGTH + 1) * (LENGTH + 1)].reshape(-1, LENGTH + 1)
    (train,), (test,) = split((passages,), 24)
    return train[: SEEDS * STEPS * BATCH].reshape(SEEDS, STEPS, BATCH, -1), test


def _run(factory: Factory, setting: Setting, train: Any, test: Any) -> dict[str, float]:
    optimizer, params = factory(STEPS, setting, None), jax.device_put(_weights())

    def step(params: Tree, state: Any, tokens: jax.Array) -> tuple[Tree, Any]:
        updates, state = optimizer.update(
            jax.grad(gpt2.loss)(params, tokens), state, params
        )
        return optax.apply_updates(params, updates), state

    carry = [params, optimizer.init(params)]
    start = time.process_time()
    compiled = compile_timed(jax.jit(step, donate_argnums=(0, 1)), *carry, train[0])
    compile_seconds = time.process_time() - start

    def advance(tokens: np.ndarray) -> Any:
        carry[:] = compiled.fn(*carry, tokens)
        return carry

    times = [seconds(functools.partial(advance, tokens)) for tokens in train]
    return {
        "compilation, processor s": compile_seconds,
        "peak memory, GB": compiled.megabytes / 1e3,
        "a step, s": float(np.median(times)),
        "held-out loss": float(jax.jit(gpt2.loss)(carry[0], test)),
    }


def report(data: Path, out: Path) -> str:
    train, test = _passages(data)
    results = Results(out, "distilgpt2", {"steps": STEPS, "tokens": BATCH * LENGTH})
    runs = {
        f"AdamW at {rate:g}": ("AdamW", peers.adamw, Setting(rate, 0.01)) for rate in RATES
    }
    runs["auto_adamw"] = ours.label(ours.default), ours.default, Setting(1.0)

    def mean(
        name: str, method: str, factory: Factory, setting: Setting
    ) -> dict[str, float]:
        seeds = (functools.partial(_run, factory, setting, own, test) for own in train)
        saved = [results.curve(method, name, *run) for run in enumerate(seeds)]
        return {key: np.mean([run[key] for run in saved]) for key in saved[0]}

    found = {name: mean(name, *run) for name, run in runs.items()}
    rows = [[name, *(f"{x:.3f}" for x in row.values())] for name, row in found.items()]
    before = jax.jit(gpt2.loss)(_weights(), test)
    return f"{table(['DistilGPT-2', *found['auto_adamw']], rows)}\nBefore: {before:.3f}.\n"
