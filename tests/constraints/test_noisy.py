import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jspsa
from jspsa.constraints.lagrangian import Lagrangian

MATRIX, LIMITS = np.array([[1.0, 2], [3, 1]]), np.array([4.0, 6])
START, RUNS = np.array([0.5, 0.5]), 16
STUDY = {"noisy_constraints": True, "bounds": (0, np.inf), "budget": 4000, "replications": RUNS}
GIVEN = {"noisy_constraints": True, "method": jspsa.methods.spsa(a=0.2, A=10, c=0.2), "budget": 800}


def bowl(x, center):
    return np.sum((x - np.asarray(center)) ** 2, axis=-1)


def excesses(x):
    return x @ MATRIX.T - LIMITS


def solution(center):
    constraints = scipy.optimize.LinearConstraint(MATRIX, ub=LIMITS)
    return scipy.optimize.minimize(bowl, START, (center,), constraints=constraints, tol=1e-12).x


def study(model, x0=START):
    """All these share their programs. ``model`` gets an array of noise for the points."""
    rng = np.random.default_rng(0)

    def batch(x):
        return model(x, rng.normal(size=(len(x), 3)))

    return jspsa.replicate(batch, x0, batched=True, **STUDY)


def simulate(x, seed):
    noise = 0.05 * np.random.default_rng(seed).normal(size=3)
    return bowl(x, (1, 3)) + noise[0], excesses(x) + noise[1:]


@pytest.fixture(scope="module")
def expected():
    return jspsa.minimize(simulate, START, **GIVEN)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(
    ("center", "start", "active"),
    [((1, 3), START, 1), ((3, 3), START, 2), ((3, 3), START + 4, 2), ((1, 1), START, 0)],
    ids=["face", "vertex", "infeasible start", "inside"],
)
def test_known_solutions_are_found_and_the_constraints_estimated(center, start, active, noise):
    best = solution(center)
    assert np.isclose(excesses(best), 0, atol=1e-6).sum() == active
    found = study(
        lambda x, z: (bowl(x, center) + noise * z[:, 0], excesses(x) + noise * z[:, 1:]), start
    )
    assert found.success.sum() >= RUNS - 1 and (found.nfev <= 4000).all()
    assert np.median(np.abs(found.x - best).max(axis=1)) < (0.1 if noise else 0.005)
    # The answer aims 2.5 standard errors inside, so few runs miss, and by little.
    assert (excesses(found.x).max(axis=1) <= 0).sum() >= RUNS - 3
    assert excesses(found.x).max() <= 0.2 * noise + 1e-6
    error = noise / 200**0.5
    np.testing.assert_allclose(found.constraints, excesses(found.x), atol=4.5 * error + 1e-12)
    np.testing.assert_allclose(found.constraints_se, error, rtol=0.25, atol=1e-12)


def test_a_service_level_is_met_from_yes_or_no_outcomes():
    found = study(lambda x, z: (x @ [1, 2], (100 + 15 * z[:, 1:] > x) - 0.1), np.full(2, 150.0))
    assert (scipy.stats.norm.sf(found.x, 100, 15).max(axis=1) <= 0.1).sum() >= RUNS - 3
    assert np.median(found.x @ [1, 2]) < 1.1 * 3 * scipy.stats.norm.isf(0.1, 100, 15)


def test_constraints_that_cannot_hold_are_no_success():
    found = study(lambda x, z: (bowl(x, (1, 1)), x + 1 + 0.1 * z[:, 1:]))
    assert (found.status == jspsa.Status.INFEASIBLE).all() and not found.success.any()
    assert "constraint" in found[0].message


def test_a_compiled_run_maximizes_with_whole_numbers_and_agrees_with_the_kernel():
    def profit(x, key):
        noise = 0.02 * jax.random.normal(key, (2,))
        return noise[0] - jnp.sum((x - jnp.array([2, 5])) ** 2), x[1] - 3 + noise[1]

    options = GIVEN | {"maximize": True, "integer": np.array([True, False]), "budget": 3000}
    result = jspsa.minimize(profit, jnp.zeros(2), **options)
    assert result.compiled and result.success and result.constraints.shape == (1,)
    assert result.x[0] == 2 and 2.97 < result.x[1] < 3.005 and abs(result.fun + 4) < 0.2
    kernel = jspsa.kernel(profit, jnp.zeros(2), **options)
    state = jax.lax.fori_loop(
        0, kernel.steps, lambda _, s: kernel.step(s), kernel.init(0 * result.x)
    )
    np.testing.assert_allclose(kernel.answer(state), result.x, atol=1e-3)


def test_known_constraints_hold_beside_noisy_ones():
    def on_the_diagonal(x, seed):
        assert abs(x[0] - x[1]) < 1e-12
        return simulate(x, seed)

    diagonal = scipy.optimize.LinearConstraint([1, -1], 0, 0)
    result = jspsa.minimize(on_the_diagonal, START, constraints=diagonal, **GIVEN)
    assert result.success
    np.testing.assert_allclose(result.x, 4 / 3, atol=0.03)


def test_ask_and_tell_and_a_checkpoint_give_the_same_run(tmp_path, expected):
    np.testing.assert_allclose(expected.x, solution((1, 3)), atol=0.1)
    run = jspsa.AskTell(START, checkpoint=tmp_path / "run", **GIVEN)
    for _ in range(5):
        with pytest.raises(ValueError, match=r"must return a pair \(loss, values\)"):
            run.tell([1.0, 2.0])
        run.tell(list(map(simulate, run.ask(), run.seeds)))
    with pytest.raises(ValueError, match="has 2 `noisy_constraints`, but a measurement holds 1"):
        run.tell([(1.0, 2.0)] * 2)
    resumed = jspsa.minimize(simulate, START, checkpoint=tmp_path / "run", **GIVEN)
    np.testing.assert_array_equal(resumed.x, expected.x)
    np.testing.assert_array_equal(resumed.constraints, expected.constraints)


def test_scipy_gets_the_estimates(expected):
    found = scipy.optimize.minimize(simulate, START, method=jspsa.scipy_method, options=GIVEN)
    np.testing.assert_array_equal(found.constraints_se, expected.constraints_se)


def test_a_study_resumes_is_saved_and_is_compared_by_its_loss(tmp_path, expected):
    def stopping(x, seed):
        if len(seeds := stopping.seeds) == 700:
            raise KeyboardInterrupt
        seeds.append(seed)
        return simulate(x, seed)

    stopping.seeds, options = [], GIVEN | {"replications": 2}
    with pytest.raises(KeyboardInterrupt):
        jspsa.replicate(stopping, START, checkpoint=tmp_path / "chunks", **options)
    jspsa.replicate(simulate, START, checkpoint=tmp_path / "chunks", **options).save(tmp_path / "a")
    loaded = jspsa.load_study(tmp_path / "a")
    np.testing.assert_allclose(loaded[0].constraints, expected.constraints, atol=1e-6)
    (entry,) = jspsa.compare(simulate, START, methods=[options.pop("method")], **options).entries
    np.testing.assert_allclose(entry.study.constraints, loaded.constraints, atol=1e-6)
    np.testing.assert_allclose(entry.score.values, bowl(loaded.x, (1, 3)), atol=0.03)


def test_a_run_that_is_out_of_time_outside_the_constraints_is_no_success():
    result = jspsa.minimize(simulate, np.array([2, 0.3]), max_time=1e-9, **GIVEN)
    assert result.status == jspsa.Status.INFEASIBLE and result.nfev <= 10


def test_failed_measurements_are_passed_over():
    def failing(x, seed):
        return np.nan if seed % 10 == 0 else simulate(x, seed)

    result = jspsa.minimize(failing, START, **GIVEN | {"noisy_constraints": 2})
    assert result.status == jspsa.Status.SKIPPED
    np.testing.assert_allclose(result.x, solution((1, 3)), atol=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "newton_spsa"}, "'newton_spsa' cannot take `noisy_constraints`"),
        ({"method": "random_search"}, "'random_search' cannot take `noisy_constraints`"),
        ({"tol": 0.1}, "`tol` would end the run"),
        ({"final_measurements": 0}, "must be at least 2"),
        ({"noisy_constraints": [abs]}, "must be True, or how many"),
        ({"noisy_constraints": 3}, "has 3 `noisy_constraints`, but a measurement holds 2"),
        ({"fun": lambda x: 1.0}, "must return a pair"),
        ({"fun": lambda x: (1.0, x[0] > 1)}, "happened - 0.05"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jspsa.minimize(**{"fun": simulate, "x0": START} | GIVEN | change)


@pytest.mark.parametrize("count", [6, 10, 14, 22])
def test_the_rounding_of_equal_values_is_no_spread_to_divide_by(count):
    losses, safe = jnp.linspace(400, 440, count), jnp.full((count, 1), -0.05)
    merits = jax.jit(Lagrangian.merits)
    lagrangian, _ = merits(Lagrangian.first(jnp.zeros(1)), losses, safe.at[0].add(1), 100)
    known = lagrangian.spreads
    for _ in range(60):
        lagrangian, _ = merits(lagrangian, losses, safe, 100)
    np.testing.assert_array_equal(lagrangian.spreads, known)
