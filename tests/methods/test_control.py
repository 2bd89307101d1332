"""Each part of the step-size control alone, against a closed form."""

import types

import jax.numpy as jnp
import numpy as np
import pytest

from optax_polyak._methods.control import recovery, step_size
from optax_polyak._methods.control.scaling import Scales
from optax_polyak._methods.control.state import Control
from optax_polyak._methods.snapshots import Refresh, Snapshot


def test_a_rare_feature_is_not_taken_for_a_small_one():
    scales = Scales.empty(np.zeros(3), np.float32).at_snapshot(jnp.ones(3), jnp.sqrt(3.0))
    for step in range(1000):
        grad = jnp.array([1.0, 1.0, step == 500])
        scales = scales.add(grad, jnp.linalg.norm(grad))
    np.testing.assert_array_equal(scales.factors(10, False).entries(), 1)


def state_with(**fields):
    state = Control.empty(jnp.zeros(1), has_scales=False)
    return state._replace(**{k: jnp.asarray(v) for k, v in fields.items()})


def test_an_outlying_batch_takes_a_short_step_and_stays_out_of_the_averages():
    state = state_with(safe_step=0.4, unit=1.0, curvature=1.0, variation=1.0)
    outlier = step_size.Findings(None, *jnp.array([1.0, 9991.0, 1.0, 1.0]))
    after, rate = step_size.measure(state, outlier, jnp.array(10.0), 0.4)
    assert rate == pytest.approx(0.4 / 1000)
    assert (after.curvature, after.variation) == (1, 1)


@pytest.mark.parametrize(("end", "back"), [(-3.0, 3.0), (-0.5, 0.0), (2.0, -1.0)])
def test_a_rejection_returns_to_the_lowest_point_between_the_snapshots(end, back):
    old, new = (Snapshot(jnp.full(1, x), jnp.full(1, 2 * x)) for x in (1.0, end))
    batch = types.SimpleNamespace(params=new.point, dtype="f", value=1.0, may_scale=True)
    yes, size = jnp.array(True), jnp.abs(2 * end)
    event = Refresh(old, new, old.full_grad, new.full_grad, size, yes, batch, ~yes, None)
    _, verdict = recovery.judge(state_with(), event, 10)
    assert verdict.is_kept == (back == 0)
    np.testing.assert_allclose(verdict.back, back, atol=1e-6)
