"""The loop under `jit`, with the options of XLA's CPU backend that suit it."""

import functools
from typing import Any

import jax

from optax_polyak._minimize.loop import run_epochs


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiled_loop(is_small: bool, has_light_steps: bool) -> Any:
    """The options affect speed only, so those that this XLA lacks are left out."""
    # Saves copies of the state around the refresh.
    options: dict[str, Any] = {"xla_cpu_copy_insertion_use_region_analysis": True}
    if has_light_steps:  # handing a short loop to other threads costs more than the loop
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
        options["xla_backend_optimization_level"] = 1  # as fast, and quicker to compile
    if is_small:  # the older emitters compile in half the time, to code a tenth slower
        options["xla_cpu_use_fusion_emitters"] = False
    if not _are_known(options):
        options = {name: x for name, x in options.items() if _are_known({name: x})}
    return jax.jit(run_epochs, static_argnums=(0, 1), compiler_options=options)
