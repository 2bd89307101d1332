"""A step is a pure function of arrays, built from JAX's public API."""

import functools
import inspect
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.experimental import serialize_executable

import optax_polyak as polyak
from tests.catalogue import PATHS, build, each
from tests.problems import Quadratic, update
from tests.test_layers import PACKAGE

PROBLEM = Quadratic(d=4)


def loss(matrix, batch):
    return PROBLEM.jax_loss(matrix.ravel(), batch)


def flat_step(name):
    """A step on a matrix, from arrays to arrays, and its arguments."""
    opt, x = build(name), jnp.eye(2)
    leaves, structure = jax.tree.flatten((x, opt.init(x)))

    def step(*leaves):
        data = PROBLEM.data
        return jax.tree.leaves(update(opt, loss, *structure.unflatten(leaves), data, data))

    return step, leaves


@each(PATHS)
def test_a_step_serializes_exports_and_lowers_for_accelerators(name):
    step, arguments = flat_step(name)
    traced = jax.jit(step).trace(*arguments)
    assert not traced.jaxpr.effects
    compiled = traced.lower().compile()
    expected = compiled(*arguments)
    assert np.any(expected[0])
    loaded = serialize_executable.deserialize_and_load(
        *serialize_executable.serialize(compiled)
    )
    chex.assert_trees_all_equal(loaded(*arguments), expected)

    exported = export.export(jax.jit(step), platforms=("cpu", "tpu", "cuda"))(*arguments)
    assert "callback" not in exported.mlir_module()
    chex.assert_trees_all_close(exported.call(*arguments), expected, rtol=1e-4)
    for platform in ("tpu", "cuda"):
        assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


@each(PATHS)
def test_a_healthy_step_outside_jit_makes_no_nan(name):
    step, leaves = flat_step(name)
    with jax.debug_nans():
        for _ in range(8):
            updates, *state = step(*leaves)
            leaves = leaves[0] + updates, *state
    assert np.any(updates)


@pytest.mark.parametrize(("platform", "is_sequential"), [("cpu", True), ("cuda", False)])
def test_only_a_cpu_takes_a_sweeps_eigendecompositions_one_by_one(platform, is_sequential):
    """On a CPU several of those at once can deadlock XLA's pool of threads."""
    fit = functools.partial(polyak.minimize, PROBLEM.jax_loss, data=PROBLEM.data)
    traced = jax.jit(jax.vmap(lambda x: fit(x).params)).trace(np.zeros((3, 4)))
    code = traced.lower(lowering_platforms=(platform,)).as_text()
    shapes = set(re.findall(r"custom_call @\w*syevd.* : \(tensor<(\w+)>", code))
    assert shapes == {"4x4xf32" if is_sequential else "3x4x4xf32"}


def test_the_source_uses_no_private_api_callback_or_compiler_option():
    forbidden = (
        r"jax\.(interpreters|_src|experimental)|_callback|Primitive\(|compiler_options"
    )
    for path in PACKAGE.rglob("*.py"):
        assert not re.search(forbidden, path.read_text("utf-8")), path


@each()
def test_the_class_of_a_state_shows_its_source(name):
    cls = type(build(name).init(jnp.ones(2)))
    assert inspect.getsource(cls).startswith(f"class {cls.__name__}")
