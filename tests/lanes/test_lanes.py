"""The CPU rewrite must equal ``jax.vmap``, and its random numbers JAX's own, bit for bit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax, random

import jspsa
from jspsa.lanes.rewrite import map_last_axis, side_by_side

LANES = 24
SHARED = np.random.default_rng(0).normal(size=(4, 3)).astype(np.float32)


@jax.custom_vjp
def with_custom_gradient(x):
    return x * 2


with_custom_gradient.defvjp(lambda x: (x * 2, None), lambda _, g: (g,))

RANDOM = {
    "bits": lambda key: [random.bits(key, (2, 3), d) for d in (jnp.uint8, jnp.uint16, jnp.uint32)],
    "split": lambda key: random.key_data(random.split(key, (2, 3)).T.reshape(-1)[1::2]),
    "fold_in": lambda key: jax.vmap(lambda i: random.bits(random.fold_in(key, i)))(jnp.arange(3)),
    "shared key": lambda key: random.bits(random.fold_in(random.key(1), random.bits(key))),
    "mapped keys": lambda key: jax.vmap(lambda k: random.bits(k, (2,)))(random.split(key, 3)),
    "indexed": lambda key: random.bits(random.split(key, 4)[random.bits(key) % 4]),
    "legacy": lambda key: random.bits(random.split(random.key_data(key))[1]),
    "in loops": lambda key: (random.poisson(key, 3.0), random.permutation(key, 5)),
    "side by side": lambda key: side_by_side(lambda k: random.bits(k, (2,)))(random.split(key, 3)),
    "in scan": lambda key: lax.scan(lambda c, k: (c, random.bits(k)), 0, random.split(key, 3))[1],
}
NUMERIC = {
    "elementwise": lambda x, m: jnp.where(x > 0, jnp.exp(x), x[0, 0]) + jnp.clip(m.T, x.min(), 1),
    "choices": lambda x, m: [jnp.where(flag > 0, x, m.T) for flag in (x[0, 0], *m[0, :2])],
    "shapes": lambda x, m: jnp.concatenate([jnp.stack([x.T, m])[1, ::2], x.reshape(4, 3)])[:, None],
    "reductions": lambda x, m: (
        x.sum(),
        x.prod(0),
        (x > 0).any(1),
        jnp.tile(x, 9).max(),
        x[:0].sum(),
    ),
    "products": lambda x, m: (
        x @ m,
        m @ x,
        x @ x.T,
        x[0] @ x[1],
        jnp.tile(x, 9) @ jnp.tile(m, (9, 1)),
    ),
    "long sums": lambda x, m: (
        jnp.tile(x, (7, 11))[:19, :43].sum((0, 1)),
        jnp.tile(x, 40)[:, :157].min(1),
        jnp.tile(x, 10)[:, :37] @ jnp.tile(x[0], 10)[:37],
        jnp.tile(x[1], 9) @ jnp.tile(m, (9, 1)),
    ),
    "boolean products": lambda x, m: ((x > 0) @ (m > 0), (x > 0) @ (x.T > 1)),
    "empty products": lambda x, m: (m[:0] @ x, x @ m[:, :0], x[:, :0] @ m[:0], x[:0].prod(0)),
    "running": lambda x, m: [
        run(y, axis, reverse)
        for run, axis, reverse in (
            (lax.cumsum, 1, True),
            (lax.cummax, 1, False),
            (lax.cumprod, 0, True),
        )
        for y in (x, jnp.tile(x, 5))
    ],
    "search": lambda x, m: jnp.searchsorted(jnp.sort(x[0]), x[1]),
    "gamma": lambda x, m: random.gamma(random.key((99 * x[0, 0]).astype(int)), abs(x[1]) + 0.3),
    "einsum": lambda x, m: (jnp.einsum("ij,ji->i", x, m), jnp.einsum("ij,ji", x, m)),
    "indexing": lambda x, m: (
        m[x[0].argmax()],
        x.at[1].add(1),
        jnp.sort(x),
        jnp.cumsum(x, 1),
        x[::-1],
    ),
    "moving windows": lambda x, m: [
        (lax.dynamic_slice(x, (i, -i), (2, 2)), lax.dynamic_update_slice(m.T, x[:2, :2], (-i, i)))
        for i in (m[0].argmax(), 7 + m[1].argmin(), x[0].argmax())
    ],
    "linear algebra": lambda x, m: jnp.linalg.solve(x @ x.T + jnp.eye(3), m[0]),
    "calls": lambda x, m: jax.nn.relu(with_custom_gradient(jax.checkpoint(jnp.sin)(x))),
    "gradient": lambda x, m: jax.grad(lambda y: jnp.tanh(y @ m).sum())(x),
    "half and complex": lambda x, m: (x.astype(jnp.float16).sum(0), jnp.abs(jnp.fft.fft(x) * 1j)),
    "constant": lambda x, m: (m.sum(), 1.0),
    "cond": lambda x, m: (
        lax.cond(m[0, 0] > 0, jnp.sin, jnp.cos, x),
        lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x),
    ),
    "scan": lambda x, m: lax.scan(lambda c, row: (c * row + m[0, 0], c.sum()), m[:, 0], x),
    "side by side": lambda x, m: (
        side_by_side(lambda row: (jnp.sort(row @ m), m[0], row[:0]))(x),
        side_by_side(lambda row: row * x[0])(x),
        side_by_side(jnp.add)(x, m.T),
    ),
    "counted while": lambda x, m: lax.fori_loop(0, 1 + m.argmin(), lambda i, v: v * x + i, m.T),
    "while": lambda x, m: lax.while_loop(lambda v: v < 9, lambda v: 2 * v + 1, jnp.abs(x[0, 0])),
}


@pytest.mark.parametrize("draw", RANDOM.values(), ids=RANDOM)
def test_random_numbers_are_jaxs_own(both_ways, draw):
    words = np.random.default_rng(1).integers(2**32, size=(2, LANES), dtype=np.uint32)
    ours, expected = both_ways(lambda words, _: draw(random.wrap_key_data(words)), words)
    jax.tree.map(np.testing.assert_array_equal, ours, expected)


def test_a_long_chain_of_splits_is_never_fused_whole():
    def draw(key, _):
        for _ in range(8):
            key = random.split(key)[0]
        return random.bits(key)

    jaxpr = jax.make_jaxpr(lambda key: map_last_axis(draw, key, ()))(random.key(0))
    names = [equation.primitive.name for equation in jaxpr.eqns]
    assert names.count("random_split") >= 2
    assert jax.jit(lambda key: map_last_axis(draw, key, ()))(random.key(0)) == draw(
        random.key(0), ()
    )


def test_random_numbers_of_one_lane_and_in_64_bits(x64):
    def draw(key, _):
        return random.bits(random.fold_in(random.split(key)[1], 7), (3,), jnp.uint64)

    (ours,) = jspsa.jit_vmap(draw)(random.key(2)[None], ())
    np.testing.assert_array_equal(ours, draw(random.key(2), ()))


@pytest.mark.parametrize("function", NUMERIC.values(), ids=NUMERIC)
def test_numbers_equal_vmap(both_ways, function):
    lanes = np.random.default_rng(2).normal(size=(3, 4, LANES)).astype(np.float32)
    ours, expected = both_ways(function, lanes, SHARED)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5, strict=True),
        ours,
        expected,
    )


@settings(max_examples=12)
@given(st.permutations("abc"), st.permutations("bcd"), st.sampled_from(["ad", "dba", "cbad", "bd"]))
def test_any_contraction_equals_numpy(left, right, result):
    sizes = {"a": 2, "b": 3, "c": 4, "d": 5}
    formula = f"{''.join(left)},{''.join(right)}->{result}"
    noise = np.random.default_rng(3)
    shared = noise.normal(size=[sizes[axis] for axis in left]).astype(np.float32)
    lanes = noise.normal(size=[*(sizes[axis] for axis in right), LANES]).astype(np.float32)
    ours = jspsa.jit_vmap(lambda a, b: jnp.einsum(formula, a, b), (None, -1))(shared, lanes)
    expected = np.einsum(formula.replace("->", "z->z"), shared, lanes)
    np.testing.assert_allclose(ours, expected, atol=1e-4)
