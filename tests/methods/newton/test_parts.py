import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jspsa
from jspsa import estimators
from jspsa.estimators.hessian import curvature_of
from jspsa.methods import newton, newton_rdsa, newton_spsa
from jspsa.methods.newton.definite import as_map
from jspsa.methods.newton.recursions import Observation

ESTIMATORS = [estimators.hessian_spsa(), estimators.hessian_spsa3(), estimators.hessian_rdsa()]


def symmetric(size, seed=0):
    matrix = np.random.default_rng(seed).standard_normal((size, size))
    return matrix + matrix.T


def squared_errors(recursion, estimator, size, steps, runs=1, noise=0.0):
    """Of a recursion that starts from 0 on a quadratic: a row for each run."""
    truth = jnp.asarray(symmetric(size))

    def run(key):
        def step(carry, k):
            draw_key, noise_key = jax.random.split(jax.random.fold_in(key, k))
            directions = estimator.draw(draw_key, truth[0])
            curvature = curvature_of(truth, directions) + noise * jax.random.normal(noise_key)
            carry = recursion.update(
                *carry, Observation(estimator, directions, curvature, k, 1.0), None
            )
            return carry, jnp.sum((carry[0] - truth) ** 2) / jnp.sum(truth**2)

        return jax.lax.scan(step, (0 * truth, recursion.start(truth.dtype)), jnp.arange(steps))[1]

    return np.asarray(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), runs)))


def test_improved_spsa3_converges_at_the_published_rate(x64):
    # The theorem: the mean squared error is O(exp(-2 b0 n^(1 - r) / (1 - r))).
    b0, r, n = 0.05, 0.6, np.array([1000, 8000])
    recursion = newton.improved(b0=b0, r=r, definite_feedback=False)
    errors = squared_errors(recursion, ESTIMATORS[1], 3, n[1], runs=64).mean(0)[n - 1]
    exponents = -2 * b0 * n ** (1 - r) / (1 - r)
    assert np.diff(np.log(errors)) / np.diff(exponents) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_stable_error_never_grows_and_reaches_rounding(estimator, x64):
    errors = squared_errors(newton.stable(), estimator, 10, 8000, runs=4)
    assert np.all(np.diff(errors**0.5) < 1e-15)
    assert errors[:, -1].max() ** 0.5 < 1e-14


def test_stable_averages_noise_away():
    errors = squared_errors(newton.stable(), ESTIMATORS[0], 4, 4000, runs=64, noise=1.0).mean(0)
    assert errors[-1] / errors[999] == pytest.approx(1 / 4, rel=0.3)


@given(st.integers(0, 1000))
def test_maps_agree_with_scipy(seed):
    hessian = symmetric(3, seed).astype(np.float32)

    def mapped(choice):
        spectrum = jax.jit(type(choice).__call__)(choice, hessian, 3, 0.0)
        return spectrum.matrix(spectrum.values)

    square = hessian.astype(float) @ hessian
    published = scipy.linalg.sqrtm(square + 2.0 * np.eye(3) / 4)
    np.testing.assert_allclose(mapped(newton.square_root(delta=2.0)), published, atol=1e-4)
    np.testing.assert_allclose(mapped(newton.absolute()), scipy.linalg.sqrtm(square), atol=1e-4)
    assert np.linalg.cond(mapped(newton.absolute(floor=0.5))) < 2.001
    shifted = mapped(as_map(shift))
    np.testing.assert_allclose(shifted, hessian + 20 * np.eye(3), atol=1e-4)


def test_different_parts_never_share_a_compiled_program():
    parts = [
        *ESTIMATORS,
        newton.absolute(),
        newton.square_root(),
        newton.regular(),
        newton.stable(),
    ]
    for first, second in itertools.combinations(map(jax.tree.structure, parts), 2):
        assert first != second


def shift(matrix):
    return matrix + 20 * jnp.eye(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recursion": "improve"}, "Did you mean 'improved'"),
        ({"positive_definite": "clip"}, "square_root"),
        ({"positive_definite": newton.absolute}, "Call the factory"),
        ({"alpha": 1.0}, "Pass `a` too"),
        ({"gamma": 0.1}, "Pass `c` too"),
        ({"max_step": 0}, "`max_step`"),
        ({"blocking": -1.0}, "`blocking`"),
        ({"refresh": 1}, "at least 4"),
        ({"warm_start": 1.0}, "`warm_start`"),
        ({"warm_start_method": jspsa.methods.spsa()}, "needs a share"),
        ({"initial_hessian": [[1, 2], [0, 1]]}, "symmetric"),
        ({"initial_hessian": np.nan}, "finite"),
        ({"initial_hessian": "identity"}, "a number or an array"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        newton_spsa(**options)


NEARLY_SIGNS = jspsa.perturbations.asymmetric_bernoulli(1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integer": True}, "continuous parameters"),
        ({"projection": lambda x: x}, "no `projection`"),
        ({"x0": jnp.ones(10**6)}, "GiB.*first-order"),
        ({"budget": 4}, "too small"),
        ({"method": newton_spsa(initial_hessian=np.eye(3))}, "2 x 2 matrix"),
        ({"method": newton_spsa(warm_start=0.01)}, "leaves the warm start 1 measurements"),
        ({"method": newton_spsa(warm_start=0.1), "budget": None, "steps": 5}, "less than one step"),
        ({"method": newton_rdsa(perturbation=NEARLY_SIGNS)}, "float64"),
    ],
)
def test_runs_that_cannot_be_honoured_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jspsa.minimize(
            jnp.sum, **{"x0": jnp.ones(2), "method": "newton_spsa", "budget": 100} | options
        )
