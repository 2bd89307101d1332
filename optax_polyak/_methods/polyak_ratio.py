"""Polyak's ratio D/‖g‖², guarded so that no rule remembers a meaningless one."""

from typing import NamedTuple

import jax

from optax_polyak._base.objective import Direction, Objective
from optax_polyak._base.scalars import is_positive, positive_or

FLAT_PROXY = (
    "A Polyak rule inside variance reduction needs `mu` above 0: set it, or use "
    "adasvrps(mu=None) to have it estimated."
)


class Polyak(NamedTuple):
    """D and the ratio are 1 if they are not usable."""

    D: jax.Array  # the objective's height above its lower bound
    ratio: jax.Array  # D/‖g‖², or D/|⟨g, d⟩| along a direction
    is_usable: jax.Array  # the gap is not negative, and D and g are finite and not 0

    @classmethod
    def of(cls, f: Objective, d: Direction) -> "Polyak":
        if f.depth is None:
            raise ValueError(FLAT_PROXY)
        gap = f.value - f.batch.f_min
        D = gap + f.depth + f.height
        ratio = positive_or(D, 1) / f.unit / positive_or(d.slope, 1)
        is_usable = (gap >= 0) & is_positive(D) & is_positive(d.slope) & is_positive(ratio)
        return cls(positive_or(D, 1), positive_or(ratio, 1), is_usable)
