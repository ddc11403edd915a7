"""The written-out functions against NumPy and SciPy in float64, compiled as in a real run."""

import jax
import numpy as np
import pytest
from scipy import special

from jspsa.lanes import elementary

EXACT = {"sin": np.sin, "cos": np.cos, "log1p": np.log1p, "erf_inv": special.erfinv}
EDGES = np.float32([0, 1, np.inf, np.nan, 1 - 2**-24, 1 + 2**-23, 4096, 3.4e38, 2e-38])


@pytest.fixture(autouse=True)
def erf_inv_of_giles():
    """A newer JAX has a closer fit for the tails, and keeps this one as an option."""
    name = "jax_accurate_erf_inv"
    was_on = getattr(jax.config, name, False)
    if was_on:
        jax.config.update(name, False)
    yield
    if was_on:
        jax.config.update(name, True)


def arguments():
    noise = np.random.default_rng(0)
    any_size = noise.integers(2**23, 255 * 2**23, 100_000, np.uint32).view(np.float32)
    near_zeros = np.arange(3000) * np.pi / 2
    near_one = 1 - 2.0 ** noise.uniform(-24, 0, 20_000)
    usual = noise.uniform(0, [[1], [10], [5000]], (3, 20_000)).ravel()
    positive = np.concatenate([EDGES, any_size, near_zeros, near_one, usual], dtype=np.float32)
    return np.concatenate([positive, -positive])


@pytest.mark.parametrize("name", elementary.FUNCTIONS)
def test_each_is_right_to_rounding_for_arguments_of_every_size(name):
    x = arguments()
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        ours = np.asarray(elementary.FUNCTIONS[name](x))
    assert ours.dtype == np.float32
    with np.errstate(all="ignore"):
        exact = EXACT[name](x.astype(np.float64))
    is_finite = np.isfinite(exact)
    np.testing.assert_array_equal(ours[~is_finite], exact[~is_finite])
    assert (
        np.signbit(ours[x == 0]).tolist() == np.signbit(getattr(jax.lax, name)(x[x == 0])).tolist()
    )
    allowed = 3 * np.spacing(np.abs(exact[is_finite]).astype(np.float32))
    if name in ("sin", "cos"):
        allowed += np.where(abs(x[is_finite]) < 4096, 1e-12, 1e-8)
    if name == "erf_inv":  # The fit itself, which is XLA's too, is no closer in the tails.
        allowed += abs(np.asarray(jax.lax.erf_inv(x))[is_finite] - exact[is_finite])
    assert np.max(abs(ours[is_finite] - exact[is_finite]) / allowed) <= 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_random_draws_are_jaxs_own_to_rounding(both_ways, x64, dtype):
    def draw(words, _):
        key = jax.random.wrap_key_data(words)
        laws = (jax.random.normal, jax.random.exponential, jax.random.laplace)
        return [law(key, (2000,), dtype) for law in laws]

    words = np.random.default_rng(1).integers(2**32, size=(2, 8), dtype=np.uint32)
    for ours, expected in zip(*both_ways(draw, words), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=5 * np.finfo(dtype).eps, strict=True)


@pytest.mark.parametrize("name", elementary.FUNCTIONS)
def test_in_a_loop_of_its_own_each_leaves_its_argument_to_other_readers(both_ways, name):
    def mixed(x, _):
        inner = jax.numpy.tanh(x * x.sum()) / 2
        outer = getattr(jax.lax, name)(inner)
        return outer + outer[::-1] * inner[::-1]

    lanes = np.random.default_rng(2).normal(size=(7, 64)).astype(np.float32)
    np.testing.assert_allclose(*both_ways(mixed, lanes), atol=1e-5)
