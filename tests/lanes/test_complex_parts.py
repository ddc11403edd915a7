"""Complex arithmetic in real and imaginary parts against JAX's own."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jspsa.lanes.rewrite import map_last_axis

PAULI_Y = np.array([[0, -1j], [1j, 0]], np.complex64)


def arithmetic(z, w):
    x = z.real
    return (
        (z + w, z - w, z * w, z / w, -z, z.conj(), abs(z), z**2, jnp.exp(z), z == w),
        (x + 1j, 1j - x, 2j * x * 1j, z / x, z / 2j, x / w, abs(1j * x), jnp.exp(-0.5j * x)),
        ((1j * x).real, (x + 0j).imag, (1j * x).conj(), z.astype(jnp.complex64), z * 0j),
    )


def moves(z, w):
    i = z[0, 0].real.astype(jnp.int32)
    return (
        (z.T[::-1, 1:], jnp.tile(z, 2), jnp.stack([z, 1j * w.real]), jnp.split(z, 2, 1)),
        (z.sum(0), z.cumsum(1), z.prod(), jnp.pad(z, 1, constant_values=2j), jnp.roll(z, 1)),
        (jnp.where(z.real > 0, w, 1j), z[i], z[:, np.array([3, 0])], jnp.diag(z[0])),
        jnp.take(z.real + 0j, i + jnp.arange(3), 1, fill_value=1 + 2j),
        (z.at[i].set(w[0]), z.at[:, 1].add(1j), z.at[0].mul(w[1]), z.at[1].apply(jnp.square)),
    )


def products(z, w):
    wide = jnp.tile(z, (4, 5))
    return PAULI_Y @ z, z @ w.T, jnp.vdot(z, w), z.real @ w.T, jnp.kron(z, w), wide @ wide.T


def loops(z, w):
    def layer(state, row):
        return jnp.exp(1j * row.real[:2]) * (PAULI_Y @ state) + z[0, 0], state.conj()

    return (
        lax.scan(layer, jnp.ones(2, z.dtype), w, reverse=True),
        lax.while_loop(lambda v: abs(v) < 9, lambda v: 2j * v, z[0, 0]),
        lax.cond(z[0, 0].real > 0, jnp.conj, lambda v: v * 1j, w),
        jnp.fft.fft(z) * w,
    )


def root_of_a_negative_number(z, w):
    return lax.scan(lambda _, v: (None, jnp.sqrt(v)), None, -abs(z).astype(z.dtype))[1]


def angle_of_a_negative_number(z, w):
    return jnp.angle((-abs(z)).astype(z.dtype).conj())


@pytest.mark.parametrize(
    "function",
    [arithmetic, moves, products, loops, root_of_a_negative_number, angle_of_a_negative_number],
)
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_each_equals_vmap(both_ways, function, dtype):
    parts = np.random.default_rng(0).normal(size=(2, 2, 2, 4, 8))
    with jax.enable_x64(dtype == np.complex128), jax.numpy_rank_promotion("raise"):
        lanes = (parts[0] + 1j * parts[1]).astype(dtype)
        ours, expected = both_ways(lambda lane, _: function(*lane), lanes)
    error = 200 * np.finfo(dtype).eps
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, error, error, strict=True), ours, expected
    )


def test_extreme_numbers_are_finite_just_where_they_are_in_jax(both_ways):
    def apply(parts, _):
        z, w = lax.complex(*parts[:2]), lax.complex(*parts[2:])
        return z + w, z * w, z / w, abs(z), jnp.exp(1j * parts[0])

    sizes = [0, 1.5, -1e-30, 1e30, np.inf, np.nan]
    lanes = np.float32(list(itertools.product(sizes, repeat=4))).T
    for ours, expected in zip(*both_ways(apply, lanes), strict=True):
        ours, expected, is_finite = np.array(ours), np.array(expected), np.isfinite(expected)
        np.testing.assert_array_equal(np.isfinite(ours), is_finite)
        np.testing.assert_allclose(ours[is_finite], expected[is_finite], rtol=1e-6, atol=1e-37)


@pytest.mark.xfail(
    jax.__version_info__ >= (0, 11), reason="`1j * x` hides its zero part.", strict=False
)
def test_a_circuit_is_left_with_no_complex_array():
    def energy(_, angles):
        state = jnp.exp(1j * angles) / jnp.exp(0.5j * angles[::-1])
        return abs(PAULI_Y @ state)[0]

    program = jax.make_jaxpr(lambda lanes: map_last_axis(energy, None, lanes))(np.ones((2, 8), "f"))
    assert "c64" not in str(program)
