import itertools
import multiprocessing
import pickle
import random
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jspsa
from jspsa import Status

METHOD = jspsa.methods.spsa(a=0.2, c=0.1)
START = np.array([1.0, -2.0])


def simulator(x, seed):
    return float(x @ x) + 0.01 * np.random.default_rng(seed).normal()


def minimize(fun=simulator, **options):
    return jspsa.minimize(fun, START, **{"method": METHOD, "budget": 200} | options)


def test_host_and_compiled_runs_agree():
    def loss(x, key):
        return jnp.sum(x**2) + 0.1 * jax.random.normal(key, dtype=jnp.float32)

    compiled, hosted = minimize(loss), minimize(loss, jit=False)
    assert compiled.compiled and not hosted.compiled
    np.testing.assert_allclose(hosted.x, compiled.x, atol=1e-5)
    assert hosted.fun == pytest.approx(compiled.fun, abs=1e-5)


@pytest.mark.parametrize("x0", [[1.0, 1.0], jnp.ones(2)], ids=["list", "jax"])
def test_a_host_objective_keeps_float64(x0):
    def loss(x):
        assert x.dtype == np.float64 and not jax.config.jax_enable_x64
        return 1e9 + float(np.sum((x - 0.5) ** 2))

    result = jspsa.minimize(loss, x0, method=METHOD, steps=2000)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-3)
    assert result.x.dtype == np.asarray(x0).dtype


def test_runs_repeat_and_leave_the_global_generators_alone():
    before = pickle.dumps((np.random.get_state(), random.getstate()))
    first, again, other = (
        minimize(method="spsa"),
        minimize(method="spsa"),
        minimize(method="spsa", key=1),
    )
    assert pickle.dumps((np.random.get_state(), random.getstate())) == before
    assert np.array_equal(first.x, again.x) and not np.array_equal(first.x, other.x)


def test_calibration_does_not_leak_and_can_be_read_back():
    method = jspsa.methods.spsa()
    alone = minimize(method=method)
    steep = minimize(lambda x, seed: 1e6 * simulator(x, seed), method=method)
    assert np.array_equal(minimize(method=method).x, alone.x)
    assert {"a", "A", "c", "scales", "noise"} <= alone.settings.keys()
    assert steep.settings["a"] == pytest.approx(alone.settings["a"] / 1e6, rel=1e-3)
    np.testing.assert_allclose(steep.x, alone.x, atol=1e-4)


def test_crn_shares_a_seed_within_an_iteration_only():
    seeds = []
    minimize(lambda x, seed: seeds.append(seed) or 0.0, crn=True, final_measurements=4, budget=24)
    assert seeds[0:20:2] == seeds[1:20:2]
    assert len(set(seeds)) == 10 + 4


def test_the_final_estimate_is_fresh_and_has_the_right_error():
    values = []

    def loss(x, seed):
        values.append((x, simulator(x, seed)))
        return values[-1][1]

    result = minimize(loss, final_measurements=10)
    points, last = zip(*values[-10:], strict=True)
    assert all(np.array_equal(point, result.x) for point in points)
    assert result.fun == pytest.approx(np.mean(last))
    assert result.fun_se == pytest.approx(np.std(last, ddof=1) / 10**0.5)
    assert np.isnan(minimize(final_measurements=0).fun)


def test_a_batched_objective_gets_each_iteration_in_one_call():
    sizes = []

    def batch(points, seed):
        sizes.append(len(points))
        return [simulator(*pair) for pair in zip(points, seed, strict=True)]

    result = minimize(batch, batched=True)
    assert sizes == [2] * result.nit + [4]
    np.testing.assert_array_equal(result.x, minimize().x)
    with pytest.raises(ValueError, match="one real number for each of the 2 points"):
        minimize(lambda points: 1.0, batched=True)


def test_threads_measure_an_iterations_points_at_the_same_time():
    meeting = threading.Barrier(2, timeout=60)

    def loss(x, seed):
        meeting.wait()
        return simulator(x, seed)

    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(minimize(loss, executor=pool).x, minimize().x)


def test_a_process_pool_gives_the_same_run():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        result = minimize(optimize.rosen, executor=pool, budget=4)
    np.testing.assert_array_equal(result.x, minimize(optimize.rosen, budget=4, jit=False).x)


def test_a_subprocess_can_be_the_objective():
    def loss(x):
        command = [sys.executable, "-S", "-c", f"print(({x[0]}) ** 2 + ({x[1]}) ** 2)"]
        return float(subprocess.check_output(command))

    assert minimize(loss, budget=30).fun < START @ START / 2


def test_many_large_probes_are_built_one_at_a_time(monkeypatch):
    whole = minimize()
    monkeypatch.setattr("jspsa.run.exchange.MOST_NUMBERS_AT_ONCE", 0)
    np.testing.assert_allclose(minimize().x, whole.x, rtol=1e-12)


def test_an_occasional_nan_skips_its_step_and_is_counted():
    calls = itertools.count()
    result = minimize(lambda x: np.nan if next(calls) % 20 == 3 else float(x @ x))
    assert (result.skipped, result.status, result.success) == (10, Status.SKIPPED, True)
    assert result.nfev == 200 and result.fun < 0.01


def test_endless_nan_ends_the_run_at_the_last_finite_iterate():
    calls = itertools.count()
    result = minimize(lambda x: float(x @ x) if next(calls) < 20 else np.inf, history=[20])
    assert result.status == Status.NONFINITE and "last finite iterate" in result.message
    assert result.nfev == next(calls) < 100
    np.testing.assert_array_equal(result.x, result.history.x[0])


def test_replicate_runs_host_objectives_and_isolates_a_failure():
    def loss(x, seed):
        return np.nan if x[0] > 50 else simulator(x, seed)

    starts = np.array([START, [100, 0], START])
    study = jspsa.replicate(loss, starts, stacked_x0=True, method=METHOD, budget=200, history=4)
    assert study.success.tolist() == [True, False, True] and not study.compiled
    np.testing.assert_allclose(study.x[0], minimize().x, rtol=1e-14)
    assert np.all(study.history.x[1] == [100, 0]) and np.any(study.x[2] != study.x[0])
