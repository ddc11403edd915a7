"""The optimizers with no learning rate, on losses whose curvature and optimum are known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jspsa import transforms

CURVATURES = np.float32([1, 2, 3, 4, 5, 6, 7, 8])
STEPS = 1500


def bowl(x):
    return jnp.sum(CURVATURES * (x - 1) ** 2) / 2


def run(tx, loss, start, steps=STEPS):
    """The parameters and the rate after each step. The loss may take the step's number, ``k``."""

    def step(carry, k):
        params, state = carry
        updates, state = tx.update(None, state, params, value_fn=loss, k=k)
        params = optax.apply_updates(params, updates)
        return (params, state), (params, transforms.last_rate(state))

    return jax.lax.scan(step, (start, tx.init(start)), jnp.arange(steps))[1]


@pytest.mark.parametrize(
    ("tx", "share", "error"),
    [
        (transforms.spsa(), 0.3, 0.01),
        (transforms.spsa(c=0.1, momentum=0.5, directions=4), 0.3 * 0.5 * 2, 0.01),
        (transforms.spsa(decay=lambda k: 0.5 + 0 * k, scales=3.0), 0.15, 0.01),
        # Uniform directions give each curvature a relative error of 0.36. Over 1000 steps 125 are
        # measured, and cutting down the largest raises the rate by a few percent.
        (transforms.rdsa(), 0.3, 0.03 + 4 * 0.36 / 125**0.5),
    ],
)
def test_the_rate_is_its_share_of_the_inverse_trace(tx, share, error):
    path, rates = run(tx, bowl, jnp.zeros(8))
    np.testing.assert_allclose(path[-1], 1, atol=0.02)
    assert rates[500:].mean() * CURVATURES.sum() == pytest.approx(share, rel=error + 0.02)


@jax.jit
def path_in_units(loss_unit, units):
    def loss(params):
        return loss_unit * jnp.sum(jnp.cosh(jnp.stack(params) / units[:, None] - 2))

    start = [unit * jnp.array([1.0, -1.0]) for unit in units]
    return jnp.stack(run(transforms.spsa(), loss, start, 100)[0]) / units[:, None, None]


@given(st.integers(-20, 20), st.integers(-10, 10), st.integers(8, 20))
def test_the_path_does_not_depend_on_the_units_of_the_loss_or_of_a_leaf(of_loss, of_all, apart):
    # Powers of two round alike.
    found = path_in_units(2.0**of_loss, 2.0 ** jnp.array([of_all, of_all - apart]))
    expected = path_in_units(1.0, jnp.array([1, 2.0**-8]))
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert np.all(expected[:, -1] > expected[:, 0] + 0.1)


HAZARDS = {
    "spikes": lambda x, k, u: bowl(x) + 1e9 * (u < 0.01),
    "a spike in the first step": lambda x, k, u: bowl(x) + 1e9 * u * (k == 0),
    "NaN": lambda x, k, u: jnp.where(u < 0.1, jnp.nan, bowl(x)),
    "noise": lambda x, k, u: bowl(x) + u,
    "a constant start": lambda x, k, u: jnp.where(k < 200, 1.0, bowl(x)),
    "a sudden stiffening": lambda x, k, u: jnp.where(k < 50, 1e-6, 1) * bowl(x),
    "a plateau": lambda x, k, u: -jnp.exp(-jnp.sum((x - 1) ** 2)),
    "no curvature": lambda x, k, u: jnp.sum(jnp.abs(x - 1)),
    "steps": lambda x, k, u: jnp.sum(jnp.round(4 * (x - 1)) ** 2),
}


@jax.jit
def path_through(hazard):
    def loss(x, key, k):
        return jax.lax.switch(hazard, list(HAZARDS.values()), x, k, jax.random.uniform(key))

    return run(transforms.spsa(), loss, jnp.zeros(8))[0]


@pytest.mark.parametrize("name", HAZARDS)
def test_no_hazard_throws_the_parameters(name):
    distances = np.linalg.norm(path_through(list(HAZARDS).index(name)) - 1, axis=1) / 8**0.5
    assert distances.max() < 1.5 and distances[-1] < 0.2


def test_a_far_optimum_and_a_tiny_start_are_both_reached():
    @jax.jit
    def end(start, optimum):
        return run(transforms.spsa(), lambda x: bowl(x / optimum), jnp.full(8, start))[0][-1]

    for start, optimum in ((0.0, 1e3), (1e-4, 1.0)):
        np.testing.assert_allclose(end(start, optimum), optimum, rtol=0.02)


def test_the_center_is_measured_in_the_first_steps_and_then_in_one_of_eight():
    seen = []

    def counted(x):
        jax.debug.callback(seen.append, x)
        return bowl(x)

    jax.block_until_ready(run(transforms.spsa(), counted, jnp.zeros(8), 96))
    jax.effects_barrier()
    assert len(seen) == 2 * 96 + 16 + 80 // 8


def test_one_lucky_minibatch_at_the_start_does_not_shorten_the_steps():
    def last_rate(lucky):
        def loss(x, k):
            return x.sum() / 1e3 + 0.01 * (k % 2) - lucky * (k == 14)

        return float(run(transforms.spsa(c=0.1), loss, jnp.ones(1), 20)[1][-1])

    assert last_rate(1.0) == pytest.approx(last_rate(0.0), rel=0.05)
