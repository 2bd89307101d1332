"""One device's share of an update on eight simulated devices, from the compiled program."""

import math
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import optax_polyak as polyak
from optax_polyak._experiments.curves import table

BOTH = ("data", "model")
SPECS = {  # of a layer's four matrices
    "FSDP": [P(BOTH, None)] * 4,
    "Tensor parallel": [P(None, BOTH), P(BOTH, None)] * 2,
    "Both, 2 × 4": [P("data", "model"), P("model", "data")] * 2,
}
_COLLECTIVE = (
    r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\("
)


class Cost(NamedTuple):
    flops: float
    received: float  # by one device in collectives, over the parameters' bytes
    temporaries: float  # of one device, over the parameters' bytes
    keeps_shardings: bool


def cost(specs: list[P], stacked: bool, kind: Any, width: int, depth: int) -> Cost:
    """`kind` is the type of the mesh's axes, or None for one device."""
    mesh = kind and jax.make_mesh((2, 4), BOTH, axis_types=(kind, kind))

    def leaf(shape: tuple[int, ...], spec: P, dtype: Any = jnp.float32) -> Any:
        return jax.ShapeDtypeStruct(
            shape, dtype, sharding=mesh and NamedSharding(mesh, spec)
        )

    shapes = [(width * a, width * b) for a, b in ((1, 3), (1, 1), (1, 4), (4, 1))]
    params = [
        leaf((depth, *shape), P(None, *spec)) if stacked else [leaf(shape, spec)] * depth
        for shape, spec in zip(shapes, specs, strict=True)
    ]
    opt = polyak.auto_adamw(1000)
    state = optax.tree_map_params(
        opt,
        lambda _, like: like,
        jax.eval_shape(opt.init, params),
        params,
        transform_non_params=lambda x: leaf(x.shape, P(), x.dtype),
    )

    def step(params: Any, state: Any, grads: Any) -> Any:
        updates, state = opt.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(params, state, params).compile()
    results = " ".join(re.findall(_COLLECTIVE, compiled.as_text()))
    arrays = re.findall(r"f32\[([\d,]+)\]", results)
    pairs = zip(
        *map(jax.tree.leaves, (compiled.output_shardings, (params, state))), strict=True
    )
    size = optax.tree.size(params)
    return Cost(
        compiled.cost_analysis()["flops"],
        sum(math.prod(map(int, shape.split(","))) for shape in arrays) / size,
        compiled.memory_analysis().temp_size_in_bytes / 4 / size,
        not mesh or all(new.is_equivalent_to(old.sharding, old.ndim) for new, old in pairs),
    )


def report() -> str:
    rows = []
    for stacked, depth in ((False, 2), (True, 12)):
        whole = cost(SPECS["FSDP"], stacked, None, 768, depth)
        for name, specs in SPECS.items():
            for kind in (AxisType.Auto, AxisType.Explicit):
                found = cost(specs, stacked, kind, 768, depth)
                figures = found.flops / whole.flops, found.received, found.temporaries
                layout = f"{name}, {'stacked' if stacked else 'separate'}, {kind.name}"
                rows.append([layout, *(f"{x:.2f}" for x in figures), found.keeps_shardings])
    return table(["Layout", "work", "received", "temporaries", "keeps shardings"], rows)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 8)
    print(report())
