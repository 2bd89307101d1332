"""The warning for a loss that sums its rows, whose correction is n/B times too large."""

import warnings

from optax_polyak._base.batch import Batch
from optax_polyak._base.scalars import positive_or
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    dot,
    is_traced,
    norm,
    scale,
    subtract,
)

_SUMMED = (
    "The gradient of `full_grad_fn` is about {:.3g} times the batch's, as if the loss were "
    "a sum over rows. Variance reduction needs a mean: divide by the number of rows."
)


def warn_if_summed(batch: Batch, full_grad: Tree) -> None:
    """Only outside `jit`. A sum multiplies the full gradient and its curvature alike.

    A batch that is nearly fitted also has a short gradient, so a suspicion is checked at a
    second point.
    """
    if is_traced((params := batch.params, grad := batch.grad, full_grad)):
        return
    dtype, loss, full_grad_fn = batch.dtype, batch.loss, batch.full_grad_fn
    size = positive_or(norm(grad, dtype), 1)
    unit = scale(1 / size, grad)
    ratio = dot(unit, full_grad, dtype) / size
    if not ratio > 1.5:
        return
    length = positive_or(abs(loss(params)).astype(dtype) / size, 1) / 10
    point = cast_like(add_scale(params, -length, unit), params)
    batch_change = subtract(grad, batch.grad_fn(point))
    own, full = (
        dot(unit, y, dtype)
        for y in (batch_change, subtract(full_grad, full_grad_fn(point)))
    )
    # With a linear loss, or a `full_grad_fn` that ignores its argument, there is no check.
    if full == 0 or (abs(full) > 1.5 * abs(own) and abs(full) > ratio * abs(own) / 10):
        warnings.warn(_SUMMED.format(float(ratio)), RuntimeWarning, stacklevel=3)
