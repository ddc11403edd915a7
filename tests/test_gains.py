import jax.numpy as jnp
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jspsa import gains


@given(st.floats(1e-3, 1e3), st.floats(0, 100), st.floats(0, 1), st.integers(0, 10**6))
def test_schedules_follow_their_formulas(scale, offset, exponent, k):
    step = gains.step_size(scale, A=offset, alpha=exponent)
    assert step(k) == pytest.approx(scale * (k + 1 + offset) ** -exponent)
    assert gains.probe_size(scale, gamma=exponent)(k) == pytest.approx(scale * (k + 1) ** -exponent)


def test_optax_takes_them_as_schedules():
    optimizer = optax.sgd(gains.step_size(2.0, A=3, alpha=0.5))
    updates, _ = optimizer.update(jnp.ones(()), optimizer.init(jnp.ones(())))
    assert updates == pytest.approx(-1)
