"""GPT-2's architecture, with its weights under the names that Hugging Face uses."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.networks.task import Tree, cross_entropy

WIDTH, HEADS = 768, 12


def shapes(depth: int) -> Tree:
    """With an embedding of 8,192 rows, and 256 positions."""
    found = {"wte.weight": (8192, WIDTH), "wpe.weight": (256, WIDTH)}
    found |= {"ln_f.weight": (WIDTH,), "ln_f.bias": (WIDTH,)}
    layers = {"ln_1": (1,), "attn.c_attn": (1, 3), "attn.c_proj": (1, 1)}
    layers |= {"ln_2": (1,), "mlp.c_fc": (1, 4), "mlp.c_proj": (4, 1)}
    for k in range(depth):
        for name, multiples in layers.items():
            shape = tuple(WIDTH * n for n in multiples)
            found |= {f"h.{k}.{name}.weight": shape, f"h.{k}.{name}.bias": shape[-1:]}
    return {name: jax.ShapeDtypeStruct(shape, jnp.float32) for name, shape in found.items()}


def random_like(shapes: Tree, seed: int) -> Tree:
    rng = np.random.default_rng(seed)
    return jax.tree.map(
        lambda x: jnp.asarray(0.02 * rng.standard_normal(x.shape, "f")), shapes
    )


def loss(weights: Tree, tokens: jax.Array) -> jax.Array:
    def dense(name: str, x: jax.Array) -> jax.Array:
        return x @ weights[f"{name}.weight"] + weights[f"{name}.bias"]

    def norm(name: str, x: jax.Array) -> jax.Array:
        return jax.nn.standardize(x) * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    x = weights["wte.weight"][tokens[:, :-1]]
    x += weights["wpe.weight"][: x.shape[1]]
    for k in range(sum(name.endswith("ln_1.bias") for name in weights)):
        heads = dense(f"h.{k}.attn.c_attn", norm(f"h.{k}.ln_1", x))
        heads = jnp.split(heads.reshape(*x.shape[:2], 3 * HEADS, -1), 3, axis=2)
        h = jax.nn.dot_product_attention(*heads, is_causal=True)
        x += dense(f"h.{k}.attn.c_proj", h.reshape(x.shape))
        h = jax.nn.gelu(dense(f"h.{k}.mlp.c_fc", norm(f"h.{k}.ln_2", x)))
        x += dense(f"h.{k}.mlp.c_proj", h)
    return cross_entropy(norm("ln_f", x) @ weights["wte.weight"].T, tokens[:, 1:])
