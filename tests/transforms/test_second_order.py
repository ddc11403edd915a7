import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

from jspsa import transforms

HESSIAN = np.array([[1000.0, 990.0, 0.0], [990.0, 1000.0, 5.0], [0.0, 5.0, 4.0]], np.float32)
PARAMS = {"a": jnp.array([1.0, -2.0]), "b": jnp.float32(3.0), "frozen": jnp.ones(2), "n": 7}
MASK = {"a": True, "b": True, "frozen": False, "n": True}


def loss(params, shift, key):
    x = jnp.append(params["a"], params["b"]) - shift * params["frozen"][0]
    return x @ HESSIAN @ x / 2 + 1e-3 * jax.random.normal(key)


def train(tx, steps):
    def step(_, carry):
        params, state = carry
        updates, state = tx.update(None, state, params, value_fn=loss, shift=0.5)
        return optax.apply_updates(params, updates), state

    return jax.jit(lambda: jax.lax.fori_loop(0, steps, step, (PARAMS, tx.init(PARAMS))))()


def test_untuned_it_solves_an_ill_conditioned_problem():
    params, state = train(optax.chain(transforms.newton(mask=MASK), optax.identity()), 600)
    np.testing.assert_allclose(np.append(params["a"], params["b"]), 0.5, atol=0.01)
    np.testing.assert_allclose(transforms.last_hessian(state), HESSIAN, rtol=0.2, atol=10)
    assert np.all(params["frozen"] == 1) and params["n"] == 7
    assert transforms.last_value(state) < 0.01


def test_an_eager_update_is_the_newton_step():
    tx = transforms.newton(0.5, c=1.0, recursion="regular", initial_hessian=4.0)
    x = jnp.array([3.0])
    state = transforms.reseed(tx.init(x), 5)
    # In one dimension the estimates are exact: the gradient is 6, and H the mean of 4 and 2.
    updates, state = tx.update(None, state, x, value_fn=lambda x: jnp.sum(x**2))
    assert updates[0] == pytest.approx(-0.5 * 6 / 3)
    updates, later = tx.update(None, state, x, value_fn=lambda x: jnp.nan)
    assert updates[0] == 0 and transforms.last_hessian(later) == 3


def test_a_state_saved_by_release_0_1_continues_as_it_did_there(stored_files):
    """The file holds the parameters and the state after 20 such updates, and after 30."""
    tx = transforms.newton(0.1, c=0.2, key=3)

    @jax.jit
    def step(x, state):
        updates, state = tx.update(
            None, state, x, value_fn=lambda x, key: jnp.sum(x**4) + 0.01 * jax.random.normal(key)
        )
        return x + updates, state

    blank = (jnp.ones(3), tx.init(jnp.ones(3)))
    stored = (stored_files / "newton-state-0.1.msgpack").read_bytes()
    now, expected = serialization.from_bytes((blank, blank), stored)
    for _ in range(10):
        now = step(*now)
    # Equal on the machine that wrote the file. Another processor may round otherwise.
    chex.assert_trees_all_close(now, expected, rtol=1e-4, atol=1e-6)


def test_an_eager_calibration_calls_a_numpy_objective_plainly():
    seen = []

    def simulator(x):
        seen.append(np.asarray(x))
        return float(np.sum(seen[-1] ** 2))

    tx, x = transforms.newton(), jnp.array([3.0])
    _, state = tx.update(None, tx.init(x), x, value_fn=simulator)
    assert len(seen) > 4 and transforms.last_hessian(state)[0, 0] == pytest.approx(2, rel=0.1)


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="no Newton transform"):
        transforms.last_hessian(optax.sgd(0.1).init(PARAMS))
    with pytest.raises(ValueError, match="GiB"):
        transforms.newton().init(jnp.ones(10**6))
