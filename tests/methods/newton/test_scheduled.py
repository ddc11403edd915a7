"""The iteration with given probe sizes, and the options that it shares with the default."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jspsa
from jspsa.methods import newton_rdsa, newton_spsa, newton_spsa3

HESSIAN = np.array([[4.0, 3.0], [3.0, 5.0]])
START = np.array([1.0, 2.0])


def bowl(x):
    return float(x @ HESSIAN @ x / 2)


def run(method, fun=bowl, **options):
    return jspsa.minimize(fun, START, method=method, jit=False, final_measurements=0, **options)


@pytest.mark.parametrize("recursion", ["regular", "improved"])
def test_published_spsa_follows_its_formulas(recursion):
    seen = []

    def loss(x):
        seen.append((x, bowl(x) + 0.1 * x[0] ** 3))
        return seen[-1][1]

    method = newton_spsa(recursion=recursion, a=0.1, alpha=0.6, c=0.5, initial_hessian=5.0)
    result = run(method, loss, steps=6)
    x, mean, definite, total = START, 5 * np.eye(2), np.sqrt(25 + 1e-6) * np.eye(2), 0
    for n in range(1, 7):
        points, y = zip(*seen[4 * n - 4 : 4 * n], strict=True)
        c = 0.5 / n**0.101
        first, second = (points[0] - x) / c, (points[2] - points[0]) / c
        np.testing.assert_allclose(np.abs([first, second]), 1)
        sample = ((y[2] - y[0]) - (y[3] - y[1])) / (2 * c**2 * np.outer(first, second))
        weight, total = 1 / (n + 1), total + c**4
        if recursion == "improved":
            sample -= first @ definite @ second / np.outer(first, second) - definite
            weight = c**4 / total
        mean = (1 - weight) * mean + weight * (sample + sample.T) / 2
        definite = scipy.linalg.sqrtm(mean @ mean + 1e-6 * np.eye(2) / n)
        x = x - 0.1 / n**0.6 * np.linalg.solve(definite, (y[0] - y[1]) / (2 * c * first))
    np.testing.assert_allclose(result.x, x, rtol=1e-6)
    np.testing.assert_allclose(result.hessian, mean, rtol=1e-6)


def test_stable_with_given_probes_finds_a_face_and_the_hessian():
    result = run(newton_spsa3(a=0.5, c=0.01), steps=600, bounds=scipy.optimize.Bounds([0.5, -9], 9))
    np.testing.assert_allclose(result.x, [0.5, -0.3], atol=0.02)
    np.testing.assert_allclose(result.hessian, HESSIAN, rtol=0.02)


def test_published_recursion_with_gains_left_out():
    result = run(newton_rdsa(recursion="regular"), budget=1500)
    assert bowl(result.x) < 1e-4 * bowl(START)


def test_max_step_and_blocking_tame_a_reckless_gain():
    method = newton_spsa3(a=20.0, alpha=0.0, c=0.1, max_step=0.3, blocking=True)
    result = run(method, steps=100, history=100)
    path = np.asarray(result.history.x)
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() == pytest.approx(0.3)
    assert np.all(np.diff([bowl(x) for x in path]) <= 0)
    assert bowl(result.x) < 0.1 and result.settings["blocked"] > 10
    assert result.nfev == 500


def test_gains_can_be_swept():
    grid = {"a": [1e-6, 0.5], "c": [0.1]}
    options = {"method": newton_spsa, "grid": grid, "steps": 100, "replications": 1}
    cells = jspsa.sweep(jspsa.problems.sphere(2), jnp.ones(2), **options)
    (timid,), (bold,) = cells.map(lambda study: study.fun.mean())
    assert timid > 1.9 and bold < 0.1
