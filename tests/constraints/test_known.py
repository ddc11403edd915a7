"""Most runs are on the host, where an objective can note its points and programs are shared."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jspsa

MATRIX, LIMITS = np.array([[1.0, 2, 1], [3, 1, 2]]), np.array([4.0, 6])
POLYTOPE = {"constraints": LinearConstraint(MATRIX, ub=LIMITS), "bounds": (0, np.inf)}
START = np.full(3, 0.25)
GAINS = jspsa.methods.spsa(a=0.3, A=10, c=0.1)
GIVEN = POLYTOPE | {"method": GAINS, "steps": 300, "final_measurements": 2}


def bowl(x):
    return ((x - np.array([1, 2, 1.0])) ** 2 * np.array([1, 2, 4])).sum()


def ramp(x):
    return -(x * np.array([1, 1, 0.1])).sum()


def solution(loss, x0=START, **problem):
    bounds = scipy.optimize.Bounds(*problem.pop("bounds", ()))
    found = scipy.optimize.minimize(loss, x0, method="SLSQP", bounds=bounds, tol=1e-10, **problem)
    assert found.success
    return found.x


class Noted:
    def __init__(self, loss, noise=0.0):
        self.loss, self.noise, self.points = loss, noise, []

    def __call__(self, x, seed):
        self.points.append(x)
        return self.loss(x) + self.noise * np.random.default_rng(seed).normal()

    def kept_inside(self):
        points = np.array(self.points)
        return (points @ MATRIX.T <= LIMITS).all() and (points >= 0).all()


def share_left(loss, x, best, start=START):
    return abs(loss(x) - loss(best)) / (loss(start) - loss(best))


@pytest.fixture(scope="module")
def expected():
    return jspsa.minimize(Noted(bowl, 0.1), START, **GIVEN)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.005), (0.05, 0.02)])
@pytest.mark.parametrize(("loss", "active"), [(bowl, 1), (ramp, 3)], ids=["face", "vertex"])
def test_the_default_method_solves_from_feasible_points_alone(loss, active, noise, tolerance):
    best, measure = solution(loss, **POLYTOPE), Noted(loss, noise)
    assert np.isclose([*(MATRIX @ best - LIMITS), *best], 0, atol=1e-6).sum() == active
    result = jspsa.minimize(measure, START, budget=2000, **POLYTOPE)
    assert result.success and measure.kept_inside() and len(measure.points) == result.nfev <= 2000
    assert share_left(loss, result.x, best) < tolerance


@pytest.mark.parametrize(
    "method",
    [
        GAINS,
        jspsa.methods.fdsa(a=0.3, A=10, c=0.1),
        "random_search",
        "newton_spsa",
    ],
    ids=lambda method: getattr(method, "name", method),
)
def test_other_methods_solve_from_feasible_points_alone(method):
    measure = Noted(bowl)
    result = jspsa.minimize(measure, START, **GIVEN | {"method": method})
    assert result.success and measure.kept_inside()
    assert share_left(bowl, result.x, solution(bowl, **POLYTOPE)) < 0.02


def test_probe_outside_frees_the_probes_but_not_the_answer():
    measure = Noted(bowl)
    result = jspsa.minimize(measure, START, probe_outside=True, **GIVEN)
    assert not measure.kept_inside() and (MATRIX @ result.x <= LIMITS).all()
    assert share_left(bowl, result.x, solution(bowl, **POLYTOPE)) < 0.01


def test_whole_numbers_come_near_the_best_of_all_feasible_ones():
    def loss(x):
        return -np.sqrt(x + 1) @ [5, 7, 4]

    grid = np.array(list(itertools.product(range(30), repeat=3)))
    grid = grid[(grid @ MATRIX.T <= 7 * LIMITS).all(axis=1)]
    measure, wide = Noted(loss), LinearConstraint(MATRIX, ub=7 * LIMITS)
    method = jspsa.methods.spsa(a=3, A=10, c=1)
    options = GIVEN | {"integer": True, "constraints": wide, "method": method}
    result = jspsa.minimize(measure, np.zeros(3), **options)
    assert set(map(tuple, [result.x, *measure.points])) <= set(map(tuple, grid))
    assert share_left(loss, result.x, grid[np.argmin(loss(grid))], np.zeros(3)) < 0.05


def test_a_numpy_function_and_an_equality_hold_through_scipy():
    def length(x):
        assert isinstance(x, np.ndarray)
        return float(np.linalg.norm(x))

    constraints = [
        NonlinearConstraint(length, 0, 1.5),
        {"type": "eq", "fun": lambda x, step: x[2] - x[0] - step, "args": (0.0,)},
    ]
    measure, options = Noted(bowl), {"method": GAINS, "maxiter": 300}
    found = scipy.optimize.minimize(
        measure, START, method=jspsa.scipy_method, constraints=constraints, options=options
    )
    points = np.array(measure.points)
    assert (np.linalg.norm(points, axis=1) <= 1.5).all()
    np.testing.assert_allclose(points[:, 0], points[:, 2], atol=1e-12)
    assert share_left(bowl, found.x, solution(bowl, constraints=constraints)) < 0.002


def test_a_point_outside_a_functions_domain_counts_as_infeasible():
    def logarithm(x):
        lowest.append(x.min())
        return math.log(x[0]) + math.log(x[1])

    lowest, method = [], jspsa.methods.spsa(a=2, A=10, c=0.1)
    options = {"method": method, "steps": 200, "final_measurements": 0}
    above = NonlinearConstraint(logarithm, 0, np.inf, jac=lambda x: 1 / x)
    result = jspsa.minimize(
        Noted(lambda x: x @ x + 2 * x.sum()), [2, 3], constraints=above, **options
    )
    assert min(lowest) < 0
    np.testing.assert_allclose(result.x, 1, atol=0.02)


def test_a_kernel_keeps_a_pytree_within_a_jax_function():
    def loss(p, key):
        is_inside = jnp.sum(p["w"] ** 2) <= 1
        noise = 0.01 * jax.random.normal(key)
        return jnp.where(is_inside, p["w"] @ jnp.array([3, 4]) + (p["b"] - 1) ** 2 + noise, jnp.nan)

    start = {"b": jnp.zeros(()), "w": jnp.zeros(2)}
    disc = NonlinearConstraint(lambda p: jnp.sum(p["w"] ** 2), -np.inf, 1)
    options = {"method": GAINS, "steps": 400, "constraints": disc, "final_measurements": 0}
    kernel = jspsa.kernel(loss, start, **options)
    state = jax.lax.fori_loop(0, kernel.steps, lambda _, s: kernel.step(s), kernel.init(start))
    answer = kernel.answer(state)
    assert state.tally.skipped == 0
    np.testing.assert_allclose([answer["b"], *answer["w"]], [1, -0.6, -0.8], atol=0.03)
    moved = kernel.answer(kernel.init(start | {"w": jnp.ones(2)}))
    np.testing.assert_allclose(moved["w"], 0.5**0.5, atol=1e-3)


def test_ask_and_tell_resumes_to_the_same_answer_and_refuses_other_limits(tmp_path, expected):
    measure, options = Noted(bowl, 0.1), GIVEN | {"checkpoint": tmp_path / "run"}
    run = jspsa.AskTell(START, **options)
    for _ in range(20):
        run.tell(list(map(measure, run.ask(), run.seeds)))
    with pytest.raises(ValueError, match="differs in"):
        jspsa.AskTell(START, **options | {"constraints": LinearConstraint(MATRIX, ub=LIMITS + 1)})
    np.testing.assert_array_equal(jspsa.minimize(measure, START, **options).x, expected.x)
    assert measure.kept_inside() and len(measure.points) == expected.nfev


def test_a_comparison_measures_and_scores_at_feasible_points(expected):
    measure, options = Noted(bowl, 0.1), {n: v for n, v in GIVEN.items() if n != "method"}
    comparison = jspsa.compare(measure, START, methods=[GAINS], replications=3, **options)
    (entry,) = comparison.entries
    np.testing.assert_allclose(entry.study.x[0], expected.x, atol=1e-6)
    assert measure.kept_inside()
