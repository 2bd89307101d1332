"""From the two untuned forms of SVRG in formats 1 to 5, to today's single one.

The state of `auto_svrg` was that of the snapshots, with its own inside. In format 5 it
shared a `control` with `mu=None`, and before that it held the control's fields itself. The
snapshot, the step size and the scales carry over. The averages and the momentum start anew.
"""

from typing import Any

import numpy as np

from optax_polyak._migration.paths import Leaves, Path, Source, below, under

_OWN = ("estimator", "inner_state")


def started(like: Leaves, step_size: Any) -> Leaves:
    """A state that knows only its step size."""
    ones = ("trust",), ("grad_norm",), ("share", "weight"), ("scales", "reduced")
    fresh = {path: np.full(np.shape(x), path[:2] in ones) for path, x in like.items()}
    return fresh | {("step_size",): step_size}


def _scales(old: Leaves, band: float) -> Leaves:
    """Each was the typical peak over its own, as far as that was beyond the band."""
    total, count = np.asarray(old["total",]), np.maximum(old["num_snapshots",], 1.0)
    typical = old["typical_share",] * np.where(total > 0, total, 1)
    # Transposing lets the numbers of a vmapped state broadcast.
    ratios = {
        path: (np.asarray(peak).T / np.transpose(typical) + np.transpose(count) ** -2).T
        for path, peak in below(old, ("peaks",)).items()
    }
    return {path: np.clip(x, 1 / band, band) / x for path, x in ratios.items()}


def _own(like: Leaves, control: Leaves, band: float) -> Leaves:
    new = started(like, control["safe_step",]) | {("trust",): control["trust",]}
    was_altered = np.asarray(control.get(("reach", "was_altered"), False))
    if (scales := below(control, ("scales",))) and below(like, ("scales",)):
        for path, x in _scales(scales, band).items():
            new["scales", "reduced", *path] = np.where(was_altered.T, 1, x.T).T
    return new


def _auto_svrg(like: Leaves, old: Source) -> Leaves:
    own = (old / "inner_state").rest()
    shown = {path: own[path] for path in [("learning_rate",), ("num_skipped",)]}
    control = below(own, ("control",)) or own | {("safe_step",): own["learning_rate",]}
    new = under(("estimator",), old.rest()) | under(_OWN, _own(like, control, band=10))
    return new | shown | {("uphill_votes",): np.zeros_like(own["num_skipped",])}


def _estimated_mu(like: Leaves, old: Source) -> Leaves:
    control = below((old / "estimator" / "inner_state").rest(), ("control",))
    if ("rule", "armijo_step") in like and not below(like, ("rule", "memory")):
        (old / "rule" / "memory").rest()  # The search of `adasvrls` needs no sums now.
    return under(_OWN, _own(below(like, _OWN), control, band=4))


def upgrade(like: Leaves, stored: Leaves) -> Leaves:
    """`stored`, converted wherever `like` has today's untuned SVRG and it has an older."""
    stored, mark = dict(stored), (*_OWN, "num_rejections")
    roots: list[Path] = [path[:-3] for path in like if path[-3:] == mark]
    for root in roots:
        old, wanted = Source(stored, root), below(like, root)
        if old.has("inner_state", "jump_pending"):
            stored |= under(root, _auto_svrg(below(wanted, _OWN), old))
        elif old.has(*_OWN, "control"):
            stored |= under(root, _estimated_mu(wanted, old))
    return stored
