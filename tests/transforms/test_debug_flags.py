"""JAX's debugging flags find nothing to object to in a sound objective's steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa import estimators, transforms

PARAMS = {"tall": np.ones((33, 2), np.float32), "flat": np.ones(3, np.float32), "one": 1.0}


def loss(params):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        yield


@pytest.mark.parametrize(
    "estimator",
    [
        estimators.spsa(directions=2),
        estimators.rdsa(),
        estimators.rdsa(perturbation="asymmetric_bernoulli"),
        estimators.fdsa(one_sided=True),
    ],
)
def test_no_gradient_estimator_promotes_a_rank(estimator):
    gradient = jspsa.grad(loss, estimator=estimator, scales=jax.tree.map(np.ones_like, PARAMS))
    assert jax.eval_shape(lambda: gradient(PARAMS, key=0))["tall"].shape == (33, 2)


@pytest.mark.parametrize("name", ["spsa", "spsa3", "rdsa"])
def test_no_hessian_estimator_promotes_a_rank(name):
    hessian = estimators.estimate_hessian(loss, estimator=name)
    assert jax.eval_shape(lambda: hessian(PARAMS, key=0)).shape == (70, 70)


def test_an_eager_step_makes_no_nan():
    tx, x = transforms.spsa(0.25, 0.5), jnp.ones(1)
    updates, _ = tx.update(None, tx.init(x), x, value_fn=loss)
    assert updates == -0.5
