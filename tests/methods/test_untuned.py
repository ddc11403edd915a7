"""Calibrated SPSA beside tuned gains, cycles of signs, and whole numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jspsa
from jspsa import methods
from jspsa.constraints.lattice import lattice_of


def test_calibrated_spsa_nears_the_published_gains_and_never_climbs():
    problem, options = jspsa.problems.fourth_order(10, noise=0.1), {"budget": 2000, "history": 20}
    untuned, tuned = (
        jspsa.replicate(problem, problem.x0, method=method, replications=50, **options)
        for method in ("spsa", methods.spsa(a=0.5, A=50, c=1.0))
    )
    assert problem.score(untuned).mean < 3 * problem.score(tuned).mean
    assert problem.score(untuned.history.x).values.mean(axis=0).max() < 1.1


@pytest.mark.parametrize("make", [jspsa.problems.ellipsoid, jspsa.problems.rosenbrock])
def test_the_calibrated_gain_stays_stable_in_a_narrow_valley(make):
    problem = make(10, noise=0.01)
    options = {"method": "spsa", "budget": 10_000, "replications": 16, "history": 5}
    study = jspsa.replicate(problem, problem.x0, **options)
    medians = np.median(problem.score(study.history.x).values, axis=0)
    assert (np.diff(medians) < 0).all() and problem.score(study).mean < 0.001


def test_noise_does_not_drive_probes_far_out_on_a_log_scale():
    run, rng = (
        jspsa.AskTell([1.0, 1.0], method="spsa", log_scale=True, budget=600),
        np.random.default_rng(0),
    )
    while not run.done and not run.result().nit:
        assert np.abs(np.log(run.ask())).max() < 1.01
        run.tell([np.sum(np.log(x) ** 2) + 30 * rng.normal() for x in run.ask()])


def test_hadamard_signs_are_sylvesters_rows_in_turn():
    method = methods.spsa(a=1.0, c=1.0, gamma=0.0, perturbation="hadamard", directions=2)
    run, rows = jspsa.AskTell(np.zeros(6), method=method, steps=5), []
    for _ in range(5):
        rows += run.ask()[::2]
        run.tell(np.zeros(4))
    np.testing.assert_array_equal(rows, scipy.linalg.hadamard(8)[np.arange(10) % 8, :6])


def test_a_cycle_of_hadamard_estimates_is_the_gradient_of_a_linear_loss():
    params = {"a": jnp.ones(3), "b": jnp.ones((2, 2))}

    def loss(p):
        return p["a"] @ jnp.arange(3.0) + jnp.sum(p["b"] * jnp.array([[4.0, -1], [2, 7]]))

    tx = jspsa.transforms.estimate_gradient(
        1.0, estimator=jspsa.estimators.spsa(perturbation="hadamard")
    )
    step = lambda state, _: tx.update(None, state, params, value_fn=loss)[::-1]  # noqa: E731
    mean = jax.tree.map(lambda g: g.mean(0), jax.lax.scan(step, tx.init(params), length=8)[1])
    assert optax.tree.norm(optax.tree.sub(mean, jax.grad(loss)(params))) < 1e-5


def test_calibrated_signs_are_orthogonal_over_a_cycle():
    run, rows = jspsa.AskTell(np.ones(4), method="spsa", budget=100), []
    while len(rows) < 8:
        points = run.ask()
        rows += [np.sign(points[0] - points[1])] * (len(points) == 2)
        run.tell([x @ x for x in points])
    for cycle in np.reshape(rows, (2, 4, 4)):
        np.testing.assert_array_equal(cycle @ cycle.T, 4 * np.eye(4))


@pytest.mark.parametrize(("c", "span"), [(0.1, 1), (1.0, 1), (20.0, 39), (900.0, 999)])
def test_a_given_c_sets_how_far_apart_whole_probes_lie(c, span):
    run = jspsa.AskTell(
        [500], method=methods.spsa(a=1.0, c=c), steps=1, integer=True, bounds=(0, 1000)
    )
    assert abs(np.subtract(*run.ask())) == span


@pytest.mark.parametrize("method", ["auto", "spsa"])
def test_whole_numbers_take_scales_and_log_scales(method):
    def loss(x):
        assert (x == np.round(x)).all() and x[0] >= 1
        return np.log(x[0] / 3000) ** 2 + ((x[1] - 777) / 300) ** 2

    options = {"integer": True, "log_scale": [True, False], "scales": [None, 300], "budget": 500}
    np.testing.assert_allclose(
        jspsa.minimize(loss, [2, 0], method=method, **options).x, [3000, 777], rtol=0.03
    )


def test_real_parameters_converge_beside_steep_whole_ones():
    options = {"integer": [True, False] * 3, "bounds": (-0.5, 1.5), "budget": 3000}
    assert (
        jspsa.minimize(lambda x: float(np.logspace(0, 6, 6) @ x**2), np.ones(6), **options).fun
        < 1e-6
    )


def test_whole_numbers_move_under_a_weighted_equality():
    weights, wanted = np.array([4, 9, 7, 13]), np.array([11, 1, 8, 4])
    total = LinearConstraint(weights, *[weights @ wanted] * 2)
    options = {"integer": True, "bounds": (0, 15), "constraints": total, "budget": 600}
    assert (
        jspsa.minimize(lambda x: float(np.sum((x - wanted) ** 2)), [2, 9, 2, 4], **options).fun <= 6
    )


@given(st.lists(st.integers(2, 60), min_size=2, max_size=6, unique=True))
def test_the_lattice_holds_every_move_that_keeps_the_sum(weights):
    moves = lattice_of(np.array([weights]) / 10, np.ones(len(weights), bool), np.dtype(float)).moves
    # A basis of all such moves spans the volume of the shortest whole normal.
    volume = np.linalg.norm(weights) / np.gcd.reduce(weights)
    assert not (moves @ weights).any() and np.linalg.det(moves @ moves.T) == pytest.approx(
        volume**2
    )


def test_a_steep_numpy_constraint_is_called_some_tens_of_times_a_measurement():
    calls = []

    def limits(x):
        calls.append(x)
        return np.exp(x[:2]) - x[1:]

    options = {
        "constraints": NonlinearConstraint(limits, -np.inf, 0),
        "bounds": (0, [100, 100, 10]),
    }
    result = jspsa.minimize(lambda x: -float(x[0]), [0.0, 1.05, 2.9], budget=400, **options)
    assert len(calls) < 60 * result.nfev and result.fun == pytest.approx(
        -np.log(np.log(10)), abs=1e-3
    )
