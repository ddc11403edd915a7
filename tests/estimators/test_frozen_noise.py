import itertools
import random
import threading
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa

LIVE = types.SimpleNamespace(
    generator=np.random.default_rng(0), legacy=np.random.RandomState(0), plain=random.Random(0)
)
CALLS = itertools.count()

NOISES = {
    "a generator": lambda: LIVE.generator.normal(),
    "a new generator": lambda: np.random.default_rng().normal(size=3).astype(np.float32),
    # Its last digits: after a day's uptime, float32 rounds the whole count to 8 ms.
    "a clock": lambda: time.perf_counter_ns() % 2**24,
    "a counter as a seed": lambda: jax.random.normal(jax.random.key(next(CALLS))),
    "rare, from NumPy": lambda: np.random.rand() < 1e-9,
    "rare, from random": lambda: random.random() < 1e-9,
    "rare, from a generator": lambda: LIVE.generator.random() < 1e-9,
    "rare, from a RandomState": lambda: LIVE.legacy.randn() > 9,
    "rare, from a Random": lambda: LIVE.plain.gauss(0, 1) > 9,
}


def trace_gradient(loss):
    return jax.eval_shape(lambda x: jspsa.grad(loss)(x, key=0), np.ones(3, np.float32))


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_noise_from_outside_jax_is_refused(noise):
    with pytest.raises(TypeError, match="would be frozen"):
        trace_gradient(lambda x: jnp.sum(x + 1.0 * noise()))


def test_a_refusal_winds_no_generator_back():
    noise, drawn = np.random.default_rng(1), []

    def loss(x):
        drawn.append(noise.normal())
        return x.sum() + drawn[-1]

    with pytest.raises(TypeError, match="would be frozen"):
        trace_gradient(loss)
    assert [*drawn, noise.normal()] == list(np.random.default_rng(1).normal(size=len(drawn) + 1))


def test_seeded_constants_and_a_filled_cache_are_no_noise():
    cache, key = {}, jax.random.key(0)

    def loss(x):
        if not cache:
            cache["data"] = LIVE.generator.normal(size=3)
        weights = np.random.default_rng(0).normal(size=3) + np.nan
        return jnp.nansum(x * weights) + x @ cache["data"] + jax.random.normal(key)

    assert trace_gradient(loss).shape == (3,)


def test_another_threads_draws_are_not_the_objectives():
    done = threading.Event()

    def load_batches():
        while not done.wait(1e-4):
            np.random.rand(), LIVE.generator.random()

    def slow_loss(x):
        time.sleep(0.05)
        return x.sum()

    loader = threading.Thread(target=load_batches)
    loader.start()
    try:
        assert trace_gradient(slow_loss).shape == (3,)
    finally:
        done.set()
        loader.join()


def test_under_a_plain_vmap_the_objective_may_still_read_its_constants():
    weight = jnp.float32(2)
    gradient = jspsa.grad(lambda x: float(weight + 1) * x, c=0.5)
    np.testing.assert_allclose(jax.vmap(lambda x: gradient(x, key=0))(jnp.ones(2)), 3)
