"""The runs that need several devices or processes; `test_devices.py` starts them."""

import functools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import optax_polyak as polyak
from benchmarks.real_size.sharding import SPECS, cost
from tests.catalogue import PATHS, build
from tests.docs.recipes import execute
from tests.problems import Quadratic, draw, run, update

PROBLEM = Quadratic(n=16, d=8)


def place(tree, mesh, spec):
    sharding = NamedSharding(mesh, spec)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), tree
    )


def train(name, mesh, params_spec, data_spec):
    opt = build(name)

    @jax.jit
    def step(x, state, batch, data):
        updates, state = update(opt, PROBLEM.jax_loss, x, state, batch, data)
        return optax.apply_updates(x, updates), state

    x, data = place(PROBLEM.start, mesh, params_spec), place(PROBLEM.data, mesh, data_spec)
    state = jax.tree.map(
        lambda a: a if a.committed else place(np.asarray(a), mesh, P()), opt.init(x)
    )
    for rows in draw(16, 12, 4):
        batch = place(tuple(a[rows] for a in PROBLEM.data), mesh, data_spec)
        x, state = jax.block_until_ready(step(x, state, batch, data))
    for leaf in jax.tree.leaves(optax.tree.get(state, "snapshot")):
        assert leaf.sharding.is_equivalent_to(NamedSharding(mesh, params_spec), 1)
    return np.asarray(x).tolist()


def minimize(mesh):
    problem = Quadratic(n=40000, d=2)  # more than a chunk on each device
    data = place(problem.data, mesh, P("rows"))
    result = polyak.minimize(
        problem.jax_loss, problem.start, data, batch_size=4000, max_epochs=2
    )
    return np.asarray(result.params).tolist()


def network(mesh):
    """`auto_adamw` on matrices in one block and in two, with replicated leaves too."""
    rng, opt = np.random.default_rng(0), polyak.auto_adamw(50, step_scale=30)
    specs = [
        P("rows", "columns"),
        P(None, None, "columns"),
        P("columns"),
        P(),
        P(),
        P("rows"),
    ]
    shapes = [(8, 12), (2, 4, 6), (4,), (4,), (8, 8), (260, 264)]

    def draw_leaves():
        leaves = (rng.normal(size=shape) for shape in shapes)
        return [place(x, mesh, spec) for x, spec in zip(leaves, specs, strict=True)]

    @jax.jit
    def step(params, state, targets):
        updates, state = opt.update(optax.tree.sub(params, targets), state, params)
        return optax.apply_updates(params, updates), state

    def assert_sharded_as_at_first(*trees):
        for tree in trees:
            for leaf, spec in zip(tree, specs, strict=True):
                assert leaf.sharding.is_equivalent_to(NamedSharding(mesh, spec), leaf.ndim)

    params = draw_leaves()
    state = jax.tree.map(
        lambda a: a if a.committed else place(np.asarray(a), mesh, P()), opt.init(params)
    )
    for _ in range(10):
        params, state = jax.block_until_ready(step(params, state, draw_leaves()))
    migrated = polyak.migrate(opt.init(params), jax.device_get(state))
    assert_sharded_as_at_first(params, state.mean, state.mean_square, migrated.mean)
    return np.concatenate([np.asarray(x).ravel()[::7] for x in params]).tolist()


def shares_of_the_work():
    """Of one of eight devices, for separate leaves and stacked ones."""
    cases = [("FSDP", False, AxisType.Auto), ("Both, 2 × 4", True, AxisType.Explicit)]
    found = []
    for name, stacked, kind in cases:
        part, whole = (
            cost(SPECS[name], stacked, k, 768, 1 + 7 * stacked) for k in (kind, None)
        )
        found.append([part.flops / whole.flops, part.received, part.keeps_shardings])
    return found


def small_fits(mesh):
    """`minimize` under `jit` and `vmap`, and the loss of each result on the same data."""
    data, start = place(PROBLEM.data, mesh, P("rows")), PROBLEM.start

    def loss(x, batch, ridge):
        return PROBLEM.jax_loss(x, batch) + ridge * x @ x

    def fit(data, ridge):
        return polyak.minimize(loss, start, data, args=(ridge,), max_epochs=63).params

    found = [fit(data, 0.5), jax.jit(fit)(data, 0.5)]
    found.append(jax.vmap(functools.partial(fit, data))(jnp.array([0.1, 0.5]))[1])
    return [float(loss(x, data, 0.5)) for x in found]


def below_the_bound(mesh):
    """A sharded step whose loss is below `f_min`, then the same in `shard_map`."""
    opt, x = polyak.adasps(safeguard=False), place(np.ones(8), mesh, P("rows"))

    def step(x):
        return opt.update(x, opt.init(x), value=-jnp.sum(x**2))[0]

    mapped = jax.shard_map(step, mesh=mesh, in_specs=P(), out_specs=P())
    return [np.asarray(jax.jit(fn)(x)).tolist() for fn in (step, mapped)]


READERS = ["adasps", "adasvrps", "adasvrls", "auto_svrg", "auto_adamw+bound"]


def replicas(name, mapped, axis_name):
    """Two devices with half of each batch and of the data, written as for Adam."""
    opt = build(name, axis_name=axis_name)

    loss = PROBLEM.jax_loss

    def train(batches, data):
        def step(run, batch):
            local = jax.lax.pcast(run[0], "rows", to="varying") if is_typed else run[0]
            value, grads = jax.value_and_grad(loss)(local, batch)
            updates, state = opt.update(
                jax.lax.pmean(grads, "rows"),
                run[1],
                run[0],
                value=value,
                value_fn=lambda x: loss(x, batch),
                full_grad_fn=lambda x: jax.grad(loss)(
                    jax.lax.pcast(x, "rows", to="varying") if is_typed else x, data
                ),
            )
            return (run[0] + updates, state), None

        x = jnp.asarray(PROBLEM.start)
        return jax.lax.scan(step, (x, opt.init(x)), batches)[0][0]

    is_typed, rows = mapped == "shard_map", draw(16, 40, 4)
    halves = tuple(a[rows.reshape(40, 2, 2).swapaxes(0, 1)] for a in PROBLEM.data)
    data = tuple(a.reshape(2, 8, -1) for a in PROBLEM.data)
    return per_device(train, mapped)(halves, data)


def summed_replicas(full):
    """A ridge fit under `shard_map`, where `jax.grad` sums over the devices."""
    opt = polyak.proximal(polyak.adasvrps(0.2, axis_name="rows"), polyak.l2(1.0))
    loss = PROBLEM.jax_loss

    def train(batches, data):
        def mean(x):
            own = jax.grad(loss)(jax.lax.pcast(x, "rows", to="varying"), data)
            return jax.lax.pmean(own, "rows")

        more = {
            "batch": {"full_batch": data},
            "sum": {"full_grad_fn": lambda x: jax.grad(loss)(x, data)},
            "mean": {"full_grad_fn": mean},
        }[full]

        def step(run, batch):
            value, grads = jax.value_and_grad(loss)(run[0], batch)
            given = {"value": value, "value_fn": loss, "batch": batch, **more}
            updates, state = opt.update(jax.lax.pmean(grads, "rows"), *run[::-1], **given)
            return (run[0] + updates, state), None

        x = jnp.asarray(PROBLEM.start)
        return jax.lax.scan(step, (x, opt.init(x)), batches)[0][0]

    rows, (a, b) = draw(16, 200, 4).reshape(200, 2, 2).swapaxes(0, 1), PROBLEM.data
    halves = a.reshape(2, 8, -1), b.reshape(2, 8, -1)
    found = per_device(train, "shard_map")((a[rows], b[rows]), halves)
    return float(abs(np.asarray(found) - (a * b).mean(0) / (a.mean(0) + 1)).max())


def per_device(fn, mapped):
    if mapped == "pmap":
        return jax.pmap(fn, "rows")

    def block(*arguments):
        return fn(*jax.tree.map(lambda x: x[0], arguments))[None]

    mesh = Mesh(jax.devices()[:2], "rows")
    return jax.jit(jax.shard_map(block, mesh=mesh, in_specs=P("rows"), out_specs=P("rows")))


def device_axes():
    """For each method and map: the replicas' difference, their error, and the refusal."""
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    found, rows, starts = {}, draw(16, 40, 4), jnp.stack([jnp.zeros(8), jnp.ones(8)])
    for name in READERS:
        alone = [run(build(name), PROBLEM, rows, x).iterates[-1] for x in starts]
        for mapped, separate in (("pmap", {"axis_name": ()}), ("shard_map", {})):
            first, second = np.asarray(replicas(name, mapped, "rows"))
            try:
                refusal = replicas(name, mapped, None) is None
            except ValueError as error:
                refusal = str(error)

            def own_run(x, opt=build(name, **separate)):  # noqa: B008
                return run(opt, PROBLEM, rows, x).iterates[-1]

            apart = np.asarray(per_device(own_run, mapped)(starts))
            errors = first - second, first - alone[0], apart - np.array(alone)
            found[f"{name}, {mapped}"] = [*(float(abs(e).max()) for e in errors), refusal]
    found["sums"] = [summed_replicas(full) for full in ("batch", "sum", "mean")]
    found["chunks"] = [sharded_chunks(kind) for kind in (AxisType.Auto, AxisType.Explicit)]
    return found


def sharded_chunks(kind):
    """The error of the gradient, and whether the compiled program gathers rows."""
    problem, mesh = Quadratic(n=46), mesh_of((2, 1), kind)
    data = place(problem.data, mesh, P("rows"))
    with jax.set_mesh(mesh):
        chunked = jax.jit(polyak.chunked_value_and_grad(problem.jax_loss, 10))
        error = abs(chunked(problem.start, data)[1] - problem.grad(problem.start)).max()
        code = chunked.lower(problem.start, data).compile().as_text()
    return float(error), "all-gather" in code


def mesh_of(shape, axis_type=AxisType.Auto):
    devices = np.array(jax.devices()[: np.prod(shape)]).reshape(shape)
    return Mesh(devices, ("rows", "columns"), axis_types=(axis_type,) * 2)


def one_process():
    jax.config.update("jax_num_cpu_devices", 8)
    replicas = execute("Sharding").params.addressable_shards
    found = {"shard_map": [np.asarray(shard.data).tolist() for shard in replicas]}
    found["shares of the work"] = shares_of_the_work()
    found["below the bound"] = below_the_bound(mesh_of((4, 1)))
    jax.config.update("jax_enable_x64", True)
    specs = P("columns"), P("rows", "columns")
    found["automatic"] = {name: train(name, mesh_of((2, 2)), *specs) for name in PATHS}
    found["automatic"]["minimize"] = minimize(mesh_of((4, 1)))
    found["automatic"]["network"] = network(mesh_of((2, 2)))
    found["explicit"] = {"minimize": minimize(mesh_of((4, 1), AxisType.Explicit))}
    found["small fits"] = small_fits(mesh_of((4, 1), AxisType.Explicit))
    with jax.set_mesh(mesh := mesh_of((2, 2), AxisType.Explicit)):
        for name in ("adasvrls", "auto_svrg", "adasps_adam", "adasvrg"):
            found["explicit"][name] = train(name, mesh, *specs)
        found["explicit"]["network"] = network(mesh)
    found["explicit, with no mesh set"] = {"network": network(mesh)}
    return found


def two_processes(port, rank):
    # Gloo would otherwise connect through the address of the host's name.
    from jaxlib import _jax

    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=120,
    )
    jax.config.update("jax_enable_x64", True)
    mesh = mesh_of((2, 1))
    found = {name: train(name, mesh, P(), P("rows")) for name in ("adasvrls", "auto_svrg")}
    found["minimize"] = minimize(mesh)
    jax.distributed.shutdown()
    return found


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    found = globals()[sys.argv[1]](*sys.argv[2:])
    print("RESULT", json.dumps(found))
