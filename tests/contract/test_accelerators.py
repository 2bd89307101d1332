"""With matrix products as coarse as a TPU's or a GPU's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests.coarse import product
from tests.problems import draw, run

RNG = np.random.default_rng(0)
X = RNG.normal(size=(512, 20))
Y = X @ RNG.normal(size=20) * 10 + RNG.normal(size=512)
SOLUTION = np.linalg.lstsq(X, Y)[0]
coarse = pytest.mark.parametrize("kind", ["bfloat16", "TF32"])


class Squares:
    data, start = (X, Y), np.zeros(20)

    def __init__(self, kind):
        self.times = product(kind)

    def jax_loss(self, w, batch):
        return jnp.mean((self.times(batch[0], w) - batch[1]) ** 2) / 2


def assert_at_the_floor(w, kind):
    """No further off than a few roundings of the solution."""
    spacing = 2.0 ** {"bfloat16": -8, "TF32": -11}[kind]
    assert np.linalg.norm(w - SOLUTION) < 2 * spacing * np.linalg.norm(SOLUTION)


@functools.cache
def last_step_size(name, kind):
    opt, batches = polyak.adasvrls(1 / 32, mu=1.0, restart_every=128), draw(512, 2000, 16)
    if name == "adasls":
        opt, batches = polyak.adasls(), np.tile(np.arange(512), (300, 1))
    rates = optax.tree.get(run(opt, Squares(kind), batches).states, "learning_rate")
    return np.median(rates[-len(rates) // 4 :])


@coarse
@pytest.mark.parametrize("name", ["adasls", "adasvrls"])
def test_a_search_keeps_its_step_size(name, kind):
    assert last_step_size(name, kind) > last_step_size(name, "float32") / 3


@coarse
def test_the_default_search_reaches_the_floor(kind):
    trace = run(polyak.adasls(), Squares(kind), np.tile(np.arange(512), (300, 1)))
    assert_at_the_floor(trace.iterates[-1], kind)


@coarse
@pytest.mark.parametrize("name", ["adasvrps", "adasvrls", "auto_svrg"])
def test_variance_reduction_reaches_the_floor(name, kind):
    trace = run(getattr(polyak, name)(1 / 32), Squares(kind), draw(512, 1000, 16))
    assert_at_the_floor(trace.iterates[-1], kind)


@coarse
def test_minimize_stops_at_the_floor_and_says_so(kind):
    result = polyak.minimize(Squares(kind).jax_loss, np.zeros(20), (X, Y), progress=False)
    assert_at_the_floor(result.params, kind)
    assert (result.status, result.history.epoch[-1] < 30) == ("precision", True)
    assert "default_matmul_precision" in result.message


def test_auto_adamw_trains_a_network_as_well():
    def final_loss(kind):
        def loss(params, batch):
            hidden = jnp.tanh(product(kind)(batch[0], params[0]))
            return jnp.mean(
                (product(kind)(hidden, params[1]) - jnp.sin(batch[0][:, 0])) ** 2
            )

        start = jax.random.normal(jax.random.key(0), (20, 16)) / 5, jnp.full(16, 0.1)
        trace = run(polyak.auto_adamw(400), Squares(kind), draw(512, 400, 32), start, loss)
        return loss(jax.tree.map(lambda x: x[-1], trace.iterates), (jnp.asarray(X), Y))

    assert final_loss("bfloat16") < max(2 * final_loss("float32"), 1e-4) < 1e-2
