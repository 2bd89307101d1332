"""From format 5 (commit 7ec81c2) to today's states.

In format 5 the default of `adasps` and `adasls` was a state of safeguards around the state
of the paper's rule. Neither held the start of the run, which today's rule measures from.
No state held what it had seen of the links before it in a chain.
"""

from typing import Any

import numpy as np

from optax_polyak._base.earlier_links import FREE, LinkState
from optax_polyak._migration.paths import Leaves, Source, below, under


def measured(like: Leaves, num_steps: Any, num_taken: Any, n: Any) -> Leaves:
    """With R at 0, the next step starts the measurement from the last step size."""
    zeros = {path: np.zeros(np.shape(x), bool) for path, x in like.items()}
    counts: Leaves = {("num_steps",): num_steps, ("num_taken",): num_taken}
    return zeros | under(("counts",), counts) | {("n",): n}


def _rule(like: Leaves, old: Source) -> Leaves:
    num_terms = old.take("num_terms")
    counts = old.take("num_steps"), num_terms, num_terms
    if memory := below(like, ("memory",)):
        new = (old / "inner_state").move("num_linesearch_steps", "armijo_step", "met_kink")
        new |= under(("memory",), measured(memory, *counts))
    else:
        new = measured(like, *counts)
    old.rest()
    return new


def _links(like: Leaves, old: Source) -> Leaves:
    """Variance reduction knew which leaves had been given a gradient."""
    new = dict.fromkeys(like, np.int32(0)) | {("doubts",): LinkState.first([]).doubts}
    if old.has("estimator", "has_gradient"):
        new["kinds",] = FREE * np.asarray(old.take("estimator", "has_gradient"))
    return {path: np.full(np.shape(like[path]), x) for path, x in new.items()}


def upgrade(like: Leaves, stored: Leaves) -> Leaves:
    """`stored`, converted wherever it has safeguards or lacks the state of the links."""
    stored = dict(stored)
    for root in [path[:-1] for path in stored if path[-1:] == ("typical_ratio",)]:
        if (*root, "R") in like or (*root, "memory", "R") in like:
            stored |= under(root, _rule(below(like, root), Source(stored, root)))
    # Only the default rule of `adasls` still tests for kinks.
    for path in [
        path for path in stored if path[-1:] == ("met_kink",) and path not in like
    ]:
        del stored[path]
    for root in [path[:-2] for path in like if path[-2:] == ("links", "doubts")]:
        if (*root, "uphill_votes") in stored and not below(stored, (*root, "links")):
            new = _links(below(like, (*root, "links")), Source(stored, root))
            stored |= under((*root, "links"), new)
    return stored
