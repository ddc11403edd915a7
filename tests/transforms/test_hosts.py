"""The transforms inside real training libraries."""

import functools

import chex
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, serialization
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


class Scaled(equinox.Module):
    weight: jax.Array
    factor: float


def scaled_loss(model):
    return (model.factor * model.weight - 3) ** 2


@pytest.mark.parametrize(
    "tx",
    [transforms.spsa(0.1, crn=True), transforms.spsa(momentum=0.5), transforms.newton(0.1, 0.1)],
    ids=["given", "automatic", "newton"],
)
def test_a_modules_python_numbers_get_no_update(tx):
    linear = equinox.nn.Linear(2, 1, key=jax.random.key(0))
    model = equinox.nn.Sequential([equinox.nn.Dropout(0.5), linear])

    def loss(model, key):
        assert type(model[0].p) is float
        return jnp.sum(model(jnp.ones(2), key=key) ** 2)

    update = functools.partial(tx.update, None, value_fn=loss)
    updates, _ = equinox.filter_eval_shape(update, tx.init(model), model)
    assert updates[0].p == updates[0].inference == 0
    assert updates[1].weight.shape == (1, 2)


@pytest.mark.parametrize(
    ("tx", "jit"),
    [
        (optax.chain(transforms.estimate_gradient(), optax.adam(0.1)), equinox.filter_jit),
        (transforms.spsa(0.5, momentum=0.5), jax.jit),
    ],
    ids=["a later link", "jit"],
)
def test_they_stay_untrained_when_something_makes_arrays_of_them(tx, jit):
    @jit
    def step(carry):
        model, state = carry
        updates, state = tx.update(None, state, model, value_fn=scaled_loss)
        return equinox.apply_updates(model, updates), state

    model = Scaled(jnp.float32(1), 0.5)
    model, _ = repeat(step, (model, tx.init(model)))
    assert model.factor == 0.5 and model.weight == pytest.approx(6, abs=0.01)


def test_a_python_float_in_a_plain_container_is_still_a_parameter():
    tx, params = transforms.spsa(0.25, 0.5, mask=[False, True]), [jnp.ones(1), 3.0]
    assert tx.update(None, tx.init(params), params, value_fn=lambda p: p[1] ** 2)[0][1] == -1.5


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


@pytest.mark.parametrize(("round_trip", "rate"), [(through_flax, 0.02), (through_orbax, None)])
def test_a_restored_state_continues_bit_for_bit(round_trip, rate, tmp_path):
    tx = transforms.spsa(rate, momentum=0.5, key=jax.random.key(5), value_fn=linen_loss)
    step = jax.jit(lambda state: state.apply_gradients(grads=state.params))
    halfway = repeat(step, linen_state(tx), 5)
    blank = jax.tree.map(jnp.zeros_like, halfway)
    restored = round_trip(halfway, blank, tmp_path)
    jax.tree.map(np.testing.assert_array_equal, repeat(step, restored, 5), repeat(step, halfway, 5))


@pytest.mark.parametrize(
    ("name", "tx"),
    [
        ("spsa", transforms.spsa(0.05, momentum=0.5, key=3)),
        ("rdsa", transforms.rdsa(0.05, 0.1, directions=2)),
        ("injected", optax.inject_hyperparams(transforms.spsa)(0.05)),
    ],
)
def test_a_state_saved_by_release_0_1_continues_as_it_did_there(name, tx, stored_files):
    """The file holds the parameters and the state after 5 such updates, and after 10."""

    def loss(params, key):
        bowl = jnp.sum(params["w"] ** 2) + jnp.sum((params["b"] - 1) ** 2)
        return bowl + 0.01 * jax.random.normal(key)

    @jax.jit
    def step(carry):
        params, state = carry
        updates, state = tx.update(None, state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    params = {"w": jnp.ones(4), "b": jnp.zeros(())}
    stored = serialization.msgpack_restore(
        (stored_files / "transform-states-0.1.msgpack").read_bytes()
    )
    now, expected = serialization.from_state_dict([(params, tx.init(params))] * 2, stored[name])
    # Equal on the machine that wrote the file. Another processor may round otherwise.
    chex.assert_trees_all_close(repeat(step, now, 5), expected, rtol=1e-4, atol=1e-5)


def test_trains_a_digit_classifier_on_its_error_rate():
    images, labels = load_digits(return_X_y=True)
    images = np.float32(images - images.mean(axis=0)) / 16
    train, held_out, train_labels, held_out_labels = train_test_split(
        images, labels, random_state=0
    )

    def error_rate(weights, images=train, labels=train_labels):
        return jnp.mean(jnp.argmax(images @ weights, axis=1) != labels)

    tx = transforms.spsa()

    def step(carry, _):
        weights, state = carry
        updates, state = tx.update(None, state, weights, value_fn=error_rate)
        return (optax.apply_updates(weights, updates), state), None

    start = jnp.zeros((64, 10))
    (weights, _), _ = jax.lax.scan(step, (start, tx.init(start)), length=4000)
    assert not jax.jit(jax.grad(error_rate))(weights).any()
    assert 1 - error_rate(weights, held_out, held_out_labels) >= 0.9


def test_optax_can_apply_the_updates_of_a_module_with_python_numbers():
    class Scaled(equinox.Module):
        weight: jax.Array
        factor: float = 2.0

    model, tx = Scaled(jnp.ones(1)), jspsa.transforms.spsa(0.125, c=0.5)
    state = tx.init(model)
    for _ in range(2):
        updates, state = tx.update(
            None, state, model, value_fn=lambda model: model.factor * jnp.sum(model.weight**2)
        )
        model = optax.apply_updates(model, updates)
    assert (model.weight[0], model.factor) == (0.25, 2.0)
