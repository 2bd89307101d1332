"""From format 4 (commit 1c2f0e6) to today's states. Formats 1 to 3 are parts of format 4.

In format 4 a wrapper's state held that of what it wrapped: variance reduction held the
proxy's, which held a chain of the direction, the rule and the momentum.
"""

import numpy as np

from optax_polyak._base.foreign import original_name
from optax_polyak._migration.format_5 import measured
from optax_polyak._migration.paths import Leaves, Path, Source, below, under
from optax_polyak._migration.untuned_svrg import started

_SNAPSHOT = (
    *("num_steps", "key", "wait", "refresh_due"),
    *("num_refreshes", "has_snapshot", "snapshot"),
)


def _accumulator(old: Source) -> Leaves:
    """Four numbers shared an array, and η was negated if it came from below `f_min`.

    The phase was absent without restarts, and negative during a warm-up, which ended in a
    restart. That restart is now due at once.
    """
    total, excess, S_0, eta = np.asarray(old.take("values"))
    phase = np.asarray(old.take("phase")) if old.has("phase") else np.int32(1)
    return {
        ("S", "total"): total,
        ("S", "excess"): excess,
        ("S_0",): S_0,
        ("eta",): abs(eta),
        ("since_start",): np.maximum(phase, 0) * (S_0 > 0),
    }


def _memory(like: Leaves, old: Source) -> Leaves:
    """For today's default, a run that has begun is past its warm-up.

    Its steps were not counted. S/S₀ stands in for their number, but with too few the step
    size would leave its last value at once.
    """
    paper = _accumulator(old)
    if ("R",) not in like:
        return paper
    S_0 = paper["S_0",]
    n = np.where(
        S_0 > 0, np.maximum(paper["S", "total"] / np.where(S_0 > 0, S_0, 1), 30), 0
    )
    return measured(like, np.int32(0), np.int32(10**9 * (S_0 > 0)), n)


def _rule(like: Leaves, old: Source) -> Leaves:
    """`like` and the result are the rule's own state."""
    if inner := below(like, ("inner_state",)):  # The correction of `f_min` is new.
        new = {path: np.int32(0) for path in like if path[0] != "inner_state"}
        return new | under(("inner_state",), _rule(inner, old))
    if ("num_linesearch_steps",) in like:
        search = old.move("num_linesearch_steps", "armijo_step")
        search |= {path: np.False_ for path in like if path == ("met_kink",)}
        if memory := below(like, ("memory",)):
            search |= under(("memory",), _memory(memory, old / "memory"))
        return search
    if ("S_0",) in like or ("R",) in like:
        return _memory(like, old / "memory")
    if ("smallest_ratio",) in like:  # which was negated below `f_min`
        ratio = abs(np.asarray(old.take("memory", "smallest_ratio")))
        return {("smallest_ratio",): ratio} | (old / "memory").move("num_steps")
    if ("eta",) in like:
        return {("eta",): old.take("memory")}
    return old.move("squares")


def _chain(like: Leaves, old: Source) -> Leaves:
    """A rule by itself, or in a tuple after its direction and before its momentum."""
    new: Leaves = {}
    has_direction, has_velocity = old.has("0", "sign"), below(like, ("velocity",))
    if old.has("mean_square"):  # adasps_adam, whose velocity pointed uphill
        new |= under(("direction",), old.move("num_steps", "mean_square"))
        velocity = (old / "velocity" / "trace").rest()
        new |= under(("velocity",), {path: -x for path, x in velocity.items()})
        old /= "rule"
    elif has_direction or has_velocity:
        if has_direction:  # its sign was settled at once
            new["uphill_votes",] = np.int32(5 * np.asarray(old.take("0", "sign")))
            new |= under(("direction",), (old / "0" / "inner_state").rest())
        if has_velocity:
            trace = old / ("2" if has_direction else "1") / "trace"
            new |= under(("velocity",), trace.rest())
        old /= "1" if has_direction else "0"
    new |= old.move("learning_rate", "num_skipped")
    return new | under(("rule",), _rule(below(like, ("rule",)), old))


def _foreign(like: Leaves, old: Source) -> Leaves:
    """Another library's state had a counter of skips around it, unless it had one."""
    inner = below(like, ("rule", "inner_state"))
    paths = {tuple(map(original_name, path)): path for path in inner}
    skips: Leaves = {}
    if not any(path[-1:] == ("num_skipped",) for path in paths):
        skips, old = old.move("num_skipped"), old / "inner_state"
    state = upgrade({path: inner[paths[path]] for path in paths}, old.rest())
    shown = {path[-1:]: x for path, x in state.items() if not np.ndim(x)}
    rate = shown.get(("learning_rate",), np.float32(0))
    return {
        ("learning_rate",): rate,
        ("num_skipped",): (shown | skips).get(("num_skipped",), np.int32(0)),
        ("rule", "proposed_rate"): rate,
    } | under(("rule", "inner_state"), {paths.get(p, p): x for p, x in state.items()})


def _adasvrg(old: Source) -> Leaves:
    """Between two steps, its fields for the next snapshot said nothing of their own."""
    old.move("next_grad_norm", "next_curvature")
    norms, adagrad = old.move("grad_norm", "curvature"), old / "adagrad"
    new = under(("estimator", "inner_state"), norms) | under(("rule", "norms"), norms)
    new |= under(("rule",), adagrad.move("squares"))
    return new | adagrad.move("learning_rate", "num_skipped")


def _descent(like: Leaves, old: Source) -> Leaves:
    return {("uphill_votes",): np.int32(0)} | _parts(like, old)


def _parts(like: Leaves, old: Source) -> Leaves:
    if not below(like, ("estimator",)):
        return _chain(like, old)
    new, old = under(("estimator",), old.move(*_SNAPSHOT)), old / "inner_state"
    if old.has("adagrad"):
        return new | _adasvrg(old)
    _, L = old.take("curvature", "first"), np.asarray(old.take("curvature", "largest"))
    old /= "inner_state"
    if estimated := below(like, ("estimator", "inner_state")):  # both were 0 if μ was given
        step_size = 1 / np.where(L > 0, L, np.inf)
        new |= under(("estimator", "inner_state"), started(estimated, step_size))
        if ("rule", "armijo_step") in like and not below(like, ("rule", "memory")):
            (old / "memory").rest()  # The search of `adasvrls` needs no sums now.
    if ("rule", "proposed_rate") in like:
        return new | _foreign(like, old)
    if old.has("inner_state", "num_steps"):  # svrg
        new |= old.move("num_skipped") | (old / "inner_state").move("learning_rate")
        return new | under(("rule",), (old / "inner_state").move("num_steps"))
    return new | _chain(like, old)


def _newton(like: Leaves, old: Source) -> Leaves:
    """The default method of `minimize` kept its counts in a state of `auto_svrg`."""
    new = old.move("num_steps") | (old / "inner_state").move("learning_rate", "num_skipped")
    new["num_passes",] = old.take("num_refreshes")
    old.rest()
    return new


def _auto_adamw(like: Leaves, old: Source) -> Leaves:
    """`kept` was −1 for a pretrained leaf, and `share` minus format 2's Polyak ratio.

    The share is √(ratio/peak). The peak depends on the run's length, which no state holds,
    but the share only on its fourth root. So the run is taken to be a third done.
    """
    kept, share = (np.asarray(old.take(*p)) for p in [("units", "kept"), _SHARE])
    new = old.rest()
    peak = 2 / max(3 * int(new.get(("num_steps",), 0)), 400) ** 0.5
    share = np.minimum(np.sqrt(-share / peak), 1) if share < 0 else share
    units: Leaves = {("kept",): np.maximum(kept, 0), ("trained",): kept < 0}
    return new | under(("units",), units) | {_SHARE: share}


_SHARE = ("step_size", "share")


def _snapshots(old: Leaves) -> Leaves:
    """The fields that variance reduction has gained."""
    has_begun, grads = old["has_snapshot",], below(old, ("snapshot", "full_grad")).values()
    size = np.sqrt(sum(np.sum(abs(np.asarray(x, complex)) ** 2) for x in grads))
    return {
        ("num_failures",): np.int32(0),
        ("full_grad_norm",): np.where(has_begun, size, np.finfo(np.float32).max),
    }


def upgrade(like: Leaves, stored: Leaves) -> Leaves:
    """`stored`, converted wherever `like` has one of our states and it has an older one."""

    def has(leaves: Leaves, prefix: Path) -> bool:
        return any(path[: len(prefix)] == prefix for path in leaves)

    # The outermost come first, since converting them moves those inside.
    for root in sorted((p[:-1] for p in like if p[-1:] == ("num_skipped",)), key=len):
        for field, convert in [
            (("rule",), _descent),
            (("num_passes",), _newton),
            (("units", "trained"), _auto_adamw),
        ]:
            is_current = has(stored, root + field) and (*root, "num_skipped") in stored
            if has(like, root + field) and not is_current:
                stored = dict(stored)
                new = convert(below(like, root), Source(stored, root))
                stored |= under(root, new)
    for path in (p for p in like if p[-1:] == ("num_failures",) and p not in stored):
        if (*path[:-1], "has_snapshot") in stored:
            new = _snapshots(below(stored, path[:-1]))
            stored = stored | under(path[:-1], new)
    return stored
