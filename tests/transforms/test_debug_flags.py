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


@pytest.mark.parametrize("rate", [0.25, None])
def test_eager_steps_make_no_nan_and_may_call_numpy(rate):
    tx, x = transforms.spsa(rate, 0.5), jnp.ones(1)
    state = tx.init(x)
    for _ in range(3):
        updates, state = tx.update(None, state, x, value_fn=lambda x: np.sum(np.asarray(x) ** 2))
    assert updates[0] == pytest.approx(-2 * (rate or transforms.last_rate(state))) and updates < 0
