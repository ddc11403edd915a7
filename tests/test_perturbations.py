import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jspsa import perturbations

LAWS = {
    "rademacher": perturbations.rademacher(),
    "uniform": perturbations.uniform(1.5),
    "asymmetric": perturbations.asymmetric_bernoulli(0.5),
    "gaussian": perturbations.gaussian(),
    "custom": perturbations.custom(jax.random.laplace, second_moment=2, fourth_moment=24),
}


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_samples_have_the_declared_moments(law):
    draws = np.asarray(law.sample(jax.random.key(0), (200_000,), jnp.float32), float)
    for power, moment in [(1, 0), (2, law.second_moment), (4, law.fourth_moment)]:
        assert abs(np.mean(draws**power) - moment) <= 4 * np.std(draws**power) / draws.size**0.5


def test_signs_are_uncorrelated_within_and_across_words():
    count = 20_000
    signs = np.asarray(LAWS["rademacher"].sample(jax.random.key(1), (count, 70), jnp.float32))
    assert np.abs(signs.T @ signs / count - np.eye(70)).max() < 5 / count**0.5


@pytest.mark.parametrize("name", ["rademacher", "uniform", "asymmetric"])
def test_draws_do_not_depend_on_x64(name):
    narrow = LAWS[name].sample(jax.random.key(2), (40,), jnp.float32)
    with jax.enable_x64(True):
        wide = np.asarray(LAWS[name].sample(jax.random.key(2), (40,), jnp.float64))
    np.testing.assert_allclose(wide, narrow, rtol=1e-6)
    assert np.abs(wide).max() <= LAWS[name].extent


@settings(max_examples=6)
@given(st.lists(st.integers(0, 9), max_size=3))
def test_signs_fill_any_shape(shape):
    signs = jax.jit(lambda key: LAWS["rademacher"].sample(key, tuple(shape), jnp.float32))
    drawn = np.asarray(signs(jax.random.key(0)))
    assert drawn.shape == tuple(shape)
    assert np.all(np.abs(drawn) == 1)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: perturbations.uniform(0), "eta.*positive"),
        (lambda: perturbations.asymmetric_bernoulli(-1), "epsilon.*positive"),
        (lambda: perturbations.custom(abs, second_moment=2, fourth_moment=1), "fourth_moment"),
    ],
)
def test_impossible_laws_are_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()
