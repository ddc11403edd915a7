import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization
from hypothesis import given, settings
from hypothesis import strategies as st
from orbax import checkpoint

import jspsa
from jspsa._core.structs import struct
from jspsa.methods.sampling import Sample

START = jnp.array([1.0, -2.0])
SPSA = jspsa.methods.spsa(a=0.2, c=0.1, momentum=0.3)


@struct
class InStages(jspsa.methods.Method):
    """Two iterating phases, with one that only measures between them and another at the end."""

    name = "in_stages"

    def plan(self, task):
        (first,) = SPSA.plan(jspsa.methods.Task(**vars(task) | {"budget": None, "steps": 3}))
        (second,) = SPSA.plan(jspsa.methods.Task(**vars(task) | {"budget": None, "steps": 4}))
        return first, Sample(3), second, Sample(5)


OPTIONS = {"method": InStages(), "steps": 7, "bounds": (-2, 3)}


def loss(x, key):
    return jnp.sum(x**2) + 0.1 * jax.random.normal(key)


@functools.cache
def staged():
    kernel = jspsa.kernel(loss, jax.ShapeDtypeStruct((2,), jnp.float32), **OPTIONS)
    return kernel, jax.jit(kernel.step)


def repeat(step, state, count):
    return functools.reduce(lambda state, _: step(state), range(count), state)


@pytest.mark.usefixtures("optimised")
@settings(max_examples=8)
@given(st.integers(0, 2**40))
def test_every_answer_on_the_way_is_that_of_minimize_and_extra_steps_change_nothing(key):
    kernel, step = staged()
    expected = jspsa.minimize(loss, START, key=key, history=list(range(8)), **OPTIONS).history.x
    state, answers = kernel.init(START, key), []
    for _ in range(kernel.steps):
        answers.append(kernel.answer(state))
        state = step(state)
    np.testing.assert_allclose(answers, expected[np.array([0, 1, 2, 3, 3, 4, 5, 6, 7])], atol=1e-5)
    chex.assert_trees_all_equal(step(state), state)


def test_extra_arguments_reach_the_objective_and_an_eager_loop_compiles_once(compilations):
    def distance(x, weight, target, *, shift):
        return weight * jnp.sum((x - target - shift) ** 2)

    method = jspsa.methods.fdsa(a=0.25, alpha=0, c=0.5)
    kernel = jspsa.kernel(distance, START, method=method, steps=2, args=(2.0,))
    # Exact gradients, and a step that lands on the minimum of each call's own batch.
    state = kernel.step(kernel.init(START), np.float32([3, 4]), shift=np.ones(2, np.float32))
    np.testing.assert_allclose(kernel.answer(state), [4, 5], atol=1e-5)
    with compilations() as compiled:
        state = kernel.step(state, np.float32([0, 1]), shift=np.zeros(2, np.float32))
    np.testing.assert_allclose(kernel.answer(state), [0, 1], atol=1e-5)
    assert compiled == []


def test_a_batch_of_states_measures_only_the_phases_under_way():
    calls = []

    def counted(x, key):
        jax.debug.callback(calls.append, x)
        return loss(x, key)

    kernel, (_, plain_step) = jspsa.kernel(counted, START, **OPTIONS), staged()
    step = jax.jit(jax.vmap(kernel.step))
    repeat(step, jax.vmap(lambda key: kernel.init(START, key))(jnp.arange(2)), kernel.steps)
    jax.effects_barrier()
    assert len(calls) == 2 * (7 * 2 + 3 + 5)
    apart = [repeat(plain_step, kernel.init(START), count) for count in (2, 5)]

    def stacked(states):
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)

    chex.assert_trees_all_close(step(stacked(apart)), stacked(map(plain_step, apart)), atol=1e-5)


def test_a_state_saved_by_flax_or_orbax_continues_bit_for_bit(tmp_path):
    kernel, step = staged()
    blank, halfway = kernel.init(0 * START, 1), repeat(step, kernel.init(START, 5), 4)
    with checkpoint.StandardCheckpointer() as saver:
        saver.save(tmp_path / "state", halfway)
        saver.wait_until_finished()
        by_orbax = saver.restore(tmp_path / "state", blank)
    for restored in (by_orbax, serialization.from_bytes(blank, serialization.to_bytes(halfway))):
        chex.assert_trees_all_equal(repeat(step, restored, 5), repeat(step, halfway, 5))


def test_every_methods_state_is_plain_arrays_that_flax_can_store():
    for name in jspsa.methods.GENERAL:
        kernel = jspsa.kernel(loss, START, method=name, budget=600)
        shapes = jax.eval_shape(kernel.init, START)
        state = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
        restored = serialization.from_bytes(state, serialization.to_bytes(state))
        chex.assert_trees_all_equal(restored, state)


def step_once(fun):
    kernel = jspsa.kernel(fun, START, method=SPSA, steps=1)
    return kernel.step(kernel.init(START))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: staged()[0].init(jnp.ones(3)), r"of shapes \(\(2,\),\)"),
        (lambda: staged()[0].init(9 * START), "outside `bounds`"),
        (lambda: staged()[0].step(START), "does not fit this kernel"),
        (lambda: step_once(lambda x, seed: 0.0), "takes a `seed`"),
        (lambda: step_once(lambda x: x.sum() + np.random.randn()), "frozen"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
