"""Fine-tuning and LoRA of a pretrained BERT, to sort questions.

Taking only its first layer, and the embeddings of words that recur, keeps a search over
Muon's rate affordable on a CPU. The weights download from huggingface.co.
"""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file

from benchmarks.networks.task import Arrays, Task, Tree, cross_entropy, split

MINILM, E5 = "sentence-transformers/all-MiniLM-L6-v2", "intfloat/e5-small-v2"
LENGTH, HEADS, WIDTH, RANK = 12, 12, 384, 8
PAD, UNKNOWN, START, END = 0, 100, 101, 102
LAYER = "encoder.layer."
ADAPTED = [f"{LAYER}0.attention.{k}" for k in ("self.query", "self.value", "output.dense")]


def word_pieces(text: str, vocabulary: dict[str, int]) -> list[int]:
    """Each word as its longest known pieces, from the left."""
    pieces = []
    for word in re.findall(r"\w+|\S", text.lower()):
        while word != "##":
            heads = (word[:n] for n in range(len(word), 2 * word.startswith("##"), -1))
            head = next((head for head in heads if head in vocabulary), word)
            pieces.append(vocabulary.get(head, UNKNOWN))
            word = "##" + word[len(head) :]
    return [START, *pieces[: LENGTH - 2], END, *[PAD] * LENGTH][:LENGTH]


def load(data: Path, model: str, depth: int) -> tuple[Tree, Arrays, Arrays]:
    words = Path(hf_hub_download(model, "vocab.txt")).read_text("utf-8").splitlines()
    vocabulary = {word: index for index, word in enumerate(words)}
    frame = pd.read_csv(data / "text" / "trec_train.csv.gz")
    tokens = np.array([word_pieces(text, vocabulary) for text in frame["text"]])
    tokens[np.bincount(tokens.ravel())[tokens] < 5] = UNKNOWN
    kept, codes = np.unique(tokens, return_inverse=True)
    used = "embeddings.", *(f"{LAYER}{k}." for k in range(depth))
    weights = {
        name: np.float32(array.T if "layer" in name else array)
        for name, array in load_file(hf_hub_download(model, "model.safetensors")).items()
        if name.startswith(used) and name.endswith(("weight", "bias"))
    }
    for name, rows in (("word", kept), ("position", range(LENGTH)), ("token_type", 0)):
        name = f"embeddings.{name}_embeddings.weight"
        weights[name] = weights[name][rows]
    arrays = codes.reshape(tokens.shape), frame["label"].to_numpy()
    return jax.device_put((weights, *split(arrays, 1000)))


def classify(weights: Tree, tokens: jax.Array, depth: int) -> jax.Array:
    def dense(name: str, x: jax.Array) -> jax.Array:
        y = x @ weights[f"{name}.weight"] + weights[f"{name}.bias"]
        if f"{name}.down" in weights:
            y += x @ weights[f"{name}.down"] @ weights[f"{name}.up"]
        return y

    def norm(name: str, x: jax.Array) -> jax.Array:
        x = jax.nn.standardize(x, epsilon=1e-12) * weights[f"{name}.LayerNorm.weight"]
        return x + weights[f"{name}.LayerNorm.bias"]

    word, position, kind = (
        weights[f"embeddings.{name}_embeddings.weight"]
        for name in ("word", "position", "token_type")
    )
    x, seen = norm("embeddings", word[tokens] + position + kind), tokens != PAD
    for layer in (f"{LAYER}{k}." for k in range(depth)):
        q, k, v = (
            dense(f"{layer}attention.self.{name}", x).reshape(*tokens.shape, HEADS, -1)
            for name in ("query", "key", "value")
        )
        h = jax.nn.dot_product_attention(q, k, v, mask=seen[:, None, None])
        h = dense(f"{layer}attention.output.dense", h.reshape(x.shape))
        x = norm(f"{layer}attention.output", x + h)
        h = jax.nn.gelu(dense(f"{layer}intermediate.dense", x))
        x = norm(f"{layer}output", x + dense(f"{layer}output.dense", h))
    return dense("head", x.mean(1, where=seen[..., None]))


def _task(data: Path, model: str, lora: bool, depth: int = 1) -> Task:
    weights, train, test = load(data, model, depth)

    def init(key: jax.Array) -> Tree:
        key, *keys = jax.random.split(key, 1 + len(ADAPTED))
        params = {} if lora else dict(weights)
        for name, own_key in zip(ADAPTED, keys, strict=True) if lora else ():
            down = jax.random.uniform(own_key, (WIDTH, RANK), minval=-1) / WIDTH**0.5
            params |= {f"{name}.down": down, f"{name}.up": jnp.zeros((RANK, WIDTH))}
        head = 0.02 * jax.random.normal(key, (WIDTH, 6))
        return params | {"head.weight": head, "head.bias": jnp.zeros(6)}

    def loss(params: Tree, batch: Arrays, key: jax.Array) -> jax.Array:
        return cross_entropy(classify(weights | params, batch[0], depth), batch[1])

    return Task(init, loss, train, test, 16, 200 if lora else 100, pretrained=not lora)


def fine_tuning(data: Path, model: str, depth: int = 1) -> Task:
    return _task(data, model, lora=False, depth=depth)


def lora(data: Path, model: str) -> Task:
    return _task(data, model, lora=True)
