"""Every recipe and docstring example runs, and does what its text says."""

import doctest
import inspect
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from sklearn.linear_model import Lasso, LinearRegression, PoissonRegressor, Ridge

import optax_polyak as polyak
from optax_polyak._minimize.result import Status
from tests.docs.recipes import RECIPES, ROOT, execute
from tests.problems import update


def plain(r, opt, batches):
    """The parameters after ordinary steps on the recipe's problem."""
    step = jax.jit(lambda *args: update(opt, r.loss, *args, r.data))
    params = jnp.zeros(4)
    state = opt.init(params)
    for batch in batches:
        updates, state = step(params, state, batch)
        params += updates
    return params


def learns(r):
    assert np.mean(r.values[-8:]) < 0.3 * r.values[0]


def clips(r):
    unclipped = plain(r, polyak.adasps(), r.batches[:1])
    np.testing.assert_allclose(
        r.updates, 1e-3 * unclipped / jnp.linalg.norm(unclipped), 1e-5
    )


def accumulates(r):
    np.testing.assert_allclose(r.updates, plain(r, polyak.adasls(), [r.data]), rtol=1e-4)


def equals_large_batches(r):
    halves = [jax.tree.map(lambda a, i=i: a[i : i + 32], r.data) for i in (0, 32)]
    np.testing.assert_allclose(r.params, plain(r, polyak.adasps(), halves), rtol=1e-4)


def takes_one_polyak_step(r):
    assert not r.updates["frozen"].any()
    first = (
        -1.2 * float(r.value) / 1000 / (1 + 1 / 15) ** 0.5
    )  # as docs/step_size.md has it
    assert optax.tree.vdot(r.grads, r.updates) == pytest.approx(first, rel=1e-4)


def fits_like(model, atol):
    def check(r):
        expected = model.set_params(fit_intercept=False, tol=1e-7).fit(*r.data).coef_
        np.testing.assert_allclose(r.params, expected, atol=atol)
        np.testing.assert_array_equal(r.params == 0, expected == 0)

    return check


def solves_the_group_lasso(r):
    """By its optimality conditions."""
    groups, grads = (
        x.reshape(3, 2) for x in (r.params, jax.grad(r.loss)(r.params, r.data))
    )
    assert not groups[1:].any()
    assert (np.linalg.norm(grads[1:], axis=1) < 0.1).all()
    np.testing.assert_allclose(
        grads[0], -0.1 * groups[0] / np.linalg.norm(groups[0]), atol=1e-4
    )


def keeps_masks_and_statistics(r):
    learns(r)
    twin = nnx.clone(r.model)
    r.model_loss(twin, r.batches[0])

    def spy(grads, state, params, *, value, value_fn, batch, full_batch):
        again, again_grads = jax.value_and_grad(value_fn)(params, batch)
        jax.grad(value_fn)(params, full_batch)
        error = abs(again - value) + optax.tree.norm(optax.tree.sub(again_grads, grads))
        return optax.tree.zeros_like(grads), {"error": error}

    tx = optax.GradientTransformationExtraArgs(lambda _: {"error": jnp.ones(())}, spy)
    optimizer = nnx.Optimizer(r.model, tx, wrt=nnx.Param)
    r.step(r.model, optimizer, r.batches[0], r.data)
    assert optimizer.opt_state["error"][...] < 1e-4
    kept = nnx.Any(nnx.BatchStat, nnx.RngCount)
    chex.assert_trees_all_close(nnx.state(r.model, kept), nnx.state(twin, kept), atol=1e-5)


def updates_the_statistics(r):
    """With the first statistics, evaluation mode would be far off on these features."""

    def test_loss(statistics):
        variables = {"params": r.state.params, "batch_stats": statistics}
        return jnp.mean((r.model.apply(variables, 3 * r.X + 2, False) - r.data[1]) ** 2)

    learns(r)
    assert test_loss(r.state.batch_stats) < 0.1 * r.values[0]
    assert test_loss(r.variables["batch_stats"]) > r.values[0]


def finds_the_posterior(r):
    assert r.bias == pytest.approx(81 / 102, abs=0.02)


def restores(r):
    chex.assert_trees_all_equal(r.state, r.opt.init(r.params))


def streams(r):
    np.testing.assert_allclose(r.params, plain(r, r.opt, r.batches * 3), atol=1e-3)


def keeps_the_base(r):
    for tuned in r.tuned:
        np.testing.assert_array_equal(tuned["base"], r.params["base"])
        assert r.tuned_loss(tuned, r.data) < 0.2 * r.tuned_loss(r.params, r.data)


def ridge(r, strength):
    """The weights, and the matrix that gives them."""
    centred = r.X - r.X.mean(axis=0)
    inverse = np.linalg.inv(centred.T @ centred / len(r.y) + strength * np.eye(3))
    return inverse @ centred.T @ r.y / len(r.y), inverse


def sweeps(r):
    assert r.result.converged
    assert r.path.converged.all()
    assert (r.path.params["w"] != 0).sum(axis=1)[::5].tolist() == [2, 1]
    for fit, strength in zip((r.result, *r.ridges), (0, 0.1, 10), strict=True):
        np.testing.assert_allclose(fit.params["w"][:2], ridge(r, strength)[0][:2], 1e-3)


def has_the_implicit_gradient(r):
    weights, inverse = ridge(r, 10)
    assert r.sensitivity == pytest.approx(-(inverse @ weights)[0], rel=1e-3)


def fits_to(tolerance):
    def check(r):
        np.testing.assert_allclose(r.params, np.linalg.lstsq(*r.data)[0], atol=tolerance)

    return check


def fits_in_five_ways(r):
    """The README's loss has no factor of ½."""
    best = np.linalg.lstsq(*r.data)[0]
    np.testing.assert_allclose(r.streamed, best, atol=2e-2)
    np.testing.assert_allclose([r.exact, r.result.params], [best, best], atol=1e-4)
    assert r.result.status == "converged"
    for found, model in ((r.sparse, Lasso(0.05)), (r.chained, Ridge(1.28))):
        r.params = found
        fits_like(model, 1e-3)(r)


def fits_the_flow(r):
    samples = r.flow.sample(jax.random.key(1), (4000,))
    np.testing.assert_allclose(samples.mean(0), 3 * r.X.mean(0) + 5, atol=1)
    np.testing.assert_allclose(samples.std(0), 3 * r.X.std(0), rtol=0.3)


def same_steps(r):
    np.testing.assert_allclose(*(plain(r, opt, r.batches) for opt in (r.old, r.new)), 1e-4)


def trains_in_each_library(r):
    def loss(variables):
        return jnp.mean((r.layer.apply(variables, r.X)[:, 0] - r.data[1]) ** 2)

    def step(_, state):
        return state.apply_gradients(grads=jax.grad(loss)(state.params))

    assert loss(jax.lax.fori_loop(0, 200, step, r.state).params) < 0.01
    r.optimizer.update(r.model, nnx.grad(lambda model: model(r.X).sum())(r.model))
    assert r.model.bias[0] < 0
    np.testing.assert_allclose(r.guide.median(r.fit.params)["weights"], range(4), atol=0.1)


def migrates(r):
    expected = r.opt.update(r.params + 1, r.opt.init(r.params), r.params)[1]
    chex.assert_trees_all_equal(r.state, expected)


def fits_the_counts(r):
    expected = PoissonRegressor(alpha=0, tol=1e-7).fit(r.X, r.counts)
    np.testing.assert_allclose(r.params, [expected.intercept_, *expected.coef_], atol=0.05)


def keeps_the_mask_and_the_momentum(r):
    assert (r.updates["matrix"] < 0).all()
    assert not r.updates["bias"].any()
    assert r.state.hyperparams["momentum"] == np.float32(0.999)
    careless = optax.inject_hyperparams(polyak.auto_adamw)(
        weight_decay=0.1, mask=lambda params: jax.tree.map(lambda x: x.ndim > 1, params)
    )
    with pytest.warns(RuntimeWarning, match="static_args"):
        jax.eval_shape(lambda x: careless.update(x, careless.init(x), x), r.params)


def stops_at_the_minimum(r):
    fits_to(1e-2)(r)
    assert optax.tree.get(r.state, "num_steps") < 200 * 16


CHECKS = {
    "Swapping Adam for auto_adamw": trains_in_each_library,
    "Migrating a checkpoint": migrates,
    "FlowJAX": fits_the_flow,
    "Clipping": clips,
    "Large batches for a line search": accumulates,
    "Gradient accumulation": equals_large_batches,
    "Directions": takes_one_polyak_step,
    "The lasso": fits_like(Lasso(0.1), 1e-4),
    "Weight decay": fits_like(Ridge(0.1 * 256), 0.05),
    "A constraint": fits_like(LinearRegression(positive=True), 1e-4),
    "Stopping": stops_at_the_minimum,
    "A group lasso": solves_the_group_lasso,
    "Flax NNX": keeps_masks_and_statistics,
    "Flax Linen": updates_the_statistics,
    "Equinox": learns,
    "NumPyro": finds_the_posterior,
    "Saving and restoring": restores,
    "A bound for each batch": fits_the_counts,
    "Schedules": keeps_the_mask_and_the_momentum,
    "Sharding": learns,
    "Data too large for a device": streams,
    "From optax.polyak_sgd": same_steps,
    "From JAXopt": fits_to(1e-2),
    "Fine-tuning": keeps_the_base,
    "Lookahead": learns,
    "Sweeps": sweeps,
    "Gradients of the solution": has_the_implicit_gradient,
    "A whole program": fits_in_five_ways,
}


@pytest.mark.parametrize("name", CHECKS)
def test_recipe(name):
    CHECKS[name](execute(name))


def test_every_recipe_has_a_check():
    assert RECIPES.keys() - CHECKS.keys() == {  # the set-ups
        "Flax, Equinox and other frameworks",
        "The lower bound f_min",
        "Precision, sharding and vmap",
        "Checkpoints",
        "Optax pipelines",
        "Penalties",
        "minimize",
        "Moving from Optax's and JAXopt's optimizers",
    }


@pytest.mark.parametrize("name", polyak.__all__)
def test_docstring_example(name):
    text = getattr(polyak, name).__doc__
    test = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert any(example.want for example in test.examples)
    assert not doctest.DocTestRunner().run(test).failed


@pytest.mark.parametrize("name", sorted({*polyak.__all__} - {"MinimizeResult"}))
def test_a_docstring_describes_each_argument_and_the_result(name):
    function = getattr(polyak, name)
    before, returns, _ = inspect.getdoc(function).partition("\nReturns:\n")
    described = re.findall(r"^    (\w+): ", before.partition("\nArgs:\n")[2], re.MULTILINE)
    parameters = inspect.signature(function).parameters
    assert returns
    if name.startswith("scale_by_"):  # its optimizer describes them
        optimizer = name.removeprefix("scale_by_")
        assert f"`{optimizer}`, whose settings it takes" in before
        shared = inspect.signature(getattr(polyak, optimizer)).parameters
        assert all(shared[key] == parameter for key, parameter in parameters.items())
    else:
        assert described == [*parameters]


def test_the_table_of_statuses_is_the_codes():
    page = (ROOT / "docs" / "minimize.md").read_text("utf-8")
    listed = re.findall(r'^\| `"(\w+)"` \| (\d+) \|', page, re.MULTILINE)
    assert listed == [(status.name, str(status.value)) for status in Status]


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert sorted(re.findall(r"^   (\w+)$", page, re.MULTILINE)) == sorted(polyak.__all__)
