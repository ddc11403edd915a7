"""A short phase runs in NumPy, and must do what the compiled loop does."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa
from jspsa.run import driver

CALIBRATED = {"method": "spsa", "budget": 600}
OURS = {"jit(_loop)", "jit(_measure)", "jit(begin)", "jit(conclude)", "jit(_ask)", "jit(absorb)"}
OURS |= {"jit(tell_and_ask)", "jit(_ask_one_by_one)"}


def bowl(x, key):
    return jnp.sum(x**2) + 0.1 * jax.random.normal(key)


@pytest.fixture
def programs_of(compilations):
    def minimize(*given, **options):
        with compilations() as names:
            jspsa.minimize(*given, **options)
        return sorted(name for name in names if name in OURS)

    return minimize


@pytest.mark.parametrize("options", [{}, {"bounds": (0.1, 4), "log_scale": True, "crn": True}])
def test_a_calibrated_run_compiles_its_main_loop_and_its_objective_once_each(programs_of, options):
    found = programs_of(
        lambda x, key: 1.375 * jnp.dot(x, x) + len(options), jnp.ones(3), **CALIBRATED | options
    )
    assert found == ["jit(_loop)", "jit(_measure)"]


def test_a_short_search_compiles_only_its_objective_and_a_long_one_its_loop(programs_of):
    def compiled_for(steps):
        return programs_of(lambda x: jnp.sum(x**2) * 1.625 + steps, jnp.ones(2), steps=steps)

    assert compiled_for(400) == ["jit(_measure)"]
    assert compiled_for(401) == ["jit(_loop)", "jit(_measure)"]


def test_a_short_run_of_a_numpy_objective_compiles_nothing(programs_of):
    assert programs_of(lambda x: float(x @ x), np.ones(7), budget=1000) == []


def test_it_finds_what_compiled_loops_find(request):
    short = jspsa.minimize(bowl, jnp.ones(3), **CALIBRATED)
    request.getfixturevalue("optimised")
    looped = jspsa.minimize(bowl, jnp.ones(3), **CALIBRATED)
    assert (short.nfev, short.status) == (looped.nfev, looped.status)
    np.testing.assert_allclose([*short.x, short.fun], [*looped.x, looped.fun], atol=1e-4)
    for name, value in looped.settings.items():
        np.testing.assert_allclose(short.settings[name], value, rtol=1e-3, err_msg=name)


def test_a_run_resumed_within_its_calibration_equals_an_unbroken_one(monkeypatch, tmp_path):
    def run(**options):
        return jspsa.minimize(bowl, jnp.ones(3), **CALIBRATED, **options)

    unbroken, measure = run(), driver._measure_jitted

    def one_step(setup, objective, exchange):
        if exchange.done:
            raise KeyboardInterrupt
        return measure(setup, objective, exchange)

    with monkeypatch.context() as patch:
        patch.setattr(driver, "_measure_jitted", one_step)
        paused = run(checkpoint=tmp_path / "run")
    assert paused.nit == 0 < paused.nfev
    resumed = run(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal([*resumed.x, resumed.fun], [*unbroken.x, unbroken.fun])


def valley(x, key):
    return jnp.sum((x - 1) ** 2 * (1 + jnp.arange(x.size))) + 0.01 * jax.random.normal(key)


SEARCHES = {
    "plain": (4, {}),
    "one parameter": (1, {}),
    "no model": (101, {}),
    "bounds and crn": (3, {"bounds": (-1, 0.5), "crn": True}),
    "integers": (3, {"integer": [True, False, False]}),
    "a ball": (3, {"projection": optax.projections.projection_l2_ball}),
}


@pytest.mark.parametrize(("size", "options"), SEARCHES.values(), ids=SEARCHES)
def test_each_step_of_a_search_in_numpy_is_the_compiled_one(monkeypatch, size, options):
    """Step by step and in float64, since a search magnifies rounding from one step to the next."""
    step_on_host, apart = driver.step_on_host, []

    def compare(run, request, *others):
        if not request.stepper.phase.iterates:
            return step_on_host(run, request, *others)
        request = request._replace(stop=request.k + 1)
        with run.setup.scope():
            theirs, _ = driver.CompiledLoop(run.setup.objective)(run, request)
        with monkeypatch.context() as patch:
            patch.setattr(run, "record", lambda carry, _: found.append(carry))
            step_on_host(run, request, *others)
        for mine, other in zip(*map(jax.tree.leaves, (found[-1], theirs)), strict=True):
            assert (type(mine), mine.shape, mine.dtype) == (np.ndarray, other.shape, other.dtype)
            mine, other = 1.0 * mine, 1.0 * np.asarray(other)
            gap = np.abs(np.where(mine == other, 0, mine) - np.where(mine == other, 0, other))
            apart.append(gap.max() / (1e-3 + np.abs(other).max()))
        run.record(found[-1], 1)

    found = []
    monkeypatch.setattr(driver, "step_on_host", compare)
    result = jspsa.minimize(valley, np.zeros(size), steps=40, **options)
    # The directions are drawn in float32.
    assert result.nit == 40 and 0 < max(apart) < 1e-3


def test_where_a_search_pauses_does_not_change_it(tmp_path):
    def run(**options):
        result = jspsa.minimize(valley, jnp.zeros(4), steps=70, **options)
        return [*result.x, result.fun, *result.settings["probe_size"]]

    def interrupt(result):
        if result.nit == 37:
            raise KeyboardInterrupt

    unbroken = run()
    np.testing.assert_array_equal(run(callback=lambda _: False), unbroken)
    assert run(callback=interrupt, checkpoint=tmp_path / "run") != unbroken
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "run"), unbroken)


def test_a_step_that_numpy_cannot_run_is_compiled(compilations):
    simplex = optax.projections.projection_simplex  # It sums cumulatively.
    with compilations() as names:
        result = jspsa.minimize(bowl, jnp.array([1.0, 0, 0]), projection=simplex, budget=1000)
    np.testing.assert_allclose(result.x, 1 / 3, atol=0.1)
    assert "jit(absorb)" in names
