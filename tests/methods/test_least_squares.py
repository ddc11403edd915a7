"""Residuals and ``gauss_newton``, against SciPy's solver and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jspsa
from jspsa.methods import gauss_newton

TIMES, TRUTH, START = np.linspace(0, 4, 30), np.array([2.0, 0.7, 0.5]), np.array([1.0, 1.0, 1.0])


def curve(x, xp=np):
    return x[0] * xp.exp(-x[1] * TIMES) + x[2]


DATA = curve(TRUTH) + 0.02 * np.random.default_rng(0).normal(size=TIMES.size)
SOLVED = scipy.optimize.least_squares(lambda x: curve(x) - DATA, START, jac="3-point")


def fit(misfit=lambda x: curve(x) - DATA, x0=START, **options):
    return jspsa.minimize(misfit, x0, **{"residuals": True, "budget": 150} | options)


@pytest.mark.parametrize("options", [{}, {"log_scale": True}, {"scales": 0.5}], ids=str)
def test_the_answer_its_jacobian_and_its_errors_are_scipys(options):
    result, normal = fit(**options), SOLVED.jac.T @ SOLVED.jac
    errors = np.sqrt(np.diag(np.linalg.inv(normal)) * 2 * SOLVED.cost / (TIMES.size - 3))
    np.testing.assert_allclose(result.x, SOLVED.x, rtol=1e-4)
    np.testing.assert_allclose(result.residuals, SOLVED.fun, atol=1e-4)
    np.testing.assert_allclose(result.jacobian, SOLVED.jac, atol=1e-2)
    np.testing.assert_allclose(result.x_se, errors, rtol=1e-2)
    assert result.success and result.fun == pytest.approx(2 * SOLVED.cost, rel=1e-5)


def test_standard_errors_cover_the_truth_at_their_rate():
    def misfit(x, data, key):
        return curve(x, jnp) - data + 0.01 * jax.random.normal(key, TIMES.shape)

    def errors(key):
        data = curve(TRUTH) + 0.05 * jax.random.normal(key, TIMES.shape)
        result = fit(misfit, jnp.ones(3), args=(data,), key=key, budget=300)
        return (result.x - TRUTH) / result.x_se

    found = jax.jit(jax.vmap(errors))(jax.random.split(jax.random.key(0), 300))
    covered = np.mean(np.abs(found) < 2.052, axis=0)  # Student's 95% for 27 degrees of freedom.
    np.testing.assert_allclose(covered, 0.95, atol=3.5 * (0.95 * 0.05 / 300) ** 0.5)


def test_only_what_the_data_determine_gets_an_error():
    result = fit(lambda x: (x[0] + x[1]) * TIMES + x[2] - DATA)
    assert np.isnan(result.x_se).tolist() == [True, True, False]


def test_failures_crashes_and_missing_outputs_cost_only_themselves():
    def misfit(x, seed):
        rng = np.random.default_rng(seed)
        found = np.where(rng.random(TIMES.size) < 0.05, np.nan, curve(x) - curve(TRUTH))
        return {0: np.nan, 1: np.full(31, 1e6)}.get(rng.integers(20), np.append(found, np.nan))

    for key in range(4):
        np.testing.assert_allclose(fit(misfit, budget=300, key=key).x, TRUTH, rtol=1e-3)


@pytest.mark.parametrize("kind", ["bounded", "rough", "crn", "tiny start", "small units"])
def test_it_copes_with(kind):
    x0, wanted, options = START, TRUTH, {"budget": 400}

    def misfit(x, seed):
        x = x * 1e9 if kind == "small units" else x
        noise = (kind == "crn") * 0.02 * np.random.default_rng(seed).normal(size=TIMES.size)
        return curve(x).round(2 if kind == "rough" else 15) - curve(TRUTH) + noise

    if kind == "bounded":
        options["bounds"] = (0.6, 5)
        wanted = scipy.optimize.least_squares(misfit, x0, bounds=(0.6, 5), args=(0,)).x
    x0 = {"tiny start": 1e-9 * START, "small units": 1e-9 * START}.get(kind, x0)
    wanted = wanted * (1e-9 if kind == "small units" else 1)
    np.testing.assert_allclose(fit(misfit, x0, crn=kind == "crn", **options).x, wanted, rtol=0.06)


def test_a_pattern_saves_measurements_and_the_pull_keeps_the_rest_near_the_start():
    matrix = scipy.sparse.random(40, 300, density=0.05, random_state=0, format="csr")
    counts, start = matrix @ np.full(300, 1.3), np.ones(300)
    least_move = np.linalg.norm(np.linalg.pinv(matrix.toarray()) @ (counts - matrix @ start))
    plain, known = (
        fit(lambda x: matrix @ x - counts, start, method=gauss_newton(pattern), budget=250)
        for pattern in (None, matrix)
    )
    assert known.fun < plain.fun / 10 < np.sum((matrix @ start - counts) ** 2) / 100
    assert np.linalg.norm(known.x - start) < 1.2 * least_move
    assert not known.jacobian[matrix.toarray() == 0].any()


@pytest.mark.parametrize("method", ["auto", "spsa"])
def test_every_driver_takes_a_pytree_of_residuals(method, tmp_path):
    def misfit(x):
        return {"early": curve(x)[:5] - DATA[:5], "late": (curve(x)[5:] - DATA[5:]).reshape(5, 5)}

    options = {"residuals": True, "budget": 100, "method": method}
    usual = fit(misfit, **options)
    for _ in range(3):  # It resumes twice.
        run = jspsa.AskTell(START, checkpoint=tmp_path / "run.npz", **options)
        for _ in range(2):
            run.tell(list(map(misfit, run.ask())))
    resumed = fit(misfit, checkpoint=tmp_path / "run.npz", **options)
    batched = fit(lambda rows: np.array([curve(x) - DATA for x in rows]), batched=True, **options)
    study = jspsa.replicate(misfit, START, replications=2, **options)
    np.testing.assert_allclose([resumed.x, batched.x, study.x[0]], [usual.x] * 3, rtol=1e-5)
    assert usual.fun == pytest.approx(np.sum((curve(usual.x) - DATA) ** 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"residuals": False}, "pass `residuals=True`"),
        ({"residuals": False, "method": "gauss_newton"}, "needs the residuals"),
        ({"maximize": True}, "cannot be combined"),
        ({"method": "gauss_newton", "integer": True}, "cannot take `integer`"),
        ({"method": gauss_newton(np.ones((30, 2)))}, "a column for each of the 3"),
        ({"method": gauss_newton(np.ones((7, 3)))}, "has 7 rows, but the objective returns 30"),
        ({"x0": np.ones(40_000)}, "at most 33,554,432 entries"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)
