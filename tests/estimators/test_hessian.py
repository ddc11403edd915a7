import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jspsa import estimators, perturbations
from jspsa.estimators import hessian as module

HESSIAN = np.array([[2.0, -0.7, 0.3], [-0.7, 1.0, 0.5], [0.3, 0.5, -3.0]])
SLOPE = np.array([1.0, -2.0, 0.5])
CENTER, REACH = np.array([0.3, -0.2, 1.0]), np.array([0.5, 2.0, 0.1])
# Three-point Gauss rules have the moments of their laws up to the fifth, and so stand for them.
LEGENDRE, HERMITE = np.polynomial.legendre.leggauss(3), np.polynomial.hermite_e.hermegauss(3)
SIGNS = ([-1.0, 1.0], [1.0, 1.0])
CASES = {
    "spsa": (estimators.hessian_spsa(), SIGNS),
    "spsa3": (estimators.hessian_spsa3(), SIGNS),
    "uniform": (estimators.hessian_rdsa(), LEGENDRE),
    "gaussian": (estimators.hessian_rdsa(perturbation="gaussian"), HERMITE),
    "bernoulli": (
        estimators.hessian_rdsa(perturbation=perturbations.asymmetric_bernoulli(0.5)),
        ([-1.0, 1.5], [1.5, 1.0]),
    ),
}


def quadratic(x):
    return x @ HESSIAN @ x / 2 + SLOPE @ x


def exact_mean(name, function, monkeypatch):
    """The mean of ``function(estimator, key)`` over every draw. The key is the draw itself."""
    estimator, (values, weights) = CASES[name]
    shape = (2, 3) if name.startswith("spsa") else (3,)
    picks = np.array(list(itertools.product(range(len(values)), repeat=np.prod(shape))))
    chances = np.prod((np.array(weights) / np.sum(weights))[picks], axis=1)
    if name.startswith("spsa"):
        monkeypatch.setattr(module, "_two_signs", lambda key, like: (key[0], key[1]))
    else:
        law = estimator.perturbation
        moments = {"second_moment": law.second_moment, "fourth_moment": law.fourth_moment}
        law = perturbations.custom(lambda key, shape, dtype: key, **moments)
        estimator = estimators.hessian_rdsa(perturbation=law)
    draws = np.array(values)[picks].reshape(-1, *shape)
    results = jax.jit(jax.vmap(lambda draw: function(estimator, draw)))(draws)
    return jax.tree.map(lambda leaf: np.tensordot(chances, leaf, 1), results)


@pytest.mark.parametrize("name", CASES)
def test_estimates_are_unbiased_and_feedback_has_mean_zero(name, monkeypatch, x64):
    def parts(estimator, key):
        values = jax.vmap(quadratic)(estimator.probes(key, CENTER, REACH))
        feedback = estimator.feedback(estimator.draw(key, CENTER), HESSIAN)
        return *estimator.combine(key, CENTER, REACH, values), feedback, feedback**2

    gradient, hessian, feedback, square = exact_mean(name, parts, monkeypatch)
    np.testing.assert_allclose(gradient, HESSIAN @ CENTER + SLOPE, atol=1e-10)
    np.testing.assert_allclose(hessian, HESSIAN, atol=1e-10)
    np.testing.assert_allclose(feedback, 0, atol=1e-12)
    assert np.all(square > 0.01)


@given(st.sampled_from(["spsa", "spsa3"]), st.integers(0, 1000))
def test_feedback_of_the_true_hessian_removes_all_error(name, seed):
    estimator, key = CASES[name][0], jax.random.key(seed)
    values = np.array([quadratic(x) for x in np.asarray(estimator.probes(key, jnp.zeros(3), 1.0))])
    _, hessian = estimator.combine(key, jnp.zeros(3), 1.0, values)
    feedback = estimator.feedback(estimator.draw(key, jnp.zeros(3)), HESSIAN)
    np.testing.assert_allclose(hessian - feedback, HESSIAN, atol=1e-4)


def test_estimate_hessian_of_a_noisy_pytree_function():
    def fun(params, scale, key):
        x = jnp.append(params["a"], params["b"])
        return scale * quadratic(x) + 0.01 * jax.random.normal(key) + params["count"]

    params = {"a": jnp.ones(2), "b": 0.5, "count": 3}
    estimate = estimators.estimate_hessian(fun, estimator="rdsa", c=0.5)
    keys = jax.random.split(jax.random.key(0), 20_000)
    draws = np.asarray(jax.jit(jax.vmap(lambda key: estimate(params, 2.0, key=key)))(keys))
    assert np.all(np.abs(draws.mean(0) - 2 * HESSIAN) < 4 * draws.std(0) / len(keys) ** 0.5)
    np.testing.assert_array_equal(draws, draws.transpose(0, 2, 1))


def test_laws_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="0 for the rademacher law"):
        estimators.hessian_rdsa(perturbation="rademacher")
    with pytest.raises(ValueError, match="fourth_moment"):
        estimators.hessian_rdsa(
            perturbation=perturbations.custom(jax.random.normal, second_moment=1)
        )
    nearly_signs = estimators.hessian_rdsa(perturbation=perturbations.asymmetric_bernoulli(1e-4))
    with pytest.raises(ValueError, match="float64"):
        estimators.estimate_hessian(quadratic, estimator=nearly_signs)(jnp.ones(3), key=0)
