"""The contract for mistakes: one line, naming the argument and the remedy."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from flax import nnx

import optax_polyak as polyak
from tests.catalogue import (
    POLYAK,
    SEARCHING,
    SETTINGS,
    VARIANCE_REDUCED,
    build,
    each,
    factory,
)

X = jnp.ones(2)
ARGUMENTS = {"params": X, "value": 2.0, "value_fn": jnp.sum, "full_grad_fn": jnp.sin}
INVALID = {
    "b0": [-1.0],
    "b2": [1.0],
    "c": [0.0, np.inf],
    "c_scale": [0, 3e-3, -1.0, np.nan, "1", None, np.ones(2), lambda count: 1.0],
    "decrease_factor": [0.0, 1.0],
    "direction": [optax.scale_by_adam],
    "every_k": [0, 2.5],
    "f_min": [np.nan, -np.inf],
    "growth": [0.5],
    "inner": [optax.sgd],
    "key": [0, jax.random.split(jax.random.key(0))],
    "learning_rate": [0.0, -1.0],
    "max_learning_rate": [0.0, jnp.array(-1.0)],
    "momentum": [1.0, -0.1],
    "mu": [-1.0],
    "penalty": [0.1],
    "pretrained": ["yes", 1],
    "refresh_prob": [-0.1, 1.5, None],
    "restart_every": [0, 2.5],
    "slope_rtol": [0.0, 1.0],
    "step_scale": [0, -1.0, np.nan, None, "1", lambda count: -1.0],
    "total_steps": [0, 1e-3, 2.5, optax.constant_schedule(1e-3)],
    "warmup_steps": [-1, 2.5],
    "weight_decay": [-1.0],
}


def fails(naming, fn, *args, **kwargs):
    with pytest.raises((ValueError, TypeError), match=naming) as caught:
        fn(*args, **kwargs)
    assert "\n" not in str(caught.value)


def update(opt, **changes):
    return opt.update(X, opt.init(X), **ARGUMENTS | changes)


@each()
def test_invalid_settings(name):
    for setting, parameter in inspect.signature(factory(name)).parameters.items():
        if setting not in ("mask", "axis_name") and not isinstance(parameter.default, bool):
            for value in INVALID[setting]:
                fails(f"`{setting}`", build, name, **{setting: value})


@each()
def test_missing_arguments(name):
    needed = {
        "value": [*POLYAK, *SEARCHING, "auto_adamw+bound"],
        "value_fn": SEARCHING + VARIANCE_REDUCED,
        "full_grad_fn": VARIANCE_REDUCED,
        "params": [
            *SEARCHING,
            *VARIANCE_REDUCED,
            "adasps_adam",
            "proximal",
            "auto_adamw",
            "auto_adamw+bound",
        ],
    }
    for argument, names in needed.items():
        if name in names:
            fails(
                f"needs `{argument}`( or `full_batch`)?: ",
                update,
                build(name),
                **{argument: None},
            )
        else:
            assert (update(build(name), **{argument: None})[0] < 0).all()


def test_one_error_lists_all_that_is_missing_and_shows_the_call():
    opt = build("adasvrps")
    with pytest.raises(ValueError, match="needs") as caught:
        opt.update(X, opt.init(X))
    assert str(caught.value) == (
        "This optimizer needs `params`, `value`, `value_fn`, `full_grad_fn` or "
        "`full_batch`: call update(grads, state, params, value=value, value_fn=loss, "
        "batch=batch, full_batch=data)."
    )


def test_a_wrapper_is_blamed_only_if_no_keyword_has_arrived():
    inside = optax.chain(optax.identity(), optax.MultiSteps(polyak.adasps(), 2))
    fails("MultiSteps inside a chain, use polyak.accumulate.*lookahead", update, inside)
    with pytest.raises(ValueError, match="needs `value_fn`") as caught:
        update(polyak.adasls(), value_fn=None)
    assert "lookahead" not in str(caught.value)


def test_under_numpyro_the_error_names_the_optimizers_that_work():
    def model():
        numpyro.sample("x", numpyro.distributions.Normal())

    def fit(opt):
        guide = numpyro.infer.autoguide.AutoNormal(model)
        svi = numpyro.infer.SVI(model, guide, opt, numpyro.infer.Trace_ELBO())
        return svi.update(svi.init(jax.random.key(0)))[1]

    fails("SVI.*adasps, adasps_adam or auto_adamw", fit, polyak.adasls())
    for opt in (polyak.adasps(), polyak.adasps_adam(10), polyak.auto_adamw()):
        assert np.isfinite(fit(opt))


@each(VARIANCE_REDUCED)
def test_mistakes_with_full_batch(name):
    def loss(params, batch):
        return params @ batch

    opt, given = build(name), {"value_fn": loss, "batch": X}
    fails("not both", update, opt, **given, full_batch=X)
    fails("got no `batch`", update, opt, full_grad_fn=None, full_batch=X)
    fails("pass full_batch=data", update, opt, **given, full_grad_fn=jax.grad(loss))


@each(sorted({*SETTINGS} - {"auto_adamw"}))
def test_a_value_that_is_no_real_scalar(name):
    fails("`value` must be a scalar.*mean", update, build(name), value=X)
    fails("`value` must be a scalar.*aux", update, build(name), value=(1.0, {}))
    fails("`value` must be real", update, build(name), value=jnp.array(1j))


@each(sorted({*SEARCHING, *VARIANCE_REDUCED}))
def test_a_wrong_value_fn(name):
    fails("'batch'.*keyword", update, build(name), value_fn=lambda p, batch: p @ batch)
    fails("`value_fn` must be a scalar", update, build(name), value_fn=lambda p: p)
    fails("`value_fn` must be a function", update, build(name), value_fn=2.0)


@each(["adasps", "adasls", "adasvrps"])
def test_a_value_fn_that_jax_cannot_differentiate(name):
    def outside(x):
        return jax.pure_callback(np.sum, np.float32(0), x)

    fails("`grad=`.*`grad_fn=`", update, build(name), value_fn=outside)
    assert (update(build(name), value_fn=outside, grad_fn=jnp.ones_like)[0] < 0).all()
    fails("`grad_fn` must return", update, build(name), grad_fn=jnp.sum)


def test_a_loss_of_an_nnx_model_as_value_fn():
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, polyak.adasls(), wrt=nnx.Param)

    def loss(model):
        return model(X).sum()

    grads = nnx.grad(loss)(model)
    fails("nnx.merge", optimizer.update, model, grads, value=1.0, value_fn=loss)


@each(VARIANCE_REDUCED)
def test_a_wrong_full_grad_fn(name):
    wrong = jax.value_and_grad(jnp.sum)
    fails("use jax.grad", update, build(name), full_grad_fn=wrong)


def test_settings_that_conflict():
    fails("only one", polyak.adasps, 2.0, c=1.0)
    fails("no learning rate.*`c=`", polyak.adasps, 3e-3)
    fails("leave `safeguard` on", polyak.adasps, safeguard=False, total_steps=10)
    fails("leave `safeguard` on", polyak.adasls, safeguard=False, warmup_steps=10)
    for make in (polyak.adasps, polyak.adasls, polyak.scale_by_adasps):
        fails("`total_steps=1000`", make, 1000)
        fails("`warmup_steps` is 500", make, total_steps=100, warmup_steps=500)
    fails("already has variance", polyak.loopless_svrg, polyak.adasvrps(0.1), 0.1)
    fails("`mu` above 0", polyak.adasvrps, 0.1, mu=0.0)
    fails("`mu` above 0", update, polyak.loopless_svrg(polyak.adasps(), 0.1))
    fails("`max_learning_rate`", polyak.adasls, warm_start=False)


def test_the_small_parts():
    fails("`period`", polyak.periodic_refresh, 0)
    fails("`a`", polyak.decaying_refresh, -1.0)
    fails("`chunk_size`", polyak.chunked_value_and_grad, jnp.sum, 0)
    fails("`projection`", polyak.project, 1.0)
    for part in (polyak.project(abs), polyak.average_iterates()):
        fails("needs `params`", part.update, X, part.init(X))
