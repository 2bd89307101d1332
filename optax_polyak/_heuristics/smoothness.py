"""Whether a short Armijo step comes from the loss's curvature, or from a kink or a jump.

A kink ends a search wherever it happens to lie, and so does a jump from the rounding inside
an accelerator's matrix products. Such a γ can be arbitrarily small. The test looks at e(t),
the loss's height above its tangent: on a short enough interval a smooth e is a parabola,
whereas a kink or a jump looks the same at every scale. Huber's loss has a jump in its
curvature, which the test takes for a kink in up to 3% of cases.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.branching import run_if, run_while
from optax_polyak._base.scalars import counter, scalar
from optax_polyak._paper.armijo import Armijo, Search
from optax_polyak._paper.line import Line

_NEAR = 1 / 32  # Within this share of the rejected step, a smooth loss is symmetric.
# If e grows by this factor when the step doubles, the loss soars. A parabola's e grows by a
# factor of 4, and a kink's by about 2.
_WALL = 100
_FITS = 2  # So many windows in a row must be parabolas, as one in 200 is by chance.
_VISIBLE = 16  # A bend below this multiple of the noise is too rough to be judged.
_MAX_HALVINGS = 12  # A loss that is no parabola after so many halvings has a kink.


class _Window(NamedTuple):
    """Five equally spaced values of e."""

    centre: jax.Array
    spacing: jax.Array
    heights: jax.Array

    @property
    def bends(self) -> jax.Array:
        """The three second differences."""
        return jnp.diff(self.heights, 2)


class _Zoom(NamedTuple):
    window: _Window
    halvings: jax.Array
    fits: jax.Array


def _heights(line: Line, steps: list[jax.Array]) -> jax.Array:
    ts = jnp.stack(steps)

    def evaluate(old: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        k, heights = old
        return k + 1, heights.at[k].set(line.change_at(ts[k]) + ts[k] * line.d.slope)

    return run_while(lambda old: old[0] < len(steps), evaluate, (counter(), ts))[1]


def _halved(line: Line, window: _Window) -> _Window:
    """The half in which e bends the most."""
    index, spacing = window.bends.argmax(), window.spacing / 2
    centre = window.centre + (index - 1).astype(spacing.dtype) * window.spacing
    old = jax.lax.dynamic_slice_in_dim(window.heights, index, 3)
    new = _heights(line, [centre - spacing, centre + spacing])
    return _Window(centre, spacing, jnp.stack([old[0], new[0], old[1], new[1], old[2]]))


def _is_parabola(window: _Window, least_curvature: jax.Array) -> jax.Array:
    left, middle, right = window.bends
    is_even = (abs(left - right) <= middle / 4) & (
        abs(left - 2 * middle + right) <= middle / 50
    )
    return is_even & (middle / window.spacing >= least_curvature * window.spacing)


def is_smooth(
    line: Line, rejected: jax.Array, step: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The answer, and the number of losses that it took.

    `rejected` is the shortest step that failed Armijo's condition, and `step` is the one
    that will be taken if the answer is no.
    """
    T, far = rejected, 2 * jnp.maximum(step, rejected)
    steps = [-T, -T / 2, T / 2, T, -_NEAR * T, _NEAR * T, far, 2 * far]
    e = _heights(line, steps)
    height, (behind, ahead, at_far, beyond) = e[3], e[4:]
    window = _Window(jnp.zeros_like(T), T / 2, jnp.insert(e[:4], 2, 0))

    # The loss is roughly a parabola through x. This includes a network's many slight kinks.
    bends = jnp.append(window.bends, jnp.stack([behind, ahead]) / (2 * _NEAR**2))
    is_rounded = (bends.max() <= 2 * bends.min()) & (ahead > line.noise / 4)
    # Where the loss soars or is undefined, as an exponential does, γ must be respected.
    is_wall = ~(beyond <= _WALL * jnp.maximum(abs(at_far), height)) | ~jnp.isfinite(e).all()
    # Many kinks just ahead, as under an L1 penalty, add up to a curve that starts at x.
    is_one_sided = ahead > jnp.maximum(4 * abs(behind), _NEAR**2 * height / 4) + line.noise

    def is_undecided(zoom: _Zoom) -> jax.Array:
        is_visible = zoom.window.bends.max() > _VISIBLE * line.noise
        has_room = is_visible & (zoom.halvings < _MAX_HALVINGS)
        return ~(is_rounded | is_wall | is_one_sided) & (zoom.fits < _FITS) & has_room

    def halve(zoom: _Zoom) -> _Zoom:
        # The parabola must be curved enough to explain why the step failed.
        window = _halved(line, zoom.window)
        fits = jnp.where(_is_parabola(window, height / T / T), zoom.fits + 1, 0)
        return _Zoom(window, zoom.halvings + 1, fits)

    zoom = run_while(is_undecided, halve, _Zoom(window, counter(), counter()))
    return is_rounded | is_wall | (zoom.fits == _FITS), len(steps) + 2 * zoom.halvings


def tested(
    line: Line, armijo: Armijo, search: Search, when: jax.Array, step: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Whether it tested the search, whether γ stands, and the losses evaluated in all."""
    when &= ~search.trials.is_longest
    rejected = search.gamma / scalar(armijo.decrease_factor, step.dtype)
    untested = jnp.array(True), counter()
    stands, number = run_if(when, lambda _: is_smooth(line, rejected, step), untested)
    return when, stands, search.trials.number + number
