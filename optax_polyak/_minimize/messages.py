"""Why a run of `minimize` stopped, and what to do about it."""

import numpy as np

from optax_polyak._minimize.result import History, Status

RESUME = "To go on, pass the result's `params` and `state`."
INTERRUPTED = f"Interrupted. {RESUME}"


def _divergence(history: History) -> str:
    is_finite = np.isfinite(history.loss) & np.isfinite(history.grad_norm)
    if not is_finite[0] and not is_finite[-1]:
        return (
            "The loss or its gradient is NaN or infinite from the start: check the data "
            "for NaN, and the loss at the initial parameters."
        )
    return (
        f"The loss went from {history.loss[0]:.6g} to {history.loss[-1]:.6g}, so `params` "
        "is the best point seen. The steps were likely too long: shorten them (a lower "
        "learning rate, a higher `c_scale` or `mu`), and restart without `state`."
    )


def explain(
    status: Status, history: History, distance: float, dtype: np.dtype, diagnosis: str
) -> str:
    """`distance` is in standard errors, and `diagnosis` is the method's."""
    if status == Status.diverged:
        return f"{_divergence(history)} {diagnosis}".rstrip()
    after = f"After {history.epoch[-1]} epochs"
    where = f"about {distance:.2g} standard errors" if distance < np.inf else "not known"
    wider = "" if dtype.itemsize >= 8 else ", or fit in float64 (jax_enable_x64)"
    match status:
        case Status.converged:
            return f"{after} `params` is at a minimum."
        case Status.skipped:
            return diagnosis
        case Status.precision:
            return (
                f"{after} the fit is at the floor of its arithmetic's precision, short of "
                f"`tol`; the distance to the minimum is {where}. Raise `tol`, or centre "
                f"the columns and the target{wider}. On a GPU or TPU, first try "
                'jax.default_matmul_precision("highest").'
            )
        case Status.ill_conditioned:
            return (
                f"The problem is too ill-conditioned for {dtype}: some parameters can "
                "nearly stand in for each other, so their values may be far off. Centre "
                f"the columns, drop near copies or add a small penalty{wider}. If they "
                "have grown huge, the model has degenerated: start elsewhere."
            )
        case Status.no_minimum:
            return (
                f"{after} there is no minimum in sight: the loss keeps falling, or has "
                "flattened out, as some parameters grow. Separable classes do this, and so "
                "can a wrong sign or a far start. Add a penalty, or start elsewhere."
            )
        case Status.saddle:
            return (
                "The gradient vanishes at a saddle point or a maximum, as it often does at "
                "zero: start from small random values."
            )
        case Status.stalled:
            return (
                f"{after} no step lowers the loss, yet no minimum is confirmed. If the "
                "loss has kinks (abs, max, relu), smooth them, or use `penalty=l1(...)`. "
                f"If it ignores the parameters' scale, fix that scale by a penalty{wider}."
            )
        case Status.not_a_mean:
            return (
                "The loss must be a mean over rows, but it changes with how they are "
                "divided into batches, as a sum, a weighted average or a term that couples "
                "rows does. Write it as a mean, or pass batch_size=n for one batch."
            )
    return f"{after} the distance to a minimum is {where}. {diagnosis or RESUME}"
