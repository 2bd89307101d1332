"""The paper's AdaSVRPS and AdaSVRLS."""

import chex
import optax

from optax_polyak._base import settings
from optax_polyak._base.scalars import Scalar
from optax_polyak._step_sizes.linesearch_optimizers import adasls
from optax_polyak._step_sizes.polyak_optimizers import adasps
from optax_polyak._variance_reduction.coin import RefreshProb
from optax_polyak._variance_reduction.loopless import proxy_method
from optax_polyak._variance_reduction.proxy import FLAT_PROXY
from optax_polyak._variance_reduction.wrapper import variance_reduced


def adasvrps(
    refresh_prob: RefreshProb,
    *,
    mu: Scalar | None = None,
    key: chex.PRNGKey | None = None,
    c_scale: Scalar = 1.0,
    f_min: Scalar = 0.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdaSVRPS (Jiang and Stich, 2023): `loopless_svrg` around `adasps`.

    The Polyak gap is the proxy's, value − f_min + ‖c‖²/(2μ), so a small μ means long
    steps. `update` is called as for `loopless_svrg`, with `value=`.

    Args:
        refresh_prob: As in `loopless_svrg`, and so is `key`.
        mu: μ, above 0. None takes a tenth of the first ‖g‖²/(2D), and also caps η at
            the smallest 2D/‖g‖² so far, since no μ alone makes the first steps safe.
        c_scale: As in `adasps`, and so are the rest.

    Example:
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> opt = polyak.adasvrps(refresh_prob=1 / 20)
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0), opt, batch_size=1)
        >>> round(float(result.params), 2)
        9.5
    """
    settings.check_optional(mu=mu)
    if mu is not None and settings.concrete(mu) == 0:
        raise ValueError(FLAT_PROXY)
    inner = adasps(
        c_scale,
        f_min=f_min,
        c=c,
        restart_every=restart_every,
        max_learning_rate=max_learning_rate,
    )
    return variance_reduced(proxy_method(inner, mu, f_min), refresh_prob, key)


def adasvrls(
    refresh_prob: RefreshProb,
    *,
    mu: Scalar | None = None,
    key: chex.PRNGKey | None = None,
    c_scale: Scalar = 1.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    decrease_factor: Scalar = 0.8,
    slope_rtol: Scalar = 0.5,
    warm_start: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """AdaSVRLS (Jiang and Stich, 2023): `loopless_svrg` around `adasls`.

    The search runs on the proxy, so γ is at most 2(1 − ρ)/μ on a convex loss. `update`
    is called as for `loopless_svrg`, with `value=`.

    Args:
        refresh_prob: As in `loopless_svrg`, and so is `key`.
        mu: μ. None takes a tenth of the first ‖g‖²/(2|value|).
        c_scale: As in `adasls`, and so are the rest.

    Example:
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> opt = polyak.adasvrls(refresh_prob=1 / 20)
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0), opt, batch_size=1)
        >>> round(float(result.params), 2)
        9.5
    """
    inner = adasls(
        c_scale,
        c=c,
        restart_every=restart_every,
        max_learning_rate=max_learning_rate,
        decrease_factor=decrease_factor,
        slope_rtol=slope_rtol,
        warm_start=warm_start,
    )
    return variance_reduced(proxy_method(inner, mu), refresh_prob, key)
