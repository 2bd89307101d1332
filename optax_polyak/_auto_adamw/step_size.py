"""The step size of `auto_adamw`: a prior, and the share of it that the model tolerates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import counter, increment, positive_or

_PRIOR = 2.0  # times 1/√T: steps that long add up, at random, to about a leaf's unit
_SHORT_RUN = 400  # steps; the prior grows no further for a shorter run
_OPEN_PRIOR, _OPEN_HOLD = 0.5, 100  # the prior of a run with no end is 0.5/√max(t, 100)
_DECAY = 0.5  # the share of the run over which the step size falls to 0
_MAX_MOMENTUM = 0.95

_FIRST_SHARE = 0.01
_SEARCH, _SEARCH_STEPS = 0.15, (20, 60)  # its share of the run, and its least and most
# The gain is over √(the search's steps). The offset lets the share rise on noise alone.
_GAIN, _OFFSET = 0.9, 0.25
# The slope's sign finds the step that is best for now, and a longer one ends lower (Wu et
# al., 2018). The shortest search ends before that bias builds up, and gets no lengthening.
_MAX_LENGTHENING = 4

# The steps fall short while the mean of the last 20 slopes' signs is above 0.3.
_TREND_WINDOW, _SHORT_TREND = 20, 0.3
# Of the gradient's norm. With no upper bound, training could stop for good.
_TOLERATED_RISE, _LARGEST_RISE = 1.4, 20
_RECOVERY = 0.01  # of the logarithm of the step size, in a step that falls short

# Polyak's step would close the gap at once, but momentum repeats each step.
_POLYAK_DIVISOR = 3


def default_momentum(total: jax.Array) -> jax.Array:
    """A memory of √T/2 steps."""
    return jnp.clip(1 - 2 / jnp.sqrt(total), 0, _MAX_MOMENTUM)


def _peak(total: jax.Array) -> jax.Array:
    return _PRIOR / jnp.sqrt(jnp.maximum(total, _SHORT_RUN))


def prior(t: jax.Array, total: jax.Array) -> jax.Array:
    """The longest step size for step t of `total`, which may be infinite.

    A long run starts as one with no end does. Past its end it keeps its last value.
    """
    t = jnp.minimum(t, total)
    level = jnp.maximum(_peak(total), _OPEN_PRIOR / jnp.sqrt(jnp.maximum(t, _OPEN_HOLD)))
    return level * jnp.minimum((1 - (t - 1) / total) / _DECAY, 1)


def search_steps(total: jax.Array) -> jax.Array:
    return jnp.clip(_SEARCH * total, *_SEARCH_STEPS)


class StepSize(NamedTuple):
    # Of the prior. A migrated state holds minus its Polyak ratio here until its next step,
    # since the share follows from that ratio only with `total_steps`.
    share: jax.Array
    trend: jax.Array  # a running mean of the slope's sign
    rise: jax.Array  # the logarithm of the gradient's growth while the steps overshot
    num_backoffs: jax.Array

    @classmethod
    def first(cls, dtype: Any) -> "StepSize":
        share, trend, rise = (jnp.array(x, dtype) for x in (_FIRST_SHARE, 0, 0))
        return cls(share, trend, rise, counter())

    @property
    def is_backed_off(self) -> jax.Array:
        return jnp.exp(self.rise) > _TOLERATED_RISE

    @property
    def factor(self) -> jax.Array:
        """Of the prior."""
        return self.share * jnp.minimum(_TOLERATED_RISE * jnp.exp(-self.rise), 1)

    def search(self, slope: jax.Array, t: jax.Array, total: jax.Array) -> "StepSize":
        """Follows the slope's sign for W steps, then lengthens the step over W more.

        Later on, noise makes the slope negative at any useful step size.
        """
        share = jnp.where(
            self.share < 0, jnp.sqrt(abs(self.share) / _peak(total)), self.share
        )
        steps = search_steps(total)
        searching = _GAIN * (jnp.sign(slope) + _OFFSET) / jnp.sqrt(steps)
        lengthening = jnp.minimum((steps / _SEARCH_STEPS[0]) ** 2, _MAX_LENGTHENING)
        phases = [t <= steps, (t <= 2 * steps) & ~self.is_backed_off]
        share *= jnp.exp(jnp.select(phases, [searching, jnp.log(lengthening) / steps]))
        return self._replace(share=jnp.minimum(share, 1))

    def back_off(self, slope: jax.Array, change: jax.Array) -> "StepSize":
        """Shortens the step in proportion as the gradient grows while the steps overshoot.

        `change` is that of the logarithm of its norm. A gradient that grows while the steps
        fall short, as it does near a saddle, is no sign of instability.
        """
        trend = self.trend + (jnp.sign(slope) - self.trend) / _TREND_WINDOW
        change = jnp.where(trend > _SHORT_TREND, jnp.minimum(change, 0) - _RECOVERY, change)
        rise = jnp.clip(self.rise + change, 0, jnp.log(_LARGEST_RISE))
        new = self._replace(trend=trend, rise=rise)
        begins = new.is_backed_off & ~self.is_backed_off
        return new._replace(num_backoffs=increment(self.num_backoffs, begins))


def polyak_step_size(gap: jax.Array, slope: jax.Array) -> jax.Array:
    """gap/(3·|slope|), or infinity if the loss is below its bound or the slope is 0."""
    ratio = gap / positive_or(_POLYAK_DIVISOR * abs(slope), 1)
    return jnp.where((gap < 0) | (slope == 0), jnp.inf, ratio)
