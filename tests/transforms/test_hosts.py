"""The transforms inside real training libraries."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx, serialization
from flax.training.train_state import TrainState
from orbax import checkpoint
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jspsa
from jspsa import transforms

INPUTS = np.random.default_rng(0).normal(size=(16, 2)).astype(np.float32)
TARGETS = INPUTS @ np.float32([[1.0], [-2.0]]) + 0.5


def error(outputs):
    return jnp.mean((outputs - TARGETS) ** 2)


def repeat(step, state, times=200):
    for _ in range(times):
        state = step(state)
    return state


def linen_state(tx):
    params = {"params": {"kernel": jnp.zeros((2, 1)), "bias": jnp.zeros(1)}}
    return TrainState.create(apply_fn=linen.Dense(1).apply, params=params, tx=tx)


def linen_loss(params):
    return error(linen.Dense(1).apply(params, INPUTS))


def test_linen_with_a_bound_objective_or_with_value_and_grad():
    bound = linen_state(transforms.spsa(0.1, value_fn=linen_loss))
    step = jax.jit(lambda state: state.apply_gradients(grads=state.params))
    assert linen_loss(repeat(step, bound).params) < 1e-4

    @jax.jit
    def step_by_gradient(state):
        _, grads = jspsa.value_and_grad(linen_loss)(state.params, key=state.step)
        return state.apply_gradients(grads=grads)

    assert linen_loss(repeat(step_by_gradient, linen_state(optax.sgd(0.1))).params) < 1e-4
    with pytest.raises(ValueError, match=r"TrainState\.apply_gradients, bind it"):
        step(linen_state(transforms.spsa(0.1)))


def test_nnx_optimizer():
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, transforms.spsa(0.05, momentum=0.5), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph, params, rest = nnx.split(model, nnx.Param, ...)

        def loss(params, batch):
            return error(nnx.merge(graph, params, rest)(batch))

        optimizer.update(model, params, value_fn=loss, batch=INPUTS)

    for _ in range(200):
        step(model, optimizer)
    assert error(model(INPUTS)) < 1e-4
    assert transforms.last_value(optimizer.opt_state) < 1e-2


@pytest.mark.parametrize("filtered", [True, False])
def test_equinox_module(filtered, tmp_path):
    model = equinox.nn.MLP(2, 1, 1, 0, key=jax.random.key(0))  # Holds functions as leaves.
    tx = transforms.spsa(0.05, momentum=0.5)

    @equinox.filter_jit
    def step(carry):
        model, state = carry
        params = equinox.filter(model, equinox.is_array) if filtered else model

        def loss(params):
            return error(jax.vmap(equinox.combine(params, model))(INPUTS))

        updates, state = tx.update(None, state, params, value_fn=loss)
        return equinox.apply_updates(model, updates), state

    model, state = repeat(step, (model, tx.init(model)))
    assert error(jax.vmap(model)(INPUTS)) < 1e-4
    equinox.tree_serialise_leaves(tmp_path / "state.eqx", state)
    assert equinox.tree_equal(
        equinox.tree_deserialise_leaves(tmp_path / "state.eqx", tx.init(model)), state
    )


def through_flax(state, blank, folder):
    return serialization.from_bytes(blank, serialization.to_bytes(state))


def through_orbax(state, blank, folder):
    with checkpoint.StandardCheckpointer() as saver:
        saver.save(folder / "state", state)
        saver.wait_until_finished()
        return saver.restore(folder / "state", blank)


@pytest.mark.parametrize("round_trip", [through_flax, through_orbax])
def test_a_restored_state_continues_bit_for_bit(round_trip, tmp_path):
    tx = transforms.spsa(0.02, momentum=0.5, key=jax.random.key(5), value_fn=linen_loss)
    step = jax.jit(lambda state: state.apply_gradients(grads=state.params))
    halfway = repeat(step, linen_state(tx), 5)
    blank = jax.tree.map(jnp.zeros_like, halfway)
    restored = round_trip(halfway, blank, tmp_path)
    jax.tree.map(np.testing.assert_array_equal, repeat(step, restored, 5), repeat(step, halfway, 5))


def test_trains_a_digit_classifier_on_its_error_rate():
    images, labels = load_digits(return_X_y=True)
    images = np.float32(images - images.mean(axis=0)) / 16
    train, held_out, train_labels, held_out_labels = train_test_split(
        images, labels, random_state=0
    )

    def error_rate(weights, images=train, labels=train_labels):
        return jnp.mean(jnp.argmax(images @ weights, axis=1) != labels)

    tx = optax.chain(
        transforms.estimate_gradient(c=0.1), optax.adam(optax.linear_schedule(0.01, 0, 8000))
    )

    def step(carry, _):
        weights, state = carry
        updates, state = tx.update(None, state, weights, value_fn=error_rate)
        return (optax.apply_updates(weights, updates), state), None

    start = jnp.zeros((64, 10))
    (weights, _), _ = jax.lax.scan(step, (start, tx.init(start)), length=8000)
    assert not jax.jit(jax.grad(error_rate))(weights).any()
    assert 1 - error_rate(weights, held_out, held_out_labels) >= 0.9
