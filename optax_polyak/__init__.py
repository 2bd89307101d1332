"""Optimizers for JAX that need no learning-rate search, as Optax transformations."""

from optax_polyak import _stored
from optax_polyak._auto_adamw.optimizer import auto_adamw
from optax_polyak._auto_svrg.optimizer import auto_svrg
from optax_polyak._migration.migrate import migrate
from optax_polyak._minimize.driver import minimize
from optax_polyak._minimize.penalty import l1
from optax_polyak._minimize.result import MinimizeResult
from optax_polyak._networks.adasps_adam import adasps_adam
from optax_polyak._step_sizes.adagrad_norm import adagrad_norm
from optax_polyak._step_sizes.linesearch_optimizers import adasls, sls
from optax_polyak._step_sizes.linesearch_rules import scale_by_adasls, scale_by_sls
from optax_polyak._step_sizes.polyak_optimizers import adasps, decsps, sps
from optax_polyak._step_sizes.polyak_rules import (
    scale_by_adasps,
    scale_by_decsps,
    scale_by_sps,
)
from optax_polyak._transforms.averaging import average_iterates
from optax_polyak._transforms.chunked_gradients import chunked_value_and_grad
from optax_polyak._transforms.projection import project
from optax_polyak._variance_reduction.adaptive import adasvrls, adasvrps
from optax_polyak._variance_reduction.adasvrg import adasvrg
from optax_polyak._variance_reduction.loopless import loopless_svrg, svrg
from optax_polyak._variance_reduction.refresh import decaying_refresh, periodic_refresh
from optax_polyak._variance_reduction.wrapper import refresh_due

_stored.register()

__version__ = "0.2.0"

__all__ = [
    "MinimizeResult",
    "adagrad_norm",
    "adasls",
    "adasps",
    "adasps_adam",
    "adasvrg",
    "adasvrls",
    "adasvrps",
    "auto_adamw",
    "auto_svrg",
    "average_iterates",
    "chunked_value_and_grad",
    "decaying_refresh",
    "decsps",
    "l1",
    "loopless_svrg",
    "migrate",
    "minimize",
    "periodic_refresh",
    "project",
    "refresh_due",
    "scale_by_adasls",
    "scale_by_adasps",
    "scale_by_decsps",
    "scale_by_sls",
    "scale_by_sps",
    "sls",
    "sps",
    "svrg",
]
