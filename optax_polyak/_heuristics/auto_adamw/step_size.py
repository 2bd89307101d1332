"""The step size of `auto_adamw`: a fixed schedule, and the share of it that is used.

The schedule is called the prior. The slope is the new gradient's inner product with the
last direction. It is positive if that step fell short of the minimum along its direction,
and negative if it overshot.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import counter, increment, positive_or

_PRIOR = 2.0  # times 1/√T: a random walk of such steps covers about a leaf's unit
_OPEN_PRIOR = 0.5  # times 1/√t, which holds for a run with no end
_LARGEST_PRIOR = 0.1
_DECAY = 0.5  # the share of the run over which the step size falls to 0
_MAX_MOMENTUM = 0.95

_FIRST_SHARE = 0.01
_SEARCH, _SEARCH_STEPS = 0.15, (10, 60)  # its share of the run, and its least and most
# The gain is divided by the search's steps, so that any run can reach the prior. The offset
# lets the share rise on noise alone.
_GAIN, _OFFSET = 8, 0.25
# The slope's sign finds the step that is best for now, and in training from scratch a
# longer one ends lower (Wu et al., 2018).
_LENGTHENING = 4
# Steps that are too long destroy what a pretrained model has learnt before the slope shows
# it. So its search is slower, and the step then falls as 1/t.
_PRETRAINED_STEPS, _PRETRAINED_RATE, _SHORTENING = 25, 0.25, 4
# Its offset is 0, unless it has new leaves. Their long steps turn every slope negative.
_OFFSET_BESIDE_NEW = 0.5

# The mean of the last 20 slopes' signs shows that the steps fall short if it is above 0.2,
# and that they overshoot if it is below −0.2. On noise alone it is 0 ± 0.16.
_TREND_WINDOW, _CLEAR_TREND = 20, 0.2
_DRIFT = 0.8  # above this mean, nearly every batch pulls the same way
# Of the gradient's norm. With no upper bound, training could stop for good.
_TOLERATED_RISE, _LARGEST_RISE = 1.4, 20
_RECOVERY = 0.05  # of the logarithm of the step size, in one step

# Polyak's step would close the gap at once, but momentum repeats each step.
_POLYAK_DIVISOR = 3


def default_momentum(total: jax.Array) -> jax.Array:
    """A memory of √T/2 steps."""
    return jnp.clip(1 - 2 / jnp.sqrt(total), 0, _MAX_MOMENTUM)


def _peak(total: jax.Array) -> jax.Array:
    return jnp.minimum(_PRIOR / jnp.sqrt(total), _LARGEST_PRIOR)


def _momentum_factor(momentum: jax.Array, total: jax.Array) -> jax.Array:
    """The prior suits the default momentum, and another one needs shorter steps.

    A higher momentum repeats a gradient's noise for longer, which lengthens the random
    walk. A lower one averages less, so the steps turn unstable sooner.
    """
    default = default_momentum(total)
    lower = (1 - default) / (1 - momentum)
    higher = jnp.minimum((1 - momentum) / (1 - _MAX_MOMENTUM), 1)
    return jnp.sqrt(jnp.where(momentum < default, lower, higher))


def prior(t: jax.Array, total: jax.Array, momentum: jax.Array) -> jax.Array:
    """The longest step size for step t of `total`, which may be infinite.

    A long run starts as one with no end does. Past its end it keeps its last value.
    """
    t = jnp.minimum(t, total)
    level = jnp.clip(_OPEN_PRIOR / jnp.sqrt(t), _peak(total), _LARGEST_PRIOR)
    level *= _momentum_factor(momentum, total)
    return level * jnp.minimum((1 - (t - 1) / total) / _DECAY, 1)


def search_steps(total: jax.Array) -> jax.Array:
    return jnp.clip(_SEARCH * total, *_SEARCH_STEPS)


def ramp(t: jax.Array, total: jax.Array) -> jax.Array:
    """The share for a new leaf of a pretrained model, whose search serves the others."""
    return _FIRST_SHARE ** jnp.maximum(1 - t / search_steps(total), 0)


class StepSize(NamedTuple):
    share: jax.Array  # of the prior
    trend: jax.Array  # a running mean of the slope's sign
    rise: jax.Array  # the logarithm of the gradient's growth while no step fell short
    num_backoffs: jax.Array
    is_pretrained: jax.Array  # known from the first step on

    @classmethod
    def first(cls, dtype: Any) -> "StepSize":
        share, trend, rise = (jnp.array(x, dtype) for x in (_FIRST_SHARE, 0, 0))
        return cls(share, trend, rise, counter(), jnp.array(False))

    @property
    def is_backed_off(self) -> jax.Array:
        return jnp.exp(self.rise) > _TOLERATED_RISE

    @property
    def falls_short(self) -> jax.Array:
        return self.trend > _CLEAR_TREND

    @property
    def drifts(self) -> jax.Array:
        return self.trend > _DRIFT

    @property
    def overshoots(self) -> jax.Array:
        return self.trend < -_CLEAR_TREND

    @property
    def factor(self) -> jax.Array:
        """Of the prior."""
        return self.share * jnp.minimum(_TOLERATED_RISE * jnp.exp(-self.rise), 1)

    def search(
        self, slope: jax.Array, t: jax.Array, total: jax.Array, has_added: jax.Array
    ) -> "StepSize":
        """Follows the slope's sign for W steps, then lengthens or shortens the step.

        Later on, noise makes the slope negative at any useful step size, so the share no
        longer follows it down. A new model's still rises unless the steps overshoot.
        """
        steps, sign = search_steps(total), jnp.sign(slope)
        lengthens = (t <= 2 * steps) & ~(self.is_backed_off & self.overshoots)
        later = jnp.where(lengthens, jnp.log(_LENGTHENING) / steps, 0)
        later += jnp.where(self.overshoots, 0, _RECOVERY)
        if_new = jnp.where(t <= steps, _GAIN * (sign + _OFFSET) / steps, later)
        offset = jnp.where(has_added, _OFFSET_BESIDE_NEW, 0)
        if_pretrained = jnp.select(
            [t <= _PRETRAINED_STEPS, t <= _SHORTENING * _PRETRAINED_STEPS],
            [
                _PRETRAINED_RATE * (sign + offset) / (1 + offset),
                -jnp.log1p(1 / jnp.maximum(t - 1, 1)),
            ],
        )
        share = self.share * jnp.exp(jnp.where(self.is_pretrained, if_pretrained, if_new))
        return self._replace(share=jnp.minimum(share, 1))

    def back_off(self, slope: jax.Array, change: jax.Array) -> "StepSize":
        """Shortens the step in proportion as the gradient grows, until steps fall short.

        `change` is that of the logarithm of its norm. A gradient that grows while the steps
        fall short, as when a model begins to learn, is no sign of instability.
        """
        trend = self.trend + (jnp.sign(slope) - self.trend) / _TREND_WINDOW
        new = self._replace(trend=trend)
        change = jnp.where(new.falls_short, jnp.minimum(change, 0) - _RECOVERY, change)
        new = new._replace(rise=jnp.clip(self.rise + change, 0, jnp.log(_LARGEST_RISE)))
        begins = new.is_backed_off & ~self.is_backed_off
        return new._replace(num_backoffs=increment(self.num_backoffs, begins))


def polyak_step_size(gap: jax.Array, slope: jax.Array) -> jax.Array:
    """gap/(3·|slope|), or infinity if the loss is below its bound or the slope is 0."""
    ratio = gap / positive_or(_POLYAK_DIVISOR * abs(slope), 1)
    return jnp.where((gap < 0) | (slope == 0), jnp.inf, ratio)
