import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jspsa
from jspsa import Status


def test_a_replication_depends_on_the_key_and_its_number_alone(
    problem, usual, replicate, reference, assert_close
):
    assert_close(replicate(3), reference.select(slice(3)))
    assert_close(replicate(memory_limit=5000), reference)
    assert_close(jspsa.minimize(problem, problem.x0, **usual), reference[0])
    assert_close(jax.jit(lambda key: replicate(key=key).x)(jax.random.key(0)), reference.x)
    assert np.all(replicate(key=1).x != reference.x)


def test_the_spread_of_the_answers_matches_the_closed_form():
    """With constant gains on x^2 / 2, x <- (1 - a) x + noise of variance a^2 / (2 c^2)."""
    a, c, count = 0.2, 0.5, 4096
    study = jspsa.replicate(
        lambda x, key: x**2 / 2 + jax.random.normal(key),
        jnp.zeros(()),
        method=jspsa.methods.spsa(a=a, alpha=0, c=c, gamma=0),
        steps=100,
        replications=count,
    )
    deviation = (a**2 / (2 * c**2) / (1 - (1 - a) ** 2)) ** 0.5
    assert stats.kstest(study.x / deviation, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(study.x[1:], study.x[:-1])[0, 1]) < 4 / count**0.5


def test_a_replication_that_overflows_leaves_the_others_alone(replicate, reference):
    starts = np.ones((37, 3), np.float32)
    starts[5] = 1e4
    study = replicate(None, starts, stacked_x0=True)
    assert study.status[5] == Status.NONFINITE and np.isfinite(study.x[5]).all()
    assert study.nfev[5] < 400 and "1 of 37: Stopped on NaN" in study.message
    others = np.arange(37) != 5
    np.testing.assert_array_equal(study.x[others], reference.x[others])


def test_starts_can_be_drawn_for_each_replication(replicate):
    def draw(key):
        return jax.random.normal(key, (3,))

    study = replicate(x0=draw)
    assert len(np.unique(study.x0[:, 0])) == 37
    np.testing.assert_array_equal(study.history.x[:, 0], study.x0)
    np.testing.assert_array_equal(replicate(35, draw).x, study.x[:35])


def test_a_start_that_numpy_draws_from_the_key_is_never_traced(replicate):
    def draw(key):
        return np.random.default_rng(jax.random.key_data(key).tolist()).uniform(size=3)

    study = replicate(x0=draw)
    assert len(np.unique(study.x0[:, 0])) == 37
    np.testing.assert_array_equal(replicate(35, draw).x0, study.x0[:35])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"replications": None}, "Pass `replications`"),
        ({"replications": 0}, "at least 1"),
        ({"x0": np.ones((2, 3)), "stacked_x0": True}, "holds 2 starts"),
        ({"x0": 1.0, "stacked_x0": True}, "first axis"),
        ({"x0": lambda key: np.random.randn(3)}, "same start.*`seed`"),
        ({"x0": lambda key: np.random.default_rng().normal(size=3)}, "same start"),
        ({"memory_limit": 2}, "limit is in bytes"),
        ({"devices": "gpu"}, r"jax\.devices\(\)"),
        ({"jit": False, "memory_limit": 1e9}, "does not apply"),
    ],
)
def test_bad_input_names_its_cause(replicate, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        replicate(**options)
