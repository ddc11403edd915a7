"""Calibration, against the closed forms of a quadratic. One compiled shape, driven by hand."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jspsa.constraints import Space
from jspsa.methods import Task
from jspsa.methods.calibration import calibrate, step_size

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
