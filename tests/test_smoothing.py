import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jspsa
from jspsa.smoothing import smooth

KEY = jax.random.key(0)


def test_offsets_follow_a_cubic_spline_on_the_box():
    offsets = smooth(lambda x: x, 0.5)(np.zeros(3000), KEY)
    assert np.abs(offsets).max() <= 0.5
    assert stats.kstest(offsets, stats.irwinhall(4, loc=-0.5, scale=0.25).cdf).pvalue > 1e-3


def test_the_mean_at_a_kink_is_the_smoothed_loss():
    values = jax.vmap(smooth(jnp.abs, 2.0), in_axes=None, axis_size=20_000)(
        0.0, key=jax.random.split(KEY, 20_000)
    )
    # E|u| is 7/30 of the half-width.
    assert abs(values.mean() - 2.0 * 7 / 30) < 4 * stats.sem(values)


def test_pytrees_keep_their_types_and_each_leaf_has_its_own_draw():
    x = {"a": jnp.zeros(4), "b": jnp.zeros(4), "c": jnp.zeros(4, jnp.bfloat16), "d": jnp.ones(2)}
    moved = smooth(lambda x: x, {"a": 1.0, "b": 1.0, "c": 1.0, "d": np.array([0, 1.0])})(x, KEY)
    assert jax.tree.map(lambda leaf: leaf.dtype, moved) == jax.tree.map(lambda leaf: leaf.dtype, x)
    assert (moved["a"] != moved["b"]).all()
    assert (moved["d"] == 1).tolist() == [True, False]


@given(st.floats(-1e3, 1e3), st.floats(1e-9, 10), st.integers(0, 1000))
def test_numpy_input_stays_float64_and_within_the_box(value, delta, seed):
    x = np.full(3, value)
    moved = smooth(lambda x: x, delta)(x, jax.random.key(seed))
    assert type(moved) is np.ndarray
    assert moved.dtype == np.float64
    assert 0 < np.abs(moved - x).max() <= delta
    assert (x == value).all()


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x: 0, "(x, key)"),
        (lambda x, key, data: 0, "(x, key, data)"),
        (lambda x, scale=1: 0, "(x, scale=1, *, key)"),
        (lambda x, key=None, scale=1: 0, "(x, *, scale=1, key)"),
        (lambda x, *args, **kwargs: 0, "(x, *args, key, **kwargs)"),
    ],
)
def test_the_signature_is_that_of_the_objective_with_a_key(fun, expected):
    assert str(inspect.signature(smooth(fun, 1.0))) == expected


def test_arguments_and_a_fresh_key_are_passed_on():
    def fun(x, data, key, *, scale):
        return data, key, scale

    data, key, scale = smooth(fun, 1.0)(np.zeros(3), "data", key=KEY, scale=2)
    assert (data, scale) == ("data", 2)
    assert key != KEY
    assert smooth(lambda x, *rest, **more: (rest, more), 1.0)(np.zeros(3), 1, key=KEY, b=2) == (
        (1,),
        {"b": 2},
    )


@pytest.mark.parametrize("delta", [0, -1.0, np.nan, np.inf, [1.0, -1.0]])
def test_a_bad_width_is_refused(delta):
    with pytest.raises(ValueError, match="`delta` must be finite and positive"):
        smooth(jnp.sum, delta)


def test_a_width_of_the_wrong_kind_or_shape_is_refused():
    with pytest.raises(TypeError, match="`delta` must be a number"):
        smooth(jnp.sum, "0.1")
    for delta in (np.ones(2), np.ones((2, 3)), {"a": 1.0}):
        with pytest.raises(ValueError, match="`delta` has the shapes"):
            smooth(jnp.sum, delta)(np.zeros(3), key=KEY)


@pytest.mark.parametrize("simulator", [lambda x, seed: seed, lambda x, *, seed: seed])
def test_a_simulator_gets_a_seed_that_follows_the_key(simulator):
    seeds = [smooth(simulator, 1.0)(np.zeros(3), key=key) for key in (0, 0, 1)]
    assert type(seeds[0]) is int
    assert seeds[0] == seeds[1] != seeds[2]


def l1(x):
    return jnp.abs(x - 1).sum()


def numpy_l1(x, target):
    assert type(x) is np.ndarray
    assert x.dtype == np.float64
    return float(np.abs(x - target).sum())


@pytest.mark.parametrize(
    "method",
    [jspsa.methods.rdsa(a=0.3, c=0.05), jspsa.methods.fdsa(a=0.1, c=0.05)],
    ids=["rdsa", "fdsa"],
)
def test_methods_reach_the_kink(method):
    result = jspsa.minimize(smooth(l1, 0.01), jnp.zeros(3), method=method, budget=4000)
    assert l1(result.x) < 0.1


def test_a_numpy_objective_runs_on_the_host():
    method = jspsa.methods.spsa(a=0.3, c=0.05, average=True)
    measure = smooth(numpy_l1, 0.01)
    result = jspsa.minimize(measure, np.zeros(3), args=(1.0,), method=method, steps=150)
    assert numpy_l1(np.asarray(result.x, float), 1) < 0.2


def test_the_optax_transform_passes_on_only_what_the_objective_takes():
    measure = smooth(lambda params, target: jnp.abs(params["w"] - target).sum(), 0.01)
    tx = jspsa.transforms.spsa(learning_rate=0.01, c=0.05, key=0)

    def step(_, carry):
        params, state = carry
        updates, state = tx.update(None, state, params, value_fn=measure, target=1.0, other=2)
        return optax.apply_updates(params, updates), state

    params = {"w": jnp.zeros(3)}
    assert l1(jax.lax.fori_loop(0, 500, step, (params, tx.init(params)))[0]["w"]) < 0.1
