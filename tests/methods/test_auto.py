"""The default method. Most tests share one compiled shape: six float64 parameters, on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jspsa
from jspsa._core.space import Space
from jspsa.methods import Task

SIZE = 6
START = np.array([1.0, -0.7, 0.02, 1.6, -2.0, 0.4])
OPTIMUM = np.array([0.3, 0.9, -0.8, 0.5, -1.1, 1.4])
SHARES = np.linspace(0, 1, SIZE)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]


def turned(x):
    return (x - OPTIMUM) @ ROTATION


def bowl(x, condition=30):
    return turned(x) ** 2 @ condition**SHARES


def lopsided(x):
    return np.sum(np.expm1(turned(x)) - turned(x), axis=-1)


def rosenbrock(x):
    return np.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2, axis=-1)


def solve(loss, x0=START, *, noise=0.0, key=0, budget=2000, **options):
    rng = np.random.default_rng(key)

    def measure(points):
        return loss(points) + noise * rng.normal(size=len(points))

    result = jspsa.minimize(measure, x0, budget=budget, key=key, batched=True, jit=False, **options)
    assert result.success
    assert result.nfev <= budget
    return result


@pytest.mark.parametrize(
    ("loss", "x0", "budget"),
    [
        (lambda x: bowl(x, 1e6), START, 2000),
        (rosenbrock, np.zeros(SIZE), 2500),
        (lambda x: np.abs(turned(x)).sum(-1), START, 3000),
        (lambda x: np.abs(turned(x)).max(-1), START, 4000),
        (lambda x: bowl(x - 1e4), START, 1000),
        (bowl, 1e-7 * START, 1000),
        (lambda x: (turned(x)[..., :2] ** 2).sum(-1), START, 1000),
    ],
    ids=["condition 1e6", "valley", "l1", "max", "far", "tiny start", "flat directions"],
)
def test_without_noise_it_solves(loss, x0, budget):
    assert loss(solve(loss, x0, budget=budget).x) < 1e-8 * loss(x0)


def test_it_ends_far_below_the_noise_and_reports_it():
    results = [solve(bowl, noise=1.0, key=key) for key in range(5)]
    assert np.median([bowl(result.x) for result in results]) < 0.02
    assert np.median([result.settings["noise"] for result in results]) == pytest.approx(1, rel=0.3)
    assert results[0].settings["probe_size"].shape == (SIZE,)
    assert 0 < results[0].settings["gain"] < 0.6


def test_wide_probes_do_not_bias_a_lopsided_loss():
    losses = [lopsided(solve(lopsided, noise=0.05, key=key, budget=4000).x) for key in range(5)]
    assert np.median(losses) < 0.02


def test_wide_probes_do_not_lose_a_periodic_loss():
    def waves(x):
        return np.sum(1 - np.cos(x - OPTIMUM), axis=-1)

    for key in range(5):
        assert waves(solve(waves, noise=0.1, key=key).x) < 0.02


def log_losses(factor, offset, units):
    def loss(x):
        return factor * lopsided(x / units) + offset

    runs = [solve(loss, START * units, noise=0.05 * factor, key=key) for key in range(8)]
    return np.log([lopsided(run.x / units) for run in runs])


@pytest.fixture(scope="module")
def plain():
    return log_losses(1, 0, 1)


@pytest.mark.parametrize(
    ("factor", "offset", "units"),
    [(1e6, 0, 1), (1e-6, 0, 1), (1, 1e4, 1), (1, 0, np.geomspace(1e-5, 1e5, SIZE))],
    ids=["large loss", "small loss", "offset", "units"],
)
def test_units_do_not_matter(factor, offset, units, plain):
    changed = log_losses(factor, offset, units)
    assert abs(changed.mean() - plain.mean()) < 3 * plain.std(ddof=1) * np.sqrt(2 / 8)


def test_it_carries_on_past_occasional_nans():
    rng = np.random.default_rng(0)
    result = solve(lambda x: np.where(rng.random(len(x)) < 0.05, np.nan, bowl(x)), noise=0.1)
    assert bowl(result.x) < 1e-2


def test_it_keeps_out_of_a_region_of_nans():
    def walled(x):
        return np.where((x > OPTIMUM - 1.7).all(-1), bowl(x), np.nan)

    assert bowl(solve(walled, noise=0.01).x) < 1e-2


def test_without_noise_it_never_ends_above_its_start():
    assert bowl(solve(bowl, OPTIMUM, budget=500).x) < 1e-20


def test_a_constant_loss_leaves_the_start_alone():
    result = jspsa.minimize(lambda x: 1.0, START, budget=500, jit=False)
    np.testing.assert_allclose(result.x, START)
    assert result.status == jspsa.Status.UNCHANGED


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        ([-3, -3, -0.3, -3, -3, -3], [3, 0.2, 3, 3, np.inf, 3]),
        ([0.8, -3, 0, 1.5, -3, -3], [3, -0.5, 3, 3, -1.9, 0.5]),
        ([1, -0.7, 0.02, -3, -3, -3], [1, -0.7, 0.02, 3, 3, 3]),
        (START, START + 2),
    ],
    ids=["faces", "corner", "equal bounds", "start in a corner"],
)
def test_bounds(lower, upper, noise):
    def loss(x):
        assert ((x >= lower) & (x <= upper)).all()
        return bowl(x)

    box = scipy.optimize.Bounds(lower, upper)
    exact = scipy.optimize.minimize(bowl, START, bounds=box, tol=1e-14)
    result = solve(loss, noise=noise, bounds=box)
    assert bowl(result.x) - exact.fun < (noise or 1e-6)


def test_projection():
    def onto_ball(x):
        return x / jnp.maximum(jnp.linalg.norm(x), 1)

    ball = scipy.optimize.NonlinearConstraint(lambda x: x @ x, 0, 1)
    exact = scipy.optimize.minimize(bowl, START, constraints=ball, tol=1e-12)
    for key, (noise, tolerance) in enumerate([(0.0, 1e-6), *[(0.1, 0.05)] * 8]):
        x = solve(bowl, noise=noise, projection=onto_ball, key=key).x
        assert np.linalg.norm(x) < 1 + 1e-9
        assert bowl(x) - exact.fun < tolerance


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize(
    ("integer", "optimum", "bounds"),
    [
        ([True] * 6, [7, -4, 0, 12, 3, -9], (-20, 20)),
        ([True] * 6, [0, 1, 1, 0, 1, 0], (0, 1)),
        ([True] * 3 + [False] * 3, [7, -4, 0, 0.35, 2.2, -1.6], (-20, 20)),
    ],
    ids=["integer", "binary", "mixed"],
)
def test_integers(integer, optimum, bounds, noise):
    integer = np.array(integer)

    def loss(x):
        assert (x[..., integer] % 1 == 0).all()
        return bowl(x - optimum + OPTIMUM, 4)

    result = solve(loss, np.ones(SIZE), noise=noise, integer=integer, bounds=bounds, budget=3000)
    np.testing.assert_allclose(result.x, optimum, atol=0.01 + noise)


def test_published_problems(x64):
    quadratic = jspsa.problems.quadratic(noise=0.1, noise_model="state")
    fourth_order = jspsa.problems.fourth_order(noise=0.1, noise_model="state")

    def either(x, first, key):
        return jnp.where(first, quadratic(x, key), fourth_order(x, key))

    def study(first):
        return jspsa.replicate(
            either,
            jnp.ones(10),
            args=(jnp.asarray(first),),
            budget=10_000,
            replications=6,
            bounds=(-2.048, 2.047),
            probe_outside=True,
        )

    # The means of docs/accuracy.md, and three standard errors of six replications.
    assert quadratic.score(study(True), "nmse").mean < 1.5e-3
    assert fourth_order.score(study(False), "normalized_loss").mean < 2.7e-3


def test_common_random_numbers_find_the_least_mean_and_not_the_least_median():
    def loss(x, seed):  # The mean is least at 3, and the typical sample at 2.69.
        rng = np.random.default_rng(seed)
        return (x["only"] - 2 - rng.exponential()) ** 2 + 100 * rng.normal()

    study = jspsa.replicate(loss, {"only": 0.0}, steps=400, replications=12, crn=True)
    assert (study.nit == 400).all()
    assert np.sqrt(np.mean((study.x["only"] - 3) ** 2)) < 0.2


def test_common_random_numbers_that_often_cancel_exactly_still_count_as_noise():
    def newsvendor(x, seed):  # The best order is the demand's quantile 0.2.
        return 0.8 * x["only"] - min(x["only"], np.random.default_rng(seed).exponential())

    study = jspsa.replicate(newsvendor, {"only": 1.0}, steps=400, replications=12, crn=True)
    assert np.sqrt(np.mean((study.x["only"] + np.log(0.8)) ** 2)) < 0.08


@pytest.mark.parametrize("method", ["auto", "spsa"])
def test_whole_number_noise_that_a_repeat_misses_is_not_taken_for_curvature(method):
    for key in range(30):
        rng = np.random.default_rng(key)

        def counts(x, rng=rng):
            return np.round(bowl(x, 2) / 20) + (rng.random(len(x)) < 0.3)

        options = {"method": method, "budget": 400, "key": key, "batched": True, "jit": False}
        assert jspsa.minimize(counts, START, **options).settings["reach"] > 1e-3


def test_the_answer_keeps_up_with_a_descent_under_relative_noise():
    rng = np.random.default_rng(0)
    runs = [solve(lambda x: bowl(x, 3) * rng.lognormal(0, 0.2, len(x)), key=k) for k in range(3)]
    assert np.median([bowl(run.x, 3) for run in runs]) < 1e-6


def test_many_parameters_take_little_memory():
    size = 100_000
    optimum = jax.random.normal(jax.random.key(0), (size,))
    result = jspsa.minimize(lambda x: jnp.sum((x - optimum) ** 2), jnp.zeros(size), budget=1200)
    assert result.x.dtype == jnp.float32
    # Each direction measured can remove one part in `size` of the loss, and there are about 400.
    assert 1 - result.fun / jnp.sum(optimum**2) > 100 / size


def test_a_tiny_budget_still_descends():
    assert bowl(solve(bowl, budget=30).x) < bowl(START) / 2


def test_it_restarts_after_converging_and_keeps_the_better_minimum():
    def two_wells(x):
        return np.minimum(bowl(x) + 1, np.sum((x - START - 4) ** 2, axis=-1) * 0.01 + 30)

    result = solve(two_wells, OPTIMUM + 0.1, budget=4000)
    assert result.settings["restarts"] >= 1
    assert two_wells(result.x) == pytest.approx(1, abs=1e-10)


NOISES = {
    "crashes": lambda y, rng: np.where(rng.random(y.size) < 0.03, 1e9, y + rng.normal(size=y.size)),
    "lucky outliers": lambda y, rng: y - 1e3 * (rng.random(y.size) < 0.02),
    "skewed": lambda y, rng: y * (1 + 30 * rng.random(y.size) * (rng.random(y.size) < 0.4)),
    "lognormal": lambda y, rng: y * rng.lognormal(0, 0.8, y.size),
    "Cauchy": lambda y, rng: y + 0.1 * rng.standard_cauchy(y.size),
}


@pytest.mark.parametrize("kind", NOISES)
def test_wild_values_do_not_throw_it(kind):
    for key in range(4):
        rng = np.random.default_rng(key)
        result = solve(lambda x, rng=rng: NOISES[kind](bowl(x), rng), key=key)
        assert bowl(result.x) < 0.01 * bowl(START)


@pytest.mark.parametrize("method", ["auto", "spsa"])
@pytest.mark.parametrize(
    ("loss", "x0", "noise", "least"),
    [
        (lambda x: np.sum(40 / np.abs(x) + np.abs(x), -1), np.full(SIZE, 30.0), 1.0, 75.9),
        (lambda x: bowl(x, 2) + (np.prod(x - OPTIMUM, -1)) ** 2, START, 0.01, 0),
        (lambda x: np.sum(1 - np.cos(x - OPTIMUM), -1), START + 4 * np.pi, 0.2, 0),
        (lambda x: bowl(x, 2), 1e-9 * START, 0.05, 0),
    ],
    ids=["linear tail", "steep product", "angles", "tiny start"],
)
def test_probes_are_no_wider_than_measurements_earn(method, loss, x0, noise, least):
    # Unless it is told of the pole, SPSA's bold first steps can cross it: docs/calibration.md.
    bounds = (0.1, np.inf) if method == "spsa" and least else None
    for key in range(3):
        result = solve(loss, x0, noise=noise, key=key, method=method, bounds=bounds)
        assert loss(result.x) - least < 0.05 * (loss(x0) - least)


@pytest.mark.parametrize("call", [3, 40, 120, 1500, 1930])
@pytest.mark.parametrize("value", [1e7, -1e7, np.nan])
def test_one_wild_measurement_does_not_undo_calibrated_spsa(call, value):
    made = 0

    def loss(x):
        nonlocal made
        made += len(x)
        return np.where(np.arange(made - len(x), made) == call, value, bowl(x, 2))

    assert bowl(solve(loss, noise=0.05, method="spsa").x, 2) < 0.05


def test_it_leaves_the_corner_of_an_integer_box():
    result = solve(lambda x: -x.sum(-1), np.zeros(SIZE), integer=True, bounds=(0, 1000), budget=200)
    assert result.x.mean() > 800


@pytest.mark.parametrize("method", ["auto", "spsa"])
def test_an_answer_clearly_worse_than_the_start_is_not_returned(method):
    calls = 0

    def turning(x):  # Near the end the loss changes, so that the start is best.
        nonlocal calls
        calls += len(x)
        return bowl(x) if calls < 1880 else np.sum((x - START) ** 2, axis=-1)

    result = jspsa.minimize(turning, START, method=method, budget=2000, batched=True, jit=False)
    np.testing.assert_array_equal(result.x, START)
    assert result.status == jspsa.Status.RETURNED_START and not result.success


def test_fifty_measurements_are_enough_to_descend():
    losses = [bowl(solve(bowl, noise=1.0, key=key, budget=50).x) for key in range(9)]
    assert np.median(losses) < bowl(START) / 2


@pytest.mark.parametrize("budget", [150, 1000])
@pytest.mark.parametrize("start", [[0.5, 0.5], [0.5, 0.500001]], ids=["exactly", "nearly"])
def test_a_symmetric_start_where_half_the_directions_are_level_does_not_stall(start, budget):
    def loss(x):
        return np.sum((x - 3) ** 2, axis=-1)

    options = {"method": "spsa", "budget": budget, "batched": True, "jit": False}
    ends = [loss(jspsa.minimize(loss, start, key=key, **options).x) for key in range(24)]
    assert max(ends) < 0.05 * loss(np.array(start))


def test_a_well_that_a_probe_finds_in_a_plateau_is_searched_to_its_bottom():
    def well(x):
        return np.minimum(np.sum((x[..., :2] - START[:2] - 3) ** 2, axis=-1), 1)

    options = {"budget": 2000, "batched": True, "jit": False}
    ends = np.array([jspsa.minimize(well, START, key=key, **options).fun for key in range(10)])
    assert (ends < 1).sum() >= 5 and ends[ends < 1].max() < 1e-8


def test_it_does_not_run_out_along_a_level_ray():
    def misalignment(x):  # Only the direction matters, as in a policy that picks one of two moves.
        unit = x / (np.linalg.norm(x, axis=-1, keepdims=True) + 1e-300)
        return np.minimum(bowl(unit * np.linalg.norm(OPTIMUM)), 20)

    for key in range(6):
        x = solve(misalignment, np.zeros(SIZE), noise=0.1, key=key).x
        assert np.linalg.norm(x) < 1e3 and misalignment(x) < 0.2


def test_ties_at_a_cap_do_not_hide_the_noise():
    rng = np.random.default_rng(0)

    def chance(x):
        return 1 - np.exp(-bowl(x, 2) / 30)

    runs = [solve(lambda x: 1.0 * (rng.random(len(x)) < chance(x)), key=key) for key in range(6)]
    assert all(run.settings["noise"] > 0.5 for run in runs)
    assert np.median([chance(run.x) for run in runs]) < 0.15 * chance(START)


def test_a_better_point_that_the_search_left_behind_is_returned():
    calls = 0

    def moving(x):  # The minimum moves, and is back in time for the last check.
        nonlocal calls
        calls += len(x)
        return bowl(x - 0.3) + 1 if 1000 < calls < 1880 else bowl(x)

    assert bowl(solve(moving, noise=1e-3).x) < 0.01


@given(size=st.integers(1, 200), budget=st.integers(100, 10**6), crn=st.booleans())
def test_more_pairs_than_parameters_come_in_whole_blocks_within_the_budget(size, budget, crn):
    task = Task(size, np.dtype(float), Space(1e-16), budget, None, crn, None)
    phases = jspsa.methods.auto().plan(task)
    assert phases[-2].pairs <= size or phases[-2].pairs % size == 0
    assert sum(phase.steps * phase.num_points for phase in phases) <= budget
