"""The non-smooth term of the objective: none, an L1 penalty, or a constraint.

Near a point the objective is smooth within one face of that term, such as an orthant. The
methods and the stopping tests see the term only through `Term` and `Face`.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.scalars import positive_or
from optax_polyak._base.trees import Tree, norm
from optax_polyak._minimize.tracing.programs import Program
from optax_polyak._minimize.vectors import Layout, Point, Preconditioner, times
from optax_polyak._wrappers.penalties import L1
from optax_polyak._wrappers.proximal import proximal


@dataclasses.dataclass(frozen=True)
class Face:
    """The smooth problem around a point. This base class is for the whole space."""

    residual: jax.Array  # the gradient less what the term balances: zero at a minimum
    is_free: jax.Array  # the parameters that may move
    is_constrained: jax.Array  # whether a constraint also acts on those

    needs_diagonal_preconditioner: ClassVar[bool] = False

    def gradient(self, loss_grad: jax.Array) -> jax.Array:
        """Of the objective within the face."""
        return loss_grad

    def clip(self, x: jax.Array) -> jax.Array:
        return x

    def restrict(
        self, x: jax.Array, step: jax.Array, inverse: Preconditioner
    ) -> tuple[jax.Array, Preconditioner]:
        """Newton's step and the inverse Hessian, kept within the face."""
        return step, inverse


@dataclasses.dataclass(frozen=True)
class Orthant(Face):
    """The signs that the parameters keep for an epoch, where an L1 penalty is linear."""

    signs: jax.Array  # 0 for a parameter with no penalty, and for one that stays at zero
    strength: jax.Array

    # Clipping is the exact proximal step only in a diagonal metric.
    needs_diagonal_preconditioner: ClassVar[bool] = True

    def gradient(self, loss_grad: jax.Array) -> jax.Array:
        return jnp.where(self.is_free, loss_grad + self.strength * self.signs, 0)

    def clip(self, x: jax.Array) -> jax.Array:
        return jnp.where(x * self.signs < 0, 0, x)

    def restrict(
        self, x: jax.Array, step: jax.Array, inverse: Preconditioner
    ) -> tuple[jax.Array, Preconditioner]:
        """Follows Newton's step, and fixes each parameter that it brings to zero.

        With H⁻¹ = factorᵀ·factor, fixing a parameter is a projection of the factor.
        """

        def follow(path: Any) -> Any:
            step, factor, remaining, _ = path
            direction = times(remaining, factor)
            room = jnp.maximum((x + step) * self.signs, 0)
            reach = jnp.where(direction * self.signs < 0, room / abs(direction), jnp.inf)
            is_blocked, share = reach.min() < 1, jnp.minimum(reach.min(), 1)
            fixed = is_blocked & (jnp.arange(len(step)) == reach.argmin())
            normal = jnp.where(fixed[None], factor, 0).sum(axis=1)
            normal /= jnp.where(is_blocked, abs(normal).max(), 1)
            normal /= jnp.where(is_blocked, jnp.linalg.norm(normal), 1)
            return (
                jnp.where(fixed, -x, step + share * direction),
                jnp.where(
                    fixed[None], 0, factor - jnp.outer(normal, times(normal, factor))
                ),
                (1 - share) * (remaining - normal * times(normal, remaining)),
                is_blocked,
            )

        factor = jnp.sqrt(inverse.weights)[:, None] * inverse.directions
        start = jnp.zeros_like(x), factor, -times(factor, self.residual), jnp.array(True)
        step, factor, *_ = jax.lax.while_loop(lambda path: path[-1], follow, start)
        return step, Preconditioner(factor, jnp.ones_like(x), inverse.diagonal)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    """This base class is the term of a smooth problem, which is zero."""

    is_constraint: ClassVar[bool] = False

    def value(self, x: jax.Array) -> Any:
        return 0

    def project(self, params: Tree) -> Tree:
        """The nearest parameters at which the term is finite."""
        return params

    def around(
        self, optimizer: optax.GradientTransformation
    ) -> optax.GradientTransformation:
        """The optimizer for the loss plus this term. `project` follows its steps."""
        return optimizer

    def residual(self, point: Point) -> jax.Array:
        """The gradient less what the term balances, whose norm the history shows."""
        return self.face(point, None).residual

    def face(self, point: Point, row_share: Any) -> Face:
        """`row_share` is what one typical row adds to each entry of the gradient."""
        return Face(point.grad, jnp.ones(len(point.x), bool), jnp.array(False))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class L1Term(Term):
    penalty: L1  # with a list of strengths, one for each leaf
    layout: Layout = jax.tree.static()

    def value(self, x: jax.Array) -> jax.Array:
        return self.penalty.value(jax.tree.leaves(self.layout.unflatten(x)))

    def around(
        self, optimizer: optax.GradientTransformation
    ) -> optax.GradientTransformation:
        return proximal(
            optimizer, L1(self.layout.structure.unflatten(self.penalty.strength))
        )

    def face(self, point: Point, row_share: Any) -> Face:
        """A parameter at zero may move if its gradient exceeds its penalty."""
        x, grad, shapes = point.x, point.grad, [leaf.shape for leaf in self.layout.leaves]
        strength = self.layout.flatten(
            [*map(jnp.broadcast_to, self.penalty.strength, shapes)]
        )
        is_free = (x != 0) | (abs(grad) > strength) | (strength == 0)
        signs = jnp.where(
            is_free & (strength > 0), jnp.sign(jnp.where(x != 0, x, -grad)), 0
        )
        residual = jnp.where(is_free, grad + strength * signs, 0)
        return Orthant(residual, is_free, jnp.array(False), signs, strength)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint(Term):
    """The indicator function of the set that `projection` maps to."""

    projection: Program
    layout: Layout = jax.tree.static()
    is_constraint: ClassVar[bool] = True

    def project(self, params: Tree) -> Tree:
        return self.projection(params)

    def residual(self, point: Point) -> jax.Array:
        """The gradient mapping, for a step of a tenth of the length of x."""
        x, grad, layout = point.x, point.grad, self.layout
        length = (
            0.1 * positive_or(norm(x, x.dtype), 1) / positive_or(norm(grad, x.dtype), 1)
        )
        outside = layout.unflatten(x - length * grad)
        inside = layout.flatten(self.project(outside))
        multiplier = (layout.flatten(outside) - inside) / length
        # On an active bound the two cancel, but for a rounding that can exceed `tol`.
        is_active = (multiplier != 0) & (abs(inside - x) <= 4 * layout.eps * abs(x))
        return jnp.where(is_active, 0, grad + multiplier)

    def face(self, point: Point, row_share: jax.Array) -> Face:
        """The mapping's long step also meets bounds that are not active.

        So a point whose own gradient is less than one row's share counts as interior.
        """
        mapping = self.residual(point)
        is_constrained = (abs(point.grad) > row_share).any() & (mapping != point.grad).any()
        residual = jnp.where(is_constrained, mapping, point.grad)
        is_free = (residual != 0) | (point.grad == 0)  # The others are held by a bound.
        return Face(residual, is_free, (is_free & (residual != point.grad)).any())
