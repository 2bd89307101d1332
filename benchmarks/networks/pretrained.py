"""Fine-tuning and LoRA of pretrained BERTs, whose weights download from huggingface.co.

Only the embeddings of words that recur are kept. The shallow tasks also take the first
layer alone, which makes a search over Muon's rate affordable on a CPU.
"""

import re
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file

from benchmarks.networks.task import Arrays, Task, Tree, cross_entropy, split

MINILM, E5 = "sentence-transformers/all-MiniLM-L6-v2", "intfloat/e5-small-v2"
RERANKER = "cross-encoder/ms-marco-MiniLM-L6-v2"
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


def _sentences(data: Path, model: str, name: str) -> Arrays:
    words = Path(hf_hub_download(model, "vocab.txt")).read_text("utf-8").splitlines()
    vocabulary = {word: index for index, word in enumerate(words)}
    frame = pd.read_csv(data / "text" / f"{name}_train.csv.gz")
    tokens = np.array([word_pieces(text, vocabulary) for text in frame["text"]])
    tokens[np.bincount(tokens.ravel())[tokens] < 5] = UNKNOWN
    return tokens, frame["label"].to_numpy()


def questions(data: Path, model: str) -> Arrays:
    return _sentences(data, model, "trec")


def reviews(data: Path, model: str) -> Arrays:
    return _sentences(data, model, "sst2")


def _as_words(levels: np.ndarray) -> np.ndarray:
    """An arbitrary word for each level of each column, which is nothing like a sentence."""
    return 2000 + levels + (levels.max() + 1) * np.arange(levels.shape[1])


def letter_rows(data: Path, model: str) -> Arrays:
    frame = pd.read_csv(data / "tables" / "letter.csv.gz")
    labels = pd.factorize(frame.pop("letter"))[0]
    return _as_words(frame.to_numpy()[:, -LENGTH:] // 2), labels


def digit_patches(data: Path, model: str) -> Arrays:
    """A word is which of a patch's four quarters hold ink."""
    with np.load(data / "mnist.npz") as file:
        images, labels = file["x_train"].reshape(-1, 28, 28), file["y_train"]
    ink = images[:, 2:26, 5:23].reshape(-1, 4, 2, 3, 3, 2, 3).mean((3, 6)) > 64
    levels = ink.swapaxes(2, 3).reshape(-1, LENGTH, 4) @ 2 ** np.arange(4)
    return _as_words(levels), labels.astype(int)


def load(model: str, depth: int, tokens: np.ndarray) -> tuple[Tree, np.ndarray]:
    """The weights, and the tokens numbered by the rows that are kept."""
    kept = np.union1d(tokens, [PAD])
    used = "embeddings.", *(f"{LAYER}{k}." for k in range(depth))
    stored = load_file(hf_hub_download(model, "model.safetensors"))
    stored = {name.removeprefix("bert."): array for name, array in stored.items()}
    weights = {
        name: np.float32(array.T if "layer" in name else array)
        for name, array in stored.items()
        if name.startswith(used) and name.endswith(("weight", "bias"))
    }
    for name, rows in (("word", kept), ("position", range(LENGTH)), ("token_type", 0)):
        name = f"embeddings.{name}_embeddings.weight"
        weights[name] = weights[name][rows]
    return jax.device_put(weights), np.searchsorted(kept, tokens)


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


def adapt(
    data: Path,
    model: str,
    examples: Callable[[Path, str], Arrays] = questions,
    depth: int = 1,
    lora: bool = False,
) -> Task:
    tokens, labels = examples(data, model)
    weights, tokens = load(model, depth, tokens)
    sets, classes = jax.device_put(split((tokens, labels), 1000)), labels.max() + 1

    def init(key: jax.Array) -> Tree:
        key, *keys = jax.random.split(key, 1 + len(ADAPTED))
        params = {} if lora else dict(weights)
        for name, own_key in zip(ADAPTED, keys, strict=True) if lora else ():
            down = jax.random.uniform(own_key, (WIDTH, RANK), minval=-1) / WIDTH**0.5
            params |= {f"{name}.down": down, f"{name}.up": jnp.zeros((RANK, WIDTH))}
        head = 0.02 * jax.random.normal(key, (WIDTH, classes))
        return params | {"head.weight": head, "head.bias": jnp.zeros(classes)}

    def loss(params: Tree, batch: Arrays, key: jax.Array) -> jax.Array:
        return cross_entropy(classify(weights | params, batch[0], depth), batch[1])

    steps, first_rate = (200, 0.01) if lora else (100, 1e-3 if depth == 1 else 10**-3.5)
    return Task(init, loss, *sets, 16, steps, first_rate=first_rate)
