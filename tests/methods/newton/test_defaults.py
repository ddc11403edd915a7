"""The untuned methods. Each group of tests shares one objective, and so its compilations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jspsa
from jspsa import problems
from jspsa.methods import newton_spsa3

NAMES = ["newton_spsa", "newton_spsa3", "newton_rdsa"]
QUADRATIC, FOURTH, ELLIPSOID = problems.quadratic(), problems.fourth_order(), problems.ellipsoid()


def double_well(x):
    return (x[0] ** 2 - 1) ** 2 + jnp.sum(x[1:] ** 2)


def mixture(x, which, noise, state_noise, scale, key):
    losses = jnp.stack([QUADRATIC.loss(x), FOURTH.loss(x), ELLIPSOID.loss(x), double_well(x)])
    deviation = noise + state_noise * jnp.sqrt(1 + jnp.sum(x**2))
    return scale * (losses[which] + deviation * jax.random.normal(key))


def study(name, which, noise=0.0, state_noise=0.0, scale=1.0, start=1.0, replications=8):
    args = (jnp.int32(which), *map(jnp.float32, (noise, state_noise, scale)))
    options = {"budget": 10_000, "replications": replications, "final_measurements": 0}
    found = jspsa.replicate(mixture, jnp.full(10, start), args=args, method=name, **options)
    assert found.success.all() and found.x.dtype == jnp.float32
    return found


@pytest.mark.parametrize("name", NAMES)
def test_published_problems(name):
    for which, problem, metric in [(0, QUADRATIC, "nmse"), (1, FOURTH, "normalized_loss")]:
        score = problem.score(study(name, which, state_noise=0.1), metric)
        assert score.mean < 0.004 + score.standard_error
        assert score.values.max() < 0.02


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("name", NAMES)
def test_ill_conditioned_quadratic_in_any_units(name, scale):
    found = study(name, 2, noise=0.01, scale=scale)
    assert ELLIPSOID.score(found, "loss").median < 1e-3
    truth = scale * np.asarray(jax.hessian(ELLIPSOID.loss)(jnp.zeros(10)), float)
    ratios = np.array([scipy.linalg.eigvalsh(estimate, truth) for estimate in found.hessian])
    assert np.median(np.abs(ratios - 1).max(axis=1)) < 0.5


@pytest.mark.parametrize("name", NAMES)
def test_leaves_an_exact_saddle(name):
    found = study(name, 3, start=0.0)
    assert jax.vmap(double_well)(found.x).max() < 1e-8


def test_one_parameter_from_a_concave_start():
    def loss(x, key):
        return -jnp.exp(-((x - 2) ** 2)) + 1e-3 * jax.random.normal(key)

    result = jspsa.minimize(loss, jnp.float32(0.7), method="newton_rdsa", budget=1500)
    assert result.x == pytest.approx(2, abs=0.01)
    assert result.hessian[0, 0] == pytest.approx(2, rel=0.15)


COUPLED = np.array([[10.0, 9.0, 3.0], [9.0, 10.0, 2.0], [3.0, 2.0, 2.0]])
TARGET = np.array([2.0, -1.0, 0.5])
WIDE = (np.full(3, -50.0), np.full(3, 50.0))


def bowl(x):
    return float((x - TARGET) @ COUPLED @ (x - TARGET) / 2)


def on_host(fun, bounds=WIDE, method="newton_spsa3", **options):
    options = options if "steps" in options else {"budget": 1500} | options
    return jspsa.minimize(fun, np.zeros(3), method=method, bounds=bounds, jit=False, **options)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        ([-5, -5, -5], [1, 5, 5]),  # A face.
        ([-5, -0.1, -5], [0.5, 5, 0.2]),
        ([-1, -1, -1], [0, 0.5, 0.25]),  # A corner, and a start on the bound.
        ([-5, 0, -5], [5, 0, 5]),  # A fixed parameter.
        ([-5, -1.001, -5], [2.001, 5, 5]),  # Just inside.
    ],
)
def test_reaches_the_constrained_optimum_from_inside(lower, upper):
    seen = []
    bounds = scipy.optimize.Bounds(lower, upper)
    result = on_host(lambda x: seen.append(x) or bowl(x), bounds)
    exact = scipy.optimize.minimize(bowl, np.zeros(3), bounds=bounds, tol=1e-14)
    np.testing.assert_allclose(result.x, exact.x, atol=1e-4)
    assert np.all((np.array(seen) >= lower) & (np.array(seen) <= upper))
    assert not result.hessian[np.equal(lower, upper)].any()


def test_common_random_numbers_that_leave_noise_in_the_slope():
    def loss(x, seed):
        rng = np.random.default_rng(seed)
        return bowl(x + 0.1 * rng.standard_normal(3)) + 100 * rng.standard_normal()

    # The mean of 1000 shifts would leave a loss of about 1e-4.
    assert bowl(on_host(loss, crn=True, budget=3000).x) < 5e-3


def test_backs_away_from_nan_and_bears_random_failures():
    rng = np.random.default_rng(0)
    result = on_host(lambda x: np.nan if x[0] > 2.05 or rng.random() < 0.05 else bowl(x))
    assert result.success and result.skipped > 0
    assert bowl(result.x) < 1e-4


@pytest.mark.parametrize("key", range(2))
def test_returns_from_a_cliff(key):
    def loss(x):  # Nearly flat on one side, so a Newton step overshoots far up the other.
        z = np.minimum(3 * (x + np.array([3, -5, 1])), 500)
        return np.sum(np.exp(z) - z - 1)

    assert on_host(loss, bounds=(-np.inf, np.inf), key=key, budget=8000).fun < 1e-8


def test_small_budgets_descend():
    assert bowl(on_host(bowl, budget=60).x) < 0.5 * bowl(np.zeros(3))


def test_an_idle_parameter_does_no_harm():
    result = on_host(lambda x: (x[0] - 1) ** 2 + (x[0] + x[1]) ** 2, bounds=(-np.inf, np.inf))
    np.testing.assert_allclose(result.x[:2], [1, -1], atol=1e-6)
    assert abs(result.x[2]) < 1e3


def test_warm_start_takes_its_share_of_the_steps():
    warm = jspsa.methods.spsa(a=0.05, c=0.1)
    method = newton_spsa3(warm_start=0.25, warm_start_method=warm)
    both = on_host(bowl, method=method, steps=400, history=[100])
    np.testing.assert_array_equal(both.history.x[0], on_host(bowl, method=warm, steps=100).x)
    assert both.nit == 400 and bowl(both.x) < 1e-10
