"""Calibration, against the closed forms of a quadratic. One compiled shape, driven by hand."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jspsa._core.space import Space
from jspsa.methods import Task
from jspsa.methods.calibration import calibrate, step_size
from jspsa.methods.calibration.check import StartCheck

pytestmark = pytest.mark.usefixtures("x64")

CURVATURES = np.array([1e-2, 1.0, 4.0, 1e4])
START = np.array([3.0, 0.0, 1e-3, -0.5])
OPTIMUM = np.array([-7.0, 1.0, 0.5, -0.49])

call = jax.jit(lambda name, phase, *args: getattr(phase, name)(*args), static_argnums=0)


def task(size=4, budget=2000, steps=None, lower=-np.inf, upper=np.inf):
    space = Space(np.finfo(float).eps, np.zeros(size) + lower, np.zeros(size) + upper)
    return Task(size, np.dtype(float), space, budget, steps, False, None)


def quadratic(x):
    return (x - OPTIMUM) ** 2 @ CURVATURES / 2


def survey(loss, x0=START, *, noise=0.0, seed=0, **options):
    rng, settings = np.random.default_rng(seed), {}
    for phase in calibrate(task(**options)):
        state = call("init", phase, x0, settings)
        for k in range(phase.steps):
            key = jax.random.key(100 * seed + k)
            points = np.clip(
                call("ask", phase, key, k, state), phase.space.lower, phase.space.upper
            )
            values = loss(points) + noise * rng.normal(size=len(points))
            state = call("tell", phase, key, k, state, values)
        np.testing.assert_array_equal(phase.answer(state), x0)
        settings |= call("report", phase, state)
    return jax.device_get(settings)


def test_scales_even_out_the_curvature():
    settings = survey(quadratic)
    scaled = CURVATURES * settings["scales"] ** 2
    assert scaled.max() / scaled.min() < 10  # From a million.
    assert settings["curvature"].sum() == pytest.approx(scaled.sum(), rel=0.5)
    gradient = CURVATURES * (START - OPTIMUM) * settings["scales"]
    np.testing.assert_allclose(settings["gradient"], gradient, rtol=1e-6)


def test_it_measures_the_noise_and_probes_above_it():
    runs = [survey(quadratic, noise=0.5, seed=seed) for seed in range(10)]
    assert np.mean([run["noise"] for run in runs]) == pytest.approx(0.5, rel=0.15)
    for run in runs:
        rise = CURVATURES @ (run["c"] * run["scales"]) ** 2 / 2
        assert 2 < rise / 0.5 < 40


def test_results_follow_the_scale_and_offset_of_the_loss():
    plain = survey(quadratic, noise=0.1)
    changed = survey(lambda x: 1e6 * quadratic(x) + 50, noise=1e5)
    np.testing.assert_allclose(changed["scales"], plain["scales"], rtol=1e-6)
    np.testing.assert_allclose(changed["c"], plain["c"], rtol=1e-6)
    np.testing.assert_allclose(
        step_size(changed, directions=1), step_size(plain, directions=1) / 1e6, rtol=1e-6
    )


def test_scales_follow_the_units():
    units = np.array([1e-4, 1.0, 1e-2, 1e6])
    changed = survey(lambda x: quadratic(x / units), START * units)
    scaled = CURVATURES * (changed["scales"] / units) ** 2
    assert scaled.max() / scaled.min() < 100  # From 1e26.


@pytest.mark.parametrize("directions", [None, 1])
def test_the_first_step_is_stable_when_parameters_are_coupled(directions):
    hessian = np.ones((4, 4)) + 0.01 * np.eye(4)
    for seed in range(10):
        settings = survey(lambda x: np.sum(x @ hessian * x, -1) / 2, noise=0.1, seed=seed)
        top = np.linalg.eigvalsh(hessian * np.outer(*[settings["scales"]] * 2))[-1]
        assert 0.02 < step_size(settings, directions=directions) * top < 2


def test_it_stays_inside_bounds_from_a_corner():
    def loss(x):
        assert ((x >= START) & (x <= START + 1)).all()
        return quadratic(x)

    settings = survey(loss, lower=START, upper=START + 1)
    assert all(np.isfinite(value).all() for value in settings.values())
    assert (settings["scales"] <= 1).all()


def test_it_copes_with_nans_and_with_idle_parameters():
    def loss(x):
        return np.where(np.abs(x[:, 1]) < 0.2, (x[:, 1] - 0.1) ** 2 + x[:, 0] ** 2, np.nan)

    settings = survey(loss)
    assert all(np.isfinite(value).all() for value in settings.values())
    assert settings["c"] * settings["scales"][1] < 0.2
    assert (settings["scales"] < 10).all()


@given(size=st.integers(1, 5000), budget=st.integers(20, 10**6))
def test_it_spends_a_small_share_of_the_budget(size, budget):
    phases = calibrate(task(size, budget))
    assert not any(phase.iterates for phase in phases)
    assert sum(phase.steps * phase.num_points for phase in phases) <= 0.35 * budget


def test_a_start_near_zero_by_chance_does_not_freeze_a_weak_parameter():
    x0 = np.array([0.9, -1.2, 1e-5, 0.6])
    scales = survey(lambda x: np.sum(1 - np.cos(x - 1), -1), x0, noise=0.5)["scales"]
    assert (scales > 0.1).all()
    assert (scales < 6).all()


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_jumps_at_the_start_set_no_units(noise):
    def signs(x):  # Like a policy at zero, which any step along an axis switches.
        return np.abs(np.sign(x)) @ [0.5, 20, 40, 200]

    for seed in range(5):
        scales = survey(signs, np.zeros(4), noise=noise, seed=seed)["scales"]
        assert scales.max() / scales.min() < 2


def test_a_response_after_an_exact_tie_is_not_taken_for_a_tiny_one():
    def ledge(x):
        return 0.09 * (np.abs(x[:, 0]) > 1) + np.sum(x[:, 1:] ** 2, -1)

    assert survey(ledge, np.zeros(4))["scales"][0] < 3


def checked(values):
    """Which of the answer (0), the start (1) and the lowest point (2) the check returns."""
    phase, points = StartCheck(len(values), False, True), np.arange(3.0)[:, None]
    state = call("init", phase, points[0], {"start": points[1], "lowest": points[2]})
    for k, row in enumerate(np.array(values, float)):
        np.testing.assert_array_equal(call("ask", phase, None, k, state), points)
        state = call("tell", phase, None, k, state, row)
    (chosen,) = call("answer", phase, state)
    assert call("report", phase, state)["returned_start"] == (chosen == 1)
    return chosen


@pytest.mark.parametrize(
    ("means", "chosen"),
    [
        ((5, 9, 1), 2),
        ((9, 5, 1), 2),
        ((np.nan, 5, 1), 2),
        ((1, 9, 1), 0),
        ((1, 9, np.nan), 0),
        ((9, 1, 5), 1),
        ((9, 1, 1), 1),
    ],
)
def test_the_lowest_point_is_returned_only_if_it_beats_answer_and_start(means, chosen):
    assert checked(means + np.random.default_rng(0).normal(0, 0.1, (8, 3))) == chosen


def test_a_gamble_that_lost_once_does_not_replace_the_answer():
    assert checked([(5, 9, 1)] * 7 + [(5, 9, 6)]) == 0
