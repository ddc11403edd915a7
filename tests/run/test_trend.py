"""The verdicts, on made-up measurements whose truth is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jspsa.run.trend import Trend

RUNS, STEPS = 2000, 60
X = np.zeros(1)


@jax.jit
@jax.vmap
def follow(values):
    def step(trend, row):
        return trend.after(row, jnp.isfinite(row).all()), None

    return jax.lax.scan(step, Trend.blank(values.dtype), values)[0]


def diverged(values):
    trend = follow(np.broadcast_to(values, (RUNS, STEPS, 2)).astype(np.float32))
    return jax.tree.map(np.asarray, trend).diverged(STEPS, X, X)


NOISES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "lognormal": lambda rng, shape: rng.lognormal(0, 2, shape),
    "coin": lambda rng, shape: rng.random(shape) < 0.8,
    "crashes": lambda rng, shape: np.where(rng.random(shape) < 0.3, 1e10, rng.normal(size=shape)),
    "failures": lambda rng, shape: np.where(
        rng.random(shape) < 0.3, np.nan, rng.normal(size=shape)
    ),
}


@pytest.mark.parametrize("draws", [2, 1], ids=["independent", "common"])
@pytest.mark.parametrize("name", NOISES)
def test_noise_alone_is_not_divergence(name, draws):
    alarms = diverged(NOISES[name](np.random.default_rng(0), (RUNS, STEPS, draws))).sum()
    # One shared draw can make the whole first step an outlier, which no later one contradicts.
    rate = 5e-3 if draws == 1 and name in ("cauchy", "coin") else 1e-4
    assert alarms <= stats.binom.ppf(0.999, RUNS, rate)


@given(st.floats(1.2, 2), st.floats(-1e3, 1e3), st.sampled_from([1e-6, 1.0, 1e6]))
def test_steady_growth_diverges_and_decay_does_not_in_any_unit(factor, offset, unit):
    noise = np.random.default_rng(1).normal(size=(RUNS, STEPS, 2))
    growth = factor ** np.arange(STEPS)[:, None]
    assert diverged(unit * (offset + growth + noise)).all()
    assert not diverged(unit * (offset + 100 / growth + noise)).any()


def test_a_jump_diverges_under_relative_noise_and_so_does_one_that_ends_in_overflow():
    levels = np.where(np.arange(STEPS) < 50, 1.0, 1e8)[:, None]
    assert diverged(levels * np.random.default_rng(2).lognormal(0, 1, (RUNS, STEPS, 2))).all()
    levels[52:] = np.inf
    assert diverged(levels).all()
