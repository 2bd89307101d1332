"""The adapter by which another library's optimizer is the rule inside `loopless_svrg`."""

import dataclasses
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.arguments import OUTDATED
from optax_polyak._base.objective import Direction, Objective, Rule, Step
from optax_polyak._base.readout import INJECTED
from optax_polyak._base.scalars import positive_or, safe_sqrt, scalar
from optax_polyak._base.trees import Tree, cast_like, dot, paths, scalar_dtype, scale, widen

# `optax.tree.get` raises if a state has a name twice, so the inner state renames these.
_SHOWN = re.compile("(inner_)*(learning_rate|num_skipped)")


def original_name(name: str) -> str:
    return name.removeprefix("inner_") if _SHOWN.fullmatch(name) else name


class ForeignState(NamedTuple):
    inner_state: Tree  # with `inner_` before each name that `_SHOWN` matches
    proposed_rate: jax.Array  # its last step size, before any cap


def _renamed(state: optax.OptState) -> Tree:
    def fields(node: Any) -> dict[str, Any]:
        return node if isinstance(node, dict) else getattr(node, "_asdict", dict)()

    def clashes(node: Any) -> bool:
        return any(_SHOWN.fullmatch(str(name)) for name in fields(node))

    def rename(node: Any) -> Any:
        if not clashes(node):
            return node
        return {
            f"inner_{name}" if _SHOWN.fullmatch(name) else name: _renamed(x)
            for name, x in fields(node).items()
        }

    return jax.tree.map(rename, state, is_leaf=clashes)


def _restored(stored: Tree, like: optax.OptState) -> optax.OptState:
    leaves, structure = jax.tree.flatten(like)
    places = _renamed(jax.tree.unflatten(structure, range(len(leaves))))
    if paths(places) != paths(stored):
        raise TypeError(OUTDATED)
    by_place = dict(zip(*map(jax.tree.leaves, (places, stored)), strict=True))
    return jax.tree.unflatten(structure, [by_place[k] for k in sorted(by_place)])


@dataclasses.dataclass(frozen=True)
class Foreign(Rule):
    """Takes the optimizer's update u for the step −η·d.

    η is its injected `learning_rate` if it has one, and otherwise ‖u‖/‖g‖.
    """

    optimizer: optax.GradientTransformationExtraArgs
    follows_direction = False

    def init(self, params: Tree) -> ForeignState:
        rate = jnp.zeros([], scalar_dtype(params))
        return ForeignState(_renamed(self.optimizer.init(params)), rate)

    def step_size(self, state: ForeignState, f: Objective, d: Direction) -> Step:
        x, dtype = f.batch.params, f.batch.dtype
        old = _restored(state.inner_state, jax.eval_shape(self.optimizer.init, widen(x)))
        u, new = self.optimizer.update(f.grad, old, x, **f.keywords())
        length = dot(u, u, dtype)
        if isinstance(new, INJECTED) and "learning_rate" in new.hyperparams:
            eta = scalar(new.hyperparams["learning_rate"], dtype)
        else:
            eta = safe_sqrt(length) / jnp.sqrt(positive_or(d.slope, 1)) / jnp.sqrt(f.size)
            eta = jnp.where(d.slope > 0, eta, positive_or(state.proposed_rate, 1))
        along = scale(-1 / positive_or(eta, 1), u)
        slope = dot(f.grad, along, dtype, f.size)
        new, is_finite = (
            ForeignState(_renamed(cast_like(new, old)), eta),
            jnp.isfinite(length + eta),
        )
        return Step(
            eta, is_finite, new, state, direction=Direction(along, slope, abs(slope))
        )
