"""A loop behind a guard ends as it does under ``jax.jit``, though the probes are mapped.

The loops here give up after many turns, and count them, so that a fault fails and does not hang.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jspsa

GIVE_UP = 10_000


def objectives(count):
    def drain(rate):
        def turn(state):
            return state[0] - rate, state[1] + 1

        level, turns = lax.while_loop(lambda s: (s[0] > 0) & (s[1] < GIVE_UP), turn, (2.0, 0))
        jax.debug.callback(count, turns)
        return turns + level / rate

    def guarded(rate):
        return lax.cond(rate > 0.01, drain, lambda rate: 300 - rate, rate)

    def in_a_loop(x):
        def turn(state):
            return state[0] - 0.3, state[1] + drain(state[0])

        return lax.while_loop(lambda state: state[0] > 0.01, turn, (x[0], x[0]))[1]

    return {
        "cond": lambda x: guarded(x[0]),
        "switch": lambda x: lax.switch((x[0] > 0.01) * 2, [jnp.cos, jnp.sin, jax.jit(drain)], x[0]),
        "cond in scan": lambda x: lax.scan(lambda c, v: (c + guarded(v), None), 0.0, x)[0],
        "scan in cond": lambda x: lax.cond(x[0] > 0.01, lambda: lax.map(drain, x).sum(), x.sum),
        "the test of an outer loop": in_a_loop,
    }


@pytest.mark.parametrize("caller", ["replicate", "grad"])
@pytest.mark.parametrize("name", objectives(None))
def test_no_probe_runs_a_loop_that_it_does_not_reach(name, caller):
    turns = []
    loss, x = objectives(lambda made: turns.append(np.max(made)))[name], jnp.array([0.1])
    slope = jax.jit(loss)(x + 0.5) - jax.jit(loss)(x - 0.5)
    if caller == "grad":
        found = jax.jit(lambda x: jspsa.grad(loss, c=0.5)(x, key=0))(x)
    else:
        method = jspsa.methods.spsa(a=1.0, A=0, c=0.5)
        options = {"steps": 1, "final_measurements": 0, "replications": 2, "jit": True}
        found = x - jspsa.replicate(loss, x, method=method, **options).x
    np.testing.assert_allclose(found, np.broadcast_to(slope, found.shape), rtol=1e-5)
    jax.effects_barrier()
    assert 0 < max(turns) < GIVE_UP
