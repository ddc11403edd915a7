"""``black_box``: its backward pass against ``jax.grad``, for JAX code and for NumPy code."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa

MATRIX = np.array([[1.0, -2.0], [0.5, 3.0], [2.0, 1.0]], np.float32)
BATCH = jax.random.normal(jax.random.key(0), (16, 3))


def in_jax(x):
    return jnp.sin(x @ MATRIX)


def in_numpy(x):
    return np.sin(np.asarray(x) @ MATRIX).astype(float)


def model(block):
    return lambda w, **key: jnp.sum(block(BATCH * w, **key) ** 2)


@pytest.mark.parametrize("fun", [in_jax, in_numpy])
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f])
@pytest.mark.parametrize("how", ["whole", "batched", "vmap"])
def test_finite_differences_give_the_value_and_gradient_of_backpropagation(fun, wrap, how):
    block = jspsa.black_box(fun, estimator="fdsa", batched=how == "batched")
    found = wrap(jax.value_and_grad(model(jax.vmap(block) if how == "vmap" else block)))
    exact = jax.value_and_grad(model(in_jax))
    for mine, theirs in zip(found(jnp.ones(3)), exact(jnp.ones(3)), strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=3e-3, atol=3e-3)


def test_random_directions_are_unbiased_and_far_less_noisy_for_each_example():
    def mapped(x, key):
        return jax.vmap(lambda row: jspsa.black_box(in_jax)(row, key=key))(x)

    keys, exact = jax.random.split(jax.random.key(1), 2000), jax.grad(model(in_jax))(jnp.ones(3))
    variances = []
    for block in (jspsa.black_box(in_jax), jspsa.black_box(in_jax, batched=True), mapped):
        estimate = jax.grad(model(block))
        draws = jax.jit(jax.vmap(lambda key, of=estimate: of(jnp.ones(3), key=key)))(keys)
        assert (abs(draws.mean(0) - exact) < 4 * draws.std(0) / len(keys) ** 0.5).all()
        variances.append(draws.var(0).sum())
    # Crosstalk comes from 47 other inputs in the first, and from 2 in the others.
    assert max(variances[1:]) < variances[0] / 8


def test_a_batch_takes_three_calls_and_only_differentiated_arrays_move():
    seen = []

    def simulate(x, data, steps, mode):
        seen.append((np.array(x), np.array(data)))
        return {"y": np.asarray(x) * data * steps, "count": np.int32(len(mode))}

    like = {"y": BATCH, "count": jax.ShapeDtypeStruct((), jnp.int32)}
    block = jspsa.black_box(simulate, batched=True, result_like=like)
    loss = jax.jit(jax.value_and_grad(lambda x, d: block(x, d, 2, mode="ab")["y"].sum()))
    jax.block_until_ready(loss(BATCH, jnp.ones(3)))
    assert len(seen) == 3 and all((data == 1).all() for _, data in seen)
    moved = [x - BATCH for x, _ in seen if (x != BATCH).any()]
    np.testing.assert_allclose(moved[0], -moved[1], atol=1e-6)
    assert len(np.unique(np.sign(moved[0]), axis=0)) > 4


def test_what_the_block_closes_over_gets_a_gradient():
    def loss(w):
        return jspsa.black_box(lambda x: jax.lax.stop_gradient(w * x), c=0.5)(jnp.float32(3))

    assert jax.jit(jax.grad(loss))(2.0) == pytest.approx(3)


def test_complex_arrays_follow_the_convention_of_jax():
    def loss(z, block):
        return jnp.sum((block(z) * (1 + 2j)).imag)

    z, block = jnp.array([1 + 2j, -1j]), jspsa.black_box(jnp.square, estimator="fdsa", c=0.5)
    np.testing.assert_allclose(jax.grad(loss)(z, block), jax.grad(loss)(z, jnp.square), atol=1e-5)


def test_the_probes_share_the_key_of_the_forward_pass():
    block = jspsa.black_box(lambda x, key: 2 * x + jax.random.normal(key))
    assert jax.grad(lambda x: block(x, key=3))(1.0) == pytest.approx(2, rel=1e-3)
    with pytest.raises(TypeError, match="`key=key`"):
        block(1.0)


def test_noise_from_numpy_is_not_frozen():
    generator = np.random.default_rng(0)
    block = jax.jit(jspsa.black_box(lambda x: x + generator.normal()))
    assert len({float(block(jnp.float32(0))) for _ in range(3)}) == 3


def test_layers_before_a_quantiser_are_trained():
    block, target = jspsa.black_box(np.round, c=0.5, batched=True), jnp.round(BATCH @ MATRIX)
    tx = optax.adam(optax.cosine_decay_schedule(0.1, 400))

    def loss(w):
        return jnp.mean((block(BATCH @ w) - target) ** 2)

    def step(_, carry):
        updates, state = tx.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    start = 0.1 * jnp.ones((3, 2))
    trained, _ = jax.lax.fori_loop(0, 400, step, (start, tx.init(start)))
    assert loss(trained) < 0.02 * loss(start)


def test_a_shared_parameter_is_refused_in_a_batch():
    block = jspsa.black_box(lambda x, w: x * w, batched=True)
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        jax.grad(lambda w: block(BATCH, w).sum())(jnp.ones(3))


def test_a_fault_in_the_block_is_raised():
    with pytest.raises(KeyError, match="missing"):
        jax.grad(jspsa.black_box(lambda x: {}["missing"]))(1.0)
