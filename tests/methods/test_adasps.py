"""AdaSPS beyond its transcription."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_polyak as polyak
from tests.problems import ends


@pytest.mark.parametrize(("warmup_steps", "stalls"), [(None, True), (10, False)])
def test_after_a_warm_up_the_first_row_does_not_decide_the_run(warmup_steps, stalls):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(256, 8))
    y = X @ rng.normal(size=8) + 0.1 * rng.normal(size=256)

    def loss(w, batch):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2)

    batches, opt = (
        rng.integers(256, size=(50, 4000, 1)),
        polyak.adasps(warmup_steps=warmup_steps),
    )
    found, _ = ends(lambda key: opt, loss, np.zeros(8), (X, y), batches)
    assert (jax.vmap(loss, (0, None))(found, (X, y)) > 0.1).any() == stalls
