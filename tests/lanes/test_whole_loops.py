import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jspsa

LANES = np.random.default_rng(0).uniform(0.1, 0.9, (20, 8)).astype(np.float32)
WIDE = np.random.default_rng(1).normal(size=(20, 20)).astype(np.float32) / 20


def halved(x):
    return lax.scan(lambda c, entry: (c / 2 + entry, c), 0.0, x)[1]


def indexed(x):
    place = (20 * x[0]).astype(int)
    return jnp.pad(x[place] * x.at[3].set(x.argmin())[1:], (1, 0)) / 20


def drawn(x):
    key = random.key((100 * x[0]).astype(int))
    return random.gamma(key, 2.0, x.shape) / 9


#: A loop's body, and the number of kernels that hold a loop.
def long_sort(x):
    return jnp.sort(jnp.tile(x, 4))[::4]


BODIES = {
    "arithmetic": (lambda x: jnp.tanh(x * x.sum()) + WIDE[0] @ WIDE[1], 1),
    "indexing": (indexed, 1),
    "draws": (drawn, 1),
    "a loop": (halved, 1),
    "a sort": (long_sort, 0),
    "a matrix product": (lambda x: WIDE @ x, 0),
    "an update at each lane's own place": (
        lambda x: lax.dynamic_update_slice(x, x[:2], [x[:9].argmax()]),
        0,
    ),
    "two loops and a sort": (lambda x: halved(long_sort(halved(x))), 2),
}


@pytest.mark.parametrize(("body", "kernels"), BODIES.values(), ids=BODIES)
def test_the_outermost_loops_that_call_no_library_become_kernels(body, kernels, compiled_text):
    def looped(rounds, x):
        return lax.fori_loop(0, rounds, lambda _, x: body(x), x)

    text = compiled_text(looped, 2, LANES, in_axes=(None, -1))
    assert len(re.findall(r" call\(.*xla_cpu_small_call", text)) == kernels
    ours = jspsa.jit_vmap(looped, (None, -1))(2, LANES)
    expected = jax.jit(jax.vmap(looped, (None, -1)))(2, LANES)
    np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-5)
