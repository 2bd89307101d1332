"""The stopping criteria that the quadratic model can decide by itself.

With g the gradient, H the Hessian and gᵢ a row's gradient, the decrement gᵀH⁻¹g is set
against the variance, the mean of (gᵢ − g)ᵀH⁻¹(gᵢ − g). Their ratio depends on neither the
start, the units of the loss, a constant in it, nor any linear change of the parameters.
"""

import jax
import jax.numpy as jnp

from optax_polyak._minimize.curvature.model import Model

DEFAULT_TOL = 1e-5
_MAX_DISTANCE = 0.25  # standard errors, at the default `tol`
# Times the rounding floor, which is an average: at the floor, and within reach of rounding.
_AT_FLOOR, _NEAR_FLOOR = 4, 100
_RESOLVED = 1e3  # times the rounding: a parameter with this effect has three digits
_NO_NOISE = 8  # times the rounding floor: the variance that a few roundings in a row cause
_TO_SETTLE, _TO_GIVE_UP = 2, 5  # epochs without progress


def _max_squared_distance(tol: jax.Array) -> jax.Array:
    return (_MAX_DISTANCE * jnp.maximum(tol / DEFAULT_TOL, 1)) ** 2


def is_at_rounding_floor(model: Model) -> jax.Array:
    """Rounding the minimum itself would leave about as large a decrement."""
    return model.is_solved & (model.decrement <= _AT_FLOOR * model.rounding_floor)


def has_progressed(
    model: Model, lowest_value: jax.Array, lowest_decrement: jax.Array
) -> jax.Array:
    """The loss fell by more than rounding, or the decrement halved.

    The decrement still shows progress where a large constant in the loss hides it.
    """
    value = model.first.point.value
    rounding = 8 * model.first.eps * abs(value) + _NEAR_FLOOR * model.rounding_floor
    return (value < lowest_value - rounding) | (model.decrement < lowest_decrement / 2)


def has_settled(model: Model, idle_epochs: jax.Array) -> jax.Array:
    """More epochs are not expected to help."""
    return is_at_rounding_floor(model) | (idle_epochs >= _TO_SETTLE)


def has_stalled(idle_epochs: jax.Array) -> jax.Array:
    return idle_epochs >= _TO_GIVE_UP


def is_within_sampling_error(model: Model, tol: jax.Array) -> jax.Array:
    """The minimum is within a quarter of a standard error, or more for a larger `tol`.

    A decrement below the rounding floor is small only by chance, so it does not count.
    """
    decrement = jnp.maximum(model.decrement, model.rounding_floor)
    return decrement <= _max_squared_distance(tol) * model.standard_error


def is_well_conditioned(model: Model, tol: jax.Array | float) -> jax.Array:
    """The weakest curvature amplifies rounding to a relative error of at most `tol`."""
    return model.min_curvature >= (model.first.eps / tol) ** 2


def meets_statistical_tolerance(
    model: Model, tol: jax.Array, idle_epochs: jax.Array
) -> jax.Array:
    """The usual success: the gradient is `tol` times a typical row's.

    The arithmetic may stop it short of that, unless the user asked for a tighter `tol`.
    """
    is_small = model.decrement <= tol**2 * model.variance
    is_enough = has_settled(model, idle_epochs) & (tol >= DEFAULT_TOL)
    return is_within_sampling_error(model, tol) & (is_small | is_enough)


def is_exact_to_rounding(model: Model, tol: jax.Array, idle_epochs: jax.Array) -> jax.Array:
    """An exact fit has no standard error, so it is judged by the rounding that is left."""
    is_rounding = is_near_rounding_floor(model)
    return has_settled(model, idle_epochs) & is_rounding & is_well_conditioned(model, tol)


def _scaled_norm(rounding_floor: jax.Array, eps: float) -> jax.Array:
    """‖scale·x‖², from the floor that it sets."""
    return 12 * rounding_floor / eps**2


def is_exact_to_tolerance(model: Model, tol: jax.Array) -> jax.Array:
    """Newton's step is `tol` times each parameter, and the rows agree as closely.

    A first-order optimizer may never take an exact fit down to the rounding.
    """
    x, eps = model.first.point.x, model.first.eps
    size = _scaled_norm(model.rounding_floor, eps)
    is_short = abs(model.step) <= tol * abs(x) + 30 * eps * jnp.sqrt(size) / model.scale
    rows_agree = jnp.maximum(model.variance / len(x), model.decrement) <= tol**2 * size
    return is_short.all() & rows_agree & is_well_conditioned(model, tol)


def resolves_each_parameter(model: Model) -> jax.Array:
    """Whether a fit that is exact beside its largest parameter says anything of the others.

    Beside a target's large offset, real noise and real slopes both look like rounding.
    """
    rounding = jnp.sqrt(12 * model.rounding_floor)
    effects = abs(model.scale * model.first.point.x)
    is_resolved = model.is_linear | (effects >= _RESOLVED * rounding)
    has_no_noise = model.variance / len(effects) <= _NO_NOISE * model.rounding_floor
    return is_resolved.all() | has_no_noise


def is_near_rounding_floor(model: Model) -> jax.Array:
    return model.decrement <= _NEAR_FLOOR * model.rounding_floor


def is_stationary(model: Model, tol: jax.Array, idle_epochs: jax.Array) -> jax.Array:
    """By the model this is a minimum, which the probes must still confirm."""
    is_exact = is_exact_to_rounding(model, tol, idle_epochs)
    is_exact |= is_exact_to_tolerance(model, tol)
    is_small = meets_statistical_tolerance(model, tol, idle_epochs)
    return model.is_solved & (is_small | (is_exact & resolves_each_parameter(model)))


def largest_stationary_decrement(
    tol: jax.Array, eps: float, standard_error: jax.Array, rounding_floor: jax.Array
) -> jax.Array:
    """Above this `is_stationary` is false, so the decrement need not be accurate."""
    exact = jnp.maximum(
        _NEAR_FLOOR * rounding_floor, tol**2 * _scaled_norm(rounding_floor, eps)
    )
    largest = jnp.maximum(_max_squared_distance(tol) * standard_error, exact)
    return jnp.where(tol > 0, largest, -1)
