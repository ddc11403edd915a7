import jax
import jax.numpy as jnp
import pytest

import jspsa


def test_a_failed_cpu_rewrite_falls_back_with_a_warning(
    monkeypatch, problem, usual, reference, assert_close
):
    expected = reference[0].x
    monkeypatch.setattr("jspsa.drivers.loop.compiled.map_last_axis", None)
    with pytest.warns(RuntimeWarning, match="CPU tuning failed"):
        result = jspsa.minimize(lambda x, key: problem(x, key) * 1, problem.x0, **usual)
    assert_close(result.x, expected)


@pytest.mark.parametrize("jit", [True, False])
def test_jaxs_checks_pass_a_sound_objective_and_catch_an_unsound_one(jit):
    def minimize(loss):
        method = jspsa.methods.spsa(a=0.3, c=0.1)
        return jspsa.minimize(loss, jnp.ones(3), method=method, budget=100, history=2, jit=jit)

    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        assert minimize(lambda x: jnp.sum(x**2)).fun < 0.1
        with pytest.raises(FloatingPointError):
            minimize(lambda x: jnp.log(-x[0]))
        with pytest.raises(ValueError, match="rank_promotion"):
            minimize(lambda x: jnp.sum(jnp.eye(3) + x))
