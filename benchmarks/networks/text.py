"""Language models of characters, and embeddings of words."""

import gzip
import re
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.networks.task import Arrays, Task, cross_entropy, from_module, mlp, split

CONTEXT = 32


def read(data: Path, name: str) -> str:
    return gzip.decompress((data / "text" / f"{name}.txt.gz").read_bytes()).decode()


def characters(data: Path, name: str) -> tuple[int, Arrays, Arrays]:
    """The alphabet's size, and passages that do not overlap."""
    alphabet, codes = np.unique(list(read(data, name)), return_inverse=True)
    passages = codes[: len(codes) // (CONTEXT + 1) * (CONTEXT + 1)].astype(np.int32)
    return len(alphabet), *split((passages.reshape(-1, CONTEXT + 1),), 512)


def attend(q: jax.Array, k: jax.Array, v: jax.Array) -> jax.Array:
    return jax.nn.dot_product_attention(q, k, v, is_causal=True)


class Transformer(nn.Module):
    """GPT-2's norms and weights of size 0.02, or the original's and fan-in weights."""

    alphabet: int
    width: int = 64
    depth: int = 2
    post_norm: bool = False

    @nn.compact
    def __call__(self, key: jax.Array, text: jax.Array) -> jax.Array:
        fan_in, small = nn.initializers.lecun_normal(), nn.initializers.normal(0.02)
        table = nn.initializers.normal(1.0) if self.post_norm else small

        def dense(x: jax.Array, width: int) -> jax.Array:
            return nn.Dense(width, kernel_init=fan_in if self.post_norm else small)(x)

        def attention(x: jax.Array) -> jax.Array:
            heads = dense(x, 3 * self.width).reshape(*x.shape[:2], 12, -1)
            return dense(attend(*jnp.split(heads, 3, 2)).reshape(x.shape), self.width)

        def feed_forward(x: jax.Array) -> jax.Array:
            return dense(nn.gelu(dense(x, 4 * self.width)), self.width)

        x = nn.Embed(self.alphabet, self.width, embedding_init=table)(text[:, :-1])
        x += self.param("positions", table, x.shape[1:])
        for block in [attention, feed_forward] * self.depth:
            norm = nn.LayerNorm()
            x = norm(x + block(x)) if self.post_norm else x + block(norm(x))
        x = x if self.post_norm else nn.LayerNorm()(x)
        return cross_entropy(dense(x, self.alphabet), text[:, 1:])


class _GatedBlock(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, _: None) -> tuple[jax.Array, None]:
        h, width = nn.RMSNorm()(x), x.shape[-1]
        q, k, v = (nn.DenseGeneral((4, width // 4), use_bias=False)(h) for _ in "qkv")
        x += nn.DenseGeneral(width, (-2, -1), use_bias=False)(attend(q, k, v))
        h = nn.RMSNorm()(x)
        gate, value = (nn.Dense(3 * width, use_bias=False)(h) for _ in "gv")
        down = nn.Dense(width, use_bias=False, kernel_init=nn.initializers.zeros)
        return x + down(nn.silu(gate) * value), None


class StackedTransformer(nn.Module):
    """RMS norms, gates, tied embeddings, and layers stacked in leaves of up to 4 axes."""

    alphabet: int

    @nn.compact
    def __call__(self, key: jax.Array, text: jax.Array) -> jax.Array:
        embed = nn.Embed(self.alphabet, 48)
        x = embed(text[:, :-1])
        x += self.param("positions", nn.initializers.normal(0.1), x.shape[1:])
        axes, streams = {"params": 0}, {"params": True}
        x, _ = nn.scan(_GatedBlock, axes, split_rngs=streams, length=3, unroll=3)()(x, None)
        return cross_entropy(embed.attend(nn.RMSNorm()(x)), text[:, 1:])


class Recurrent(nn.Module):
    alphabet: int

    @nn.compact
    def __call__(self, key: jax.Array, text: jax.Array) -> jax.Array:
        x = nn.RNN(nn.GRUCell(96))(nn.Embed(self.alphabet, 32)(text[:, :-1]))
        return cross_entropy(nn.Dense(self.alphabet)(x), text[:, 1:])


class SkipGram(nn.Module):
    """Tells a word's neighbour from five words drawn by their frequency."""

    vocabulary: int

    @nn.compact
    def __call__(self, key: jax.Array, word: jax.Array, others: jax.Array) -> jax.Array:
        centre, context = nn.Embed(self.vocabulary, 32), nn.Embed(self.vocabulary, 32)
        scores = jnp.einsum("nd,nkd->nk", centre(word), context(others))
        return nn.softplus(scores.at[:, 0].multiply(-1)).sum(1).mean()


def gpt(data: Path, width: int = 64, depth: int = 2) -> Task:
    alphabet, *sets = characters(data, "shakespeare")
    return from_module(Transformer(alphabet, width, depth), *sets, 16, 400)


def post_norm(data: Path) -> Task:
    alphabet, *sets = characters(data, "republic")
    return from_module(Transformer(alphabet, post_norm=True), *sets, 16, 400)


def stacked(data: Path) -> Task:
    alphabet, *sets = characters(data, "shakespeare")
    return from_module(StackedTransformer(alphabet), *sets, 8, 600)


def gru(data: Path) -> Task:
    alphabet, *sets = characters(data, "republic")
    return from_module(Recurrent(alphabet), *sets, 16, 400)


def skip_gram(data: Path) -> Task:
    words = np.array(re.findall("[a-z]+", read(data, "republic").lower()))
    _, codes, counts = np.unique(words, return_inverse=True, return_counts=True)
    vocabulary, codes = np.unique(codes[counts[codes] >= 10], return_inverse=True)
    pairs = np.concatenate([np.stack([codes[:-k], codes[k:]], 1) for k in (1, 2)])
    strangers = np.random.default_rng(0).choice(codes, (len(pairs), 5))
    arrays = pairs[:, 0], np.concatenate([pairs[:, 1:], strangers], 1)
    return from_module(SkipGram(len(vocabulary)), *split(arrays, 20_000), 512, 1000)


class NextCharacter(nn.Module):
    alphabet: int

    @nn.compact
    def __call__(self, key: jax.Array, window: jax.Array) -> jax.Array:
        x = nn.Embed(self.alphabet, 12)(window[:, :-1]).reshape(len(window), -1)
        return cross_entropy(mlp(x, [64, 64, self.alphabet], nn.gelu), window[:, -1])


def next_character(data: Path) -> Task:
    alphabet, *sets = characters(data, "shakespeare")
    slide = np.lib.stride_tricks.sliding_window_view
    train, test = ((slide(passages, 7, 1).reshape(-1, 7),) for (passages,) in sets)
    return from_module(NextCharacter(alphabet), train, test, 32, 20_000)
