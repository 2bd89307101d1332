"""The contract for leaves that are not trained: functions, flags, integers and keys."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests.catalogue import PATHS, build, each
from tests.problems import Quadratic, update

PROBLEM = Quadratic()


class Model(eqx.Module):
    weights: jax.Array
    order: jax.Array
    key: jax.Array
    activation: object
    rate: float
    is_on: bool


def model_loss(model, batch):
    noise = 0 * jax.random.normal(model.key) * model.rate
    return PROBLEM.jax_loss(model.activation(model.weights)[model.order] + noise, batch)


@each([*PATHS, "adagrad_norm"])
def test_equinoxs_usual_call_takes_the_step_of_the_weights_alone(name):
    opt, data = build(name), PROBLEM.data
    model = Model(jnp.ones(5), jnp.arange(5), jax.random.key(0), jnp.positive, 0.1, True)

    @eqx.filter_jit
    def steps(model):
        value, grads = eqx.filter_value_and_grad(model_loss)(model, data)
        keywords = {"value": value, "value_fn": model_loss, "batch": data}
        keywords["full_grad_fn"] = lambda model: eqx.filter_grad(model_loss)(model, data)
        state = opt.init(eqx.filter(model, eqx.is_inexact_array))
        moved = eqx.apply_updates(model, opt.update(grads, state, model, **keywords)[0])
        for given in (model, eqx.filter(model, eqx.is_array)):
            state = opt.init(given)
            after = jax.eval_shape(
                lambda s=state: opt.update(grads, s, model, **keywords)[1]
            )
            chex.assert_trees_all_equal_shapes_and_dtypes(state, after)
        x = model.weights
        return moved, x + update(opt, PROBLEM.jax_loss, x, opt.init(x), data, data)[0]

    moved, expected = steps(model)
    np.testing.assert_allclose(moved.weights, expected, rtol=1e-5)
    assert (moved.order.tolist(), moved.rate) == ([0, 1, 2, 3, 4], 0.1)


@each(["adasps+momentum", "adasvrls", "auto_adamw", "proximal", "accumulate"])
def test_integers_and_keys_in_a_dict_stay_as_they_are(name):
    opt = optax.chain(build(name), polyak.project(lambda p: p), polyak.average_iterates())
    params = {"w": jnp.ones(5), "order": jnp.arange(5), "key": jax.random.PRNGKey(1)}

    def loss(p):
        noise = 1e-3 * jax.random.normal(p["key"])
        return PROBLEM.jax_loss(p["w"][p["order"]] + noise, PROBLEM.data)

    @jax.jit
    def step(p):
        grad = jax.grad(loss, allow_int=True)
        keywords = {"value": loss(p), "value_fn": loss, "full_grad_fn": grad}
        return optax.apply_updates(p, opt.update(grad(p), opt.init(p), p, **keywords)[0])

    moved = step(params)
    assert loss(moved) < loss(params)
    chex.assert_trees_all_equal(moved | {"w": 0}, params | {"w": 0})


@pytest.mark.parametrize("name", ["adasps+momentum", "auto_adamw"])
def test_an_integer_array_keeps_its_place_in_the_state(name):
    states = (
        build(name).init({"w": jnp.ones(2), "n": jnp.ones(3, t)}) for t in (int, float)
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(*states)
