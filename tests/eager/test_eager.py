import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax

from jspsa._core.keys import wrap_words
from jspsa._eager import Eager
from jspsa._eager.rules import RULES
from jspsa._tracing.jaxprs import Fingerprint

# XLA flushes subnormal numbers to zero, so no product or quotient of these is one.
SIZES = st.floats(2**-10, 64, width=32) | st.sampled_from([0, 0.5, 1, 2.5, 2.0**40, np.inf, np.nan])
FLOATS = arrays(np.float32, (2, 3), elements=SIZES | SIZES.map(lambda size: -size))
INTEGERS = arrays(np.int32, (2, 3))


def in_numpy(function, *args):
    results = Eager(function)(*args)
    assert {type(leaf) for leaf in jax.tree.leaves(results)} == {np.ndarray}
    return results


def everything(x, y, m, n):
    u, v = m.astype(jnp.uint32), n.astype(jnp.uint32)
    keys = jax.vmap(wrap_words)(u.T)
    of_one = "abs ceil exp expm1 floor is_finite log log1p neg rsqrt sign sqrt square"
    of_two = "add div eq ge gt le lt max min mul ne pow rem sub"
    return [
        *(getattr(lax, name)(x) for name in of_one.split()),
        *(getattr(lax, name)(x, y) for name in of_two.split()),
        *(m + n, m - n, m * n, -m, abs(m), lax.rem(m, n), m % 3, m & n, m | n, m ^ n, ~m),
        *(u << v % 40, u >> v % 40, u * v, ~(x > y), x**2, x**3, x**-2, jnp.round(x)),
        *(x.astype(dtype) for dtype in (jnp.int32, jnp.uint32, bool)),
        *(m.astype(jnp.float32), jnp.where(x > y, m, n), jnp.sort(x, 1), jnp.sort(m, 0)),
        *(
            abs(x).sum(1),
            m.sum(),
            (x > y).sum(0),
            x.max(0),
            x.min(1),
            (x > y).all(0),
            (x > y).any(),
        ),
        *(
            x.T,
            x[:, 1:],
            lax.slice(x, (0, 0), (2, 3), (1, 2)),
            x[1],
            x.reshape(3, 2),
            x[:, None] + y,
        ),
        *(x.argmax(1), x.argmin(0), x.T[m[0] % 9 - 4], x[:, m[0, 0] % 9 - 4], x[0][m[1] % 9 - 4]),
        *(lax.select_n(m % 3, x, y, -x), lax.select_n(m[0, 0] % 3, x, y, -x)),
        *(jnp.stack([x, y], 1), jnp.concatenate([x, y], 1), jnp.tile(x, (2, 1, 2))),
        *(*jnp.split(x, [1], 1), lax.broadcasted_iota(jnp.int32, (2, 3), 1) + m, jax.device_put(x)),
        *(
            lax.erf_inv(x),
            lax.erf_inv(1 - abs(y) / 64),
            m.view(jnp.uint32),
            jnp.copy(x),
            jnp.log2(x),
            *jnp.unstack(x, axis=1),
        ),
        *(x[0, 0] + y[0, 0], lax.max(x[0, 0], y[0, 0]), lax.min(x[0, 0], y[0, 0]), x[0].argmax()),
        *(u[0, 0] * v[0, 0], -m[0, 0], x[0, 0] / y[0, 0], jnp.where(m[0, 0] > 0, x, y)),
        lax.switch(m[0, 0] % 5 - 1, [lambda: x, lambda: y, lambda: x * y]),
        lax.platform_dependent(cuda=lambda: x, cpu=lambda: y, default=lambda: -x),
        *lax.scan(lambda total, row: (total * y[0] + row, total[0]), y[1], x),
        jax.custom_batching.sequential_vmap(lambda x: x * y)(x),
        *(jax.vmap(lambda key: jax.random.bits(key, (2, 2)))(keys), jax.random.key_data(keys[1])),
    ]


@given(FLOATS, FLOATS, INTEGERS, INTEGERS)
def test_numpy_gives_what_xla_gives(x, y, m, n):
    results = zip(in_numpy(everything, x, y, m, n), jax.jit(everything)(x, y, m, n), strict=True)
    for index, (ours, theirs) in enumerate(results):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), index
        rounding = {"rtol": 1e-5, "atol": 1e-37} if ours.dtype.kind == "f" else {"rtol": 0}
        np.testing.assert_allclose(1.0 * ours, 1.0 * np.asarray(theirs), err_msg=index, **rounding)


def of_matrices(square, tall):
    definite, heavy = square @ square.T + jnp.eye(len(square)), square + 9 * jnp.eye(len(square))
    vectors, values = lax.linalg.eigh(definite)
    q, r = lax.linalg.qr(square)
    stack = jnp.stack([tall, tall**2])
    return [
        *(lax.linalg.cholesky(definite), (vectors * values) @ vectors.T, values, q @ r, abs(r)),
        *(square @ tall, tall[:, 0] @ square, square @ tall[:, 0], tall[:, 0] @ tall[:, 1]),
        *(jnp.einsum("bij,bik->bjk", stack, stack), jnp.einsum("bij,bij->i", stack, stack)),
        lax.dot_general(tall, tall, (((), ()), ((), ()))),
        *(
            lax.linalg.triangular_solve(heavy, tall, left_side=True, lower=lower, transpose_a=flip)
            for lower in (True, False)
            for flip in (True, False)
        ),
    ]


@pytest.mark.parametrize("size", [1, 5, 101])
def test_numpy_gives_the_products_and_factors_that_xla_gives(size, x64):
    square, tall = np.split(np.random.default_rng(0).normal(size=(size, size + 2)), [size], 1)
    ours = in_numpy(of_matrices, square, tall)
    for index, pair in enumerate(zip(ours, jax.jit(of_matrices)(square, tall), strict=True)):
        np.testing.assert_allclose(*pair, rtol=1e-7, atol=1e-10, err_msg=index, strict=True)


def test_a_factorization_that_fails_gives_nan():
    def factors(x):
        return lax.linalg.cholesky(x), lax.linalg.eigh(x * np.nan)[1]

    matrix = -np.eye(3, dtype=np.float32)
    cholesky, values = in_numpy(factors, matrix)
    assert np.isnan(np.diag(cholesky)).all() and np.isnan(values).all()


def test_those_comparisons_cover_every_rule():
    def operations(function, *args):
        return Fingerprint(jax.make_jaxpr(function)(*args), []).operations

    args = [np.ones((2, 3), dtype) for dtype in ("float32", "float32", "int32", "int32")]
    tested = operations(everything, *args) | operations(of_matrices, np.eye(3), np.ones((3, 2)))
    assert set(RULES) - tested <= {"log2", "unstack"}  # Primitives of a newer JAX only.


@pytest.mark.parametrize(
    "function",
    [
        jnp.cumsum,
        lambda x: x.at[x.astype(int)].get(mode="fill"),
        lambda x: x.astype(jnp.bfloat16) * 1.1,
        lambda x: x.astype(int) // 2,
        lambda x: lax.round(x / 2),
        lambda x: lax.reshape(jnp.outer(x, x + 1), (9,), (1, 0)),
        lambda x: lax.scan(lambda total, _: (total / 2, None), x, length=5000)[0],
        lambda x: lax.scan(lambda total, v: (total / 2 + v, total), 0.0, x, reverse=True)[1],
        lambda x: jnp.linalg.cholesky(x[:, None, None]),
        lambda x: x.astype(int) @ x.astype(int),
        lambda x: jax.debug.callback(lambda _: None, x) or x,
    ],
)
def test_a_program_that_numpy_might_get_wrong_is_compiled(function):
    x = np.float32([-3, 1, 5])
    found = Eager(function)(x)
    assert isinstance(found, jax.Array)
    np.testing.assert_array_equal(found, jax.jit(function)(x))


def test_settings_that_change_a_program_are_heeded():
    def draw(words):
        return jax.random.bits(wrap_words(words), (3,), jnp.uint32) + 0.5

    words = np.uint32([1, 2])
    for partitionable, x64 in [(True, False), (False, False), (True, True)]:
        with jax.threefry_partitionable(partitionable), jax.enable_x64(x64):
            np.testing.assert_array_equal(Eager(draw)(words), draw(words), strict=True)


def test_a_sum_does_not_depend_on_how_its_terms_lie_in_memory():
    x = np.random.default_rng(0).normal(size=(300, 5)).astype(np.float32)
    total = Eager(lambda x: x.sum(0))
    np.testing.assert_array_equal(total(x), total(np.asfortranarray(x)))
