"""The ways in which Optax and Flax give a state its shardings work for every optimizer."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from jax.sharding import PartitionSpec as P

from tests.catalogue import VARIANCE_REDUCED, build, each

MESH = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("model",))
SPEC, SHAPE = P(None, "model"), (3, 8)
KERNEL = nn.initializers.lecun_normal()


def assert_only_kernels_are_sharded(state, specs):
    """Arrays of the kernel's shape have its spec, and no spec is longer than its array."""
    for leaf, spec in zip(jax.tree.leaves(state), jax.tree.leaves(specs), strict=True):
        assert (spec == SPEC) == (leaf.shape == SHAPE)
        assert len(spec) <= leaf.ndim


@each()
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_init_takes_shapes_alone(name, dtype):
    opt = build(name)
    params = {"w": jnp.full(SHAPE, 3, dtype), "b": jnp.ones((), dtype)}
    states = opt.init(jax.eval_shape(lambda: params)), opt.init(params)
    chex.assert_trees_all_equal_shapes_and_dtypes(*states)
    if name in VARIANCE_REDUCED:  # the first step takes the snapshot
        states = (optax.tree.set(state, snapshot=None) for state in states)
    chex.assert_trees_all_equal(*states)


@each()
def test_tree_map_params(name):
    opt, params = build(name), {"w": jnp.ones(SHAPE), "b": jnp.ones(8)}
    state = opt.init(params)
    specs = optax.tree_map_params(
        opt,
        lambda _, spec: spec,
        state,
        {"w": SPEC, "b": P("model")},
        transform_non_params=lambda _: P(),
    )
    assert_only_kernels_are_sharded(state, specs)


@each()
def test_linens_partitioning(name):
    model, opt = (
        nn.Dense(8, kernel_init=nn.with_partitioning(KERNEL, (*SPEC,))),
        build(name),
    )

    def create():
        params = model.init(jax.random.key(0), jnp.ones(3))["params"]
        return TrainState.create(apply_fn=model.apply, params=params, tx=opt)

    shapes = jax.eval_shape(create)
    jax.jit(create, out_shardings=nn.get_sharding(shapes, MESH)).lower()
    assert_only_kernels_are_sharded(
        shapes.opt_state, nn.get_partition_spec(shapes).opt_state
    )


@each()
def test_nnxs_partitioning(name):
    with jax.set_mesh(MESH):
        kernel = nnx.with_partitioning(KERNEL, (*SPEC,))
        model = nnx.Linear(*SHAPE, kernel_init=kernel, rngs=nnx.Rngs(0))
        state = nnx.state(nnx.Optimizer(model, build(name), wrt=nnx.Param))
    assert_only_kernels_are_sharded(state, nnx.get_partition_spec(state))
