"""Indexing, searching and sorting only move numbers, so they must equal plain JAX exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jspsa.lanes.rewrite import map_last_axis

MODES = ("clip", "fill", "drop")


def searches(x, i):
    return [f(y, axis) for f in (jnp.argmax, jnp.argmin) for y in (x, i, x > 0) for axis in (0, -1)]


def sorts(x, i):
    pair = lax.sort((x[0], x[1]), num_keys=2)
    ranked = jnp.sort(x.ravel()), jnp.sort(jnp.tile(i, (5, 1)).reshape(10, 2), 0)
    return (
        jnp.sort(x, 0),
        jnp.argsort(x),
        jnp.argsort(i, descending=True),
        jnp.sort(x > 0),
        pair,
        ranked,
    )


def gathers(x, i):
    return (
        [(x.at[i].get(mode=mode), x.at[i[0], i[1:]].get(mode=mode)) for mode in MODES],
        (x[:, i[0]], x[i[:2, None], i], jnp.arange(3.0)[i], jnp.take(x, i, 1, fill_value=7)),
        jnp.take_along_axis(x, i[:3, None], 1),
        jnp.take(i, i.astype(jnp.uint8)),
        lax.dynamic_slice(x, i[:2], (2, 2)),
    )


def scatters(x, i):
    return (
        [(x.at[i[0]].set(x[1], mode=m), x.at[i[0], i[1]].add(x[0, 0], mode=m)) for m in MODES],
        (x.at[:, i[0]].mul(x[:, 1]), x.at[i[0], 1:3].set(2), x.at[1].set(x[0]), i.at[i].add(1)),
        (x.at[i[0]].apply(jnp.negative), x.at[i[0]].max(0), (x > 0).at[i[1]].set(True)),
        lax.dynamic_update_slice(x, x[:1], i[:2]),
    )


def branches(x, i):
    def count_down(state):
        return state[0] - 1, state[1][::-1], jax.random.split(state[2])[0]

    left, y, key = lax.while_loop(lambda s: s[0] > 0, count_down, (i[0], x, jax.random.key(0)))
    same_trips = lax.while_loop(lambda s: s[0] > 0, count_down, (3, x, key))[1]
    chosen = lax.switch(i[1], [jnp.negative, jnp.abs, jnp.flip], x)
    return left, y, jax.random.key_data(key), same_trips, chosen, jnp.split(x, [1], 1)


def inputs(dtype):
    """For two probes in 32 lanes: numbers with ties, NaN and infinity; indices of any size."""
    noise = np.random.default_rng(0)
    numbers = [0.0, -0.0, 1, 1, -2.5, 1e30, np.inf, -np.inf, np.nan]
    indices = noise.integers(-5, 6, (2, 4, 32), np.int32)
    return noise.choice(numbers, (2, 3, 4, 32)).astype(dtype), indices


@pytest.mark.parametrize("function", [searches, sorts, gathers, scatters, branches])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_equals_vmap(both_ways, function, dtype):
    def apply(lane, _):
        # A step maps the objective over its probes first, which changes the operations.
        return jax.vmap(function)(*lane) if dtype == np.float32 else function(*(a[0] for a in lane))

    with jax.enable_x64(dtype == np.float64), jax.numpy_rank_promotion("raise"):
        ours, expected = both_ways(apply, inputs(dtype))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), ours, expected)


def test_none_of_the_slow_operations_is_left():
    def serve(_, lane):
        free = jnp.sort(lane[0][0, 0])
        return free.at[free.argmin()].add(jnp.take(free, lane[1][0, 0]))

    program = str(jax.make_jaxpr(lambda lanes: map_last_axis(serve, None, lanes))(inputs("f")))
    assert not [name for name in ("sort", "argmin", "gather", "scatter") if name in program]
