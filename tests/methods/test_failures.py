"""A failed measurement costs only its own pair."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jspsa
from jspsa import methods

SLOPE = np.array([1.0, -2.0, 3.0])
ONE_STEP = {"a": 1.0, "A": 0, "c": 0.5}


def first_step(method, failing, failure=np.nan):
    """The points of the first iteration on a plane, and the result."""
    points = []

    def plane(x):
        points.append(x)
        return failure if len(points) - 1 in failing else float(SLOPE @ x)

    result = jspsa.minimize(
        plane, np.zeros(3), method=method, steps=1, final_measurements=0, jit=False
    )
    return np.array(points), result


@given(st.sets(st.integers(0, 9), max_size=4), st.sampled_from([np.nan, np.inf, -np.inf]))
def test_spsa_steps_by_the_mean_of_the_whole_pairs(failing, failure):
    points, result = first_step(methods.spsa(directions=5, **ONE_STEP), failing, failure)
    signs = [2 * points[2 * pair] for pair in range(5) if not failing & {2 * pair, 2 * pair + 1}]
    np.testing.assert_allclose(result.x, -np.mean([SLOPE @ d * d for d in signs], 0), atol=1e-12)
    assert result.success == result.x.any() and result.skipped == bool(failing)


@pytest.mark.parametrize(
    ("options", "failing", "moved"),
    [
        ({}, {3}, [1, 0, 1]),
        ({"repeats": 2}, {0, 8, 9}, [1, 1, 0]),
        ({"one_sided": True}, {0}, [0, 1, 1]),
        ({"one_sided": True, "repeats": 2}, {7}, [1, 1, 1]),
        ({"one_sided": True}, {3}, [0, 0, 0]),
        ({}, {0, 2, 5}, [0, 0, 0]),
    ],
)
def test_finite_differences_lose_only_the_slopes_that_failed(options, failing, moved):
    _, result = first_step(methods.fdsa(**options, **ONE_STEP), failing)
    np.testing.assert_allclose(result.x, -SLOPE * moved, atol=1e-12)
    assert result.success == any(moved)


def test_a_newton_step_needs_only_the_pair_of_its_gradient():
    points, result = first_step(methods.newton_spsa(**ONE_STEP), {3})
    signs = 2 * points[0]
    np.testing.assert_allclose(result.x, -(SLOPE @ signs) * signs, rtol=1e-5)


CRASHING = {
    "spsa": methods.spsa(),
    "spsa, 32 directions": methods.spsa(directions=32),
    "rdsa, 32 directions, given gains": methods.rdsa(directions=32, a=5.0, c=0.5),
    "fdsa": methods.fdsa(),
    "random search": methods.random_search(step=0.2, samples=24),
    "newton": methods.newton_spsa(),
    "auto": methods.auto(),
}


@pytest.mark.parametrize("method", CRASHING.values(), ids=CRASHING)
def test_a_twentieth_of_crashes_hardly_slows_a_method_and_a_fifth_does_not_stop_it(method):
    def simulate(points, seed, share):
        rng = np.random.default_rng(seed)
        values = np.mean((points - 1) ** 2, axis=1) + 0.05 * rng.normal(size=len(points))
        return np.where(rng.random(len(points)) < share, np.nan, values)

    def logs_of_losses(share):
        options = {"budget": 2000, "replications": 8, "batched": "iteration", "args": (share,)}
        study = jspsa.replicate(simulate, np.zeros(6), method=method, **options)
        assert study.success.all()
        return np.log(np.mean((study.x - 1) ** 2, axis=1))

    unharmed = logs_of_losses(0.0)
    rise = logs_of_losses(0.05) - unharmed
    assert rise.mean() < np.log(1.5) + 3 * rise.std(ddof=1) / len(rise) ** 0.5
    assert np.median(logs_of_losses(0.2)) < np.log(0.1)  # The start's loss is 1.


@pytest.mark.parametrize("method", [methods.spsa(directions=2, **ONE_STEP), methods.spsa(c=0.5)])
def test_a_run_that_lost_every_step_is_no_success(method):
    calls = itertools.count()
    result = jspsa.minimize(
        lambda x: np.nan if next(calls) % 2 else float(x @ x), np.ones(2), method=method, steps=20
    )
    assert (result.status, result.success) == (jspsa.Status.NO_STEP, False)


def test_nor_is_one_whose_time_ran_out_before_its_first():
    result = jspsa.minimize(lambda x: float(x @ x), np.ones(2), budget=500, max_time=1e-9)
    assert (result.nit, result.status) == (0, jspsa.Status.NO_STEP)


def test_a_start_that_is_the_best_point_is_a_success():
    calls, method = itertools.count(), methods.random_search(step=0.5)
    result = jspsa.minimize(
        lambda x: np.nan if next(calls) == 9 else float(x @ x), np.zeros(2), method=method, steps=50
    )
    assert result.success and result.skipped == 1 and not result.x.any()
