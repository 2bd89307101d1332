"""Optimizers for JAX that need no learning-rate search, as Optax transformations."""

from optax_polyak import _stored
from optax_polyak._heuristics.auto_adamw.optimizer import auto_adamw
from optax_polyak._migration.migrate import migrate
from optax_polyak._minimize.driver import minimize
from optax_polyak._minimize.result import MinimizeResult
from optax_polyak._optimizers.adasls import adasls, scale_by_adasls
from optax_polyak._optimizers.adasps import adasps, scale_by_adasps
from optax_polyak._optimizers.adasps_adam import adasps_adam
from optax_polyak._optimizers.adasvrls import adasvrls
from optax_polyak._optimizers.adasvrps import adasvrps
from optax_polyak._optimizers.auto_svrg import auto_svrg
from optax_polyak._optimizers.baselines import (
    adagrad_norm,
    decsps,
    scale_by_decsps,
    scale_by_sls,
    scale_by_sps,
    sls,
    sps,
)
from optax_polyak._optimizers.loopless_svrg import loopless_svrg
from optax_polyak._optimizers.refreshes import (
    decaying_refresh,
    periodic_refresh,
    refresh_due,
)
from optax_polyak._optimizers.svrg import adasvrg, svrg
from optax_polyak._wrappers.accumulation import accumulate
from optax_polyak._wrappers.averaging import average_iterates
from optax_polyak._wrappers.chunked_gradients import chunked_value_and_grad
from optax_polyak._wrappers.penalties import l1, l2
from optax_polyak._wrappers.projection import project
from optax_polyak._wrappers.proximal import proximal

_stored.register()

__version__ = "0.5.0"

__all__ = [
    "MinimizeResult",
    "accumulate",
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
    "l2",
    "loopless_svrg",
    "migrate",
    "minimize",
    "periodic_refresh",
    "project",
    "proximal",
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
