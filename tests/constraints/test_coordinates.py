import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds

import jspsa
from jspsa.constraints.coordinates import Coordinates, derivatives_for_user

SPSA = jspsa.methods.spsa(a=0.4, c=0.05)
START = np.array([5000.0, 40.0, 1e-3])
BEST = np.array([5020.0, 41.0, 1e-4])
STATED = {
    "scales": [50, None, None],
    "period": [None, 4 * np.pi, None],
    "log_scale": [False, False, True],
}


def reward(x, xp=np):
    angle = xp.cos((x[1] - BEST[1]) / 2)
    return 2 + angle - ((x[0] - BEST[0]) / 50) ** 2 - xp.log(x[2] / BEST[2]) ** 2


def by_hand(z):
    return np.array([START[0] + 50 * z[0], START[1] + 2 * z[1], START[2] * np.exp(z[2])])


def run(fun=reward, **options):
    stated = {"method": SPSA, "budget": 400, "maximize": True} | STATED
    return jspsa.minimize(fun, START, **stated | options)


def test_a_stated_problem_runs_as_the_one_restated_by_hand():
    stated = run(history=4)
    plain = jspsa.minimize(
        lambda z: -reward(by_hand(z)), np.zeros(3), method=SPSA, budget=400, history=4
    )
    np.testing.assert_allclose(stated.history.x, [by_hand(z) for z in plain.history.x], rtol=1e-9)
    assert stated.success and stated.fun == pytest.approx(-plain.fun) == pytest.approx(3, abs=0.01)


def test_a_target_keeps_the_users_sign():
    result = run(target=2.9)
    assert result.status is jspsa.Status.TARGET and result.fun >= 2.9


def test_bounds_hold_in_the_users_terms_through_calibration():
    seen, lower, upper = [], np.array([4900, -np.inf, 3e-4]), np.array([5010, np.inf, 1])
    result = run(lambda x: seen.append(x) or reward(x), bounds=Bounds(lower, upper), method="spsa")
    assert np.all((lower <= seen) & (seen <= upper))
    best = reward([5010, 41, 3e-4])
    assert best - result.fun < 0.1 * (best - reward(START))
    assert np.array_equal(result.settings["origin"], START)


def test_ask_and_tell_resumes_only_the_same_statement(tmp_path):
    options = {"method": SPSA, "budget": 12, "checkpoint": tmp_path / "run.npz", **STATED}
    while not (manual := jspsa.AskTell(START, maximize=True, **options)).done:
        manual.tell([reward(x) for x in manual.ask()])
    whole = run(budget=12)
    assert np.array_equal(manual.result().x, whole.x) and manual.result().fun == whole.fun
    for change in ({}, {"maximize": True, "scales": [5, None, None]}):
        with pytest.raises(ValueError, match="another run"):
            jspsa.AskTell(START, **options | change)
    plain = {"method": SPSA, "budget": 12, "checkpoint": tmp_path / "plain.npz"}
    jspsa.AskTell(START, **plain)
    with pytest.raises(ValueError, match="maximize"):
        jspsa.AskTell(START, maximize=True, **plain)


def test_the_kernel_and_compare_agree_with_the_host():
    def compiled(x):
        return reward(x, jnp)

    x0, options = jnp.asarray(START), {"steps": 100, "maximize": True, **STATED}
    wanted = run(budget=None, steps=100).x
    kernel = jspsa.kernel(compiled, x0, method=SPSA, **options)
    state = jax.lax.fori_loop(0, kernel.steps, lambda _, s: kernel.step(s), kernel.init(x0))
    np.testing.assert_allclose(kernel.answer(state), wanted, rtol=1e-3)
    methods = {"slow": jspsa.methods.spsa(a=1e-3, c=0.05), "fast": SPSA}
    both = jspsa.compare(compiled, x0, methods=methods, replications=2, history=None, **options)
    np.testing.assert_allclose(both["fast"].study.x[0], wanted, rtol=1e-3)
    assert both["fast"].score.mean == pytest.approx(3, abs=0.05)
    assert both.differences().rows[0]["wins"] == 1


def test_each_replication_and_cell_searches_from_its_own_start():
    starts = np.stack([START, START + np.array([0, 400 * np.pi, 0])])
    options = {"steps": 150, "stacked_x0": True, "maximize": True, **STATED}
    cells = jspsa.sweep(reward, starts, method="spsa", grid={"a": [0.4], "c": [0.05]}, **options)
    np.testing.assert_allclose(cells[0, 0].x - (starts - START), [BEST, BEST], rtol=0.02)


def test_one_scale_for_all_keeps_a_projection():
    result = jspsa.minimize(
        lambda x: float(x @ [3.0, 4.0]),
        np.array([0.5, 0.0]),
        method=SPSA,
        steps=400,
        scales=0.5,
        projection=optax.projections.projection_l2_ball,
        probe_outside=True,
    )
    np.testing.assert_allclose(result.x, [-0.6, -0.8], atol=0.1)


def test_the_hessian_is_that_of_the_users_objective():
    coordinates = Coordinates(None, np.array([False, False, True]), None, None)
    peak = jnp.array([0.4, 0.5, np.log(0.1)])
    origin = jnp.asarray(START)

    def loss(z):
        x = jnp.array([origin[0] + 50 * z[0], origin[1] + 2 * z[1], origin[2] * jnp.exp(z[2])])
        return -reward(x, jnp)

    found = {"hessian": np.asarray(jax.jit(jax.hessian(loss))(peak)), "unit": np.array([50, 2, 1])}
    hessian = derivatives_for_user(found, BEST, coordinates, -1)["hessian"]
    np.testing.assert_allclose(hessian, np.diag([-2 / 50**2, -1 / 4, -2 / 1e-4**2]), rtol=1e-3)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(1e-3, 1e3), st.floats(1e-2, 1e2), st.booleans())
def test_one_unit_from_the_start_is_a_change_of_one_scale(start, share, is_log):
    start, size = jnp.float32(start), jnp.float32(share * start)
    coordinates = Coordinates(size, is_log, 1e-30, 1e30)
    frame = coordinates.frame_at(start)
    assert coordinates.to_user(frame, 0.0) == start
    np.testing.assert_allclose(coordinates.to_user(frame, 1.0), start + size, rtol=1e-5)
    np.testing.assert_allclose(coordinates.to_method(frame, start + size), 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scales": [1, 0]}, "positive and finite"),
        ({"period": np.nan}, "positive and finite"),
        ({"period": True}, "real numbers"),
        ({"scales": [1, 2, 3]}, "shape"),
        ({"scales": 1, "period": [None, 1]}, "Parameter 1 has both"),
        ({"period": [1, None], "integer": True}, "Parameter 0 has both"),
        ({"log_scale": True}, "parameter 1 is -1"),
        ({"log_scale": [0]}, "a bool for each"),
        ({"maximize": "no"}, "True or False"),
        ({"scales": [1, 2], "projection": jnp.abs}, "wrong place"),
    ],
)
def test_a_statement_that_cannot_act_is_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jspsa.AskTell([1.0, -1.0], method=SPSA, budget=20, **options)
