import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa
from jspsa._eager.stepping import Step
from jspsa.run import compiled_loop as compiled
from jspsa.run.loops import Loops, Tuning

CALIBRATED = {"method": "spsa", "budget": 600}


def bowl(x, key):
    return jnp.sum(x**2) + 0.1 * jax.random.normal(key)


@pytest.mark.parametrize("options", [{}, {"bounds": (0.1, 4), "log_scale": True, "crn": True}])
def test_a_calibrated_run_compiles_its_main_loop_and_its_objective_once_each(compilations, options):
    x0 = jnp.ones(3)
    with compilations() as names:
        jspsa.minimize(lambda x, key: 1.375 * x @ x + len(options), x0, **CALIBRATED | options)
    ours = {"jit(_loop)", "jit(measure)", "jit(begin)", "jit(conclude)", "jit(ask)", "jit(absorb)"}
    assert sorted(name for name in names if name in ours) == ["jit(_loop)", "jit(measure)"]


def test_it_finds_what_compiled_loops_find(monkeypatch):
    brief = jspsa.minimize(bowl, jnp.ones(3), **CALIBRATED)
    monkeypatch.setattr(compiled, "is_brief", lambda *_: False)
    looped = jspsa.minimize(bowl, jnp.ones(3), **CALIBRATED)
    assert (brief.nfev, brief.status) == (looped.nfev, looped.status)
    np.testing.assert_allclose([*brief.x, brief.fun], [*looped.x, looped.fun], atol=1e-4)
    for name, value in looped.settings.items():
        np.testing.assert_allclose(brief.settings[name], value, rtol=1e-3, err_msg=name)


def test_a_run_resumed_within_its_calibration_equals_an_unbroken_one(monkeypatch, tmp_path):
    def run(**options):
        return jspsa.minimize(bowl, jnp.ones(3), **CALIBRATED, **options)

    unbroken, call = run(), compiled.CompiledDriver.__call__
    with monkeypatch.context() as patch:

        def one_step(driver, run, request):
            if run.position.t:
                raise KeyboardInterrupt
            call(driver, run, request._replace(stop=1))

        patch.setattr(compiled.CompiledDriver, "__call__", one_step)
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
    call, apart = compiled.CompiledDriver.__call__, []

    def compare(driver, run, request):
        stepper, carry, k, _ = request
        if not stepper.phase.iterates:
            return call(driver, run, request)
        with run.setup.scope():
            loop = Loops.of(run.setup.objective.program).loop(Tuning(optimised=False))
            theirs = loop([], stepper, carry, k, k + 1)
            ours = driver._loop_for(stepper, carry)([], stepper, carry, k, k + 1)
        assert {type(leaf) for leaf in jax.tree.leaves(ours)} == {np.ndarray}
        for mine, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
            assert (mine.shape, mine.dtype) == (other.shape, other.dtype)
            mine, other = 1.0 * mine, 1.0 * np.asarray(other)
            gap = np.abs(np.where(mine == other, 0, mine) - np.where(mine == other, 0, other))
            apart.append(gap.max() / (1e-3 + np.abs(other).max()))
        run.record(ours, 1)

    monkeypatch.setattr(compiled.CompiledDriver, "__call__", compare)
    result = jspsa.minimize(valley, np.zeros(size), steps=40, **options)
    # The directions are drawn in float32.
    assert result.nit == 40 and 0 < max(apart) < 1e-3


def test_a_short_search_compiles_only_its_objective_and_a_long_one_its_loop(compilations):
    def compiled_for(steps):
        with compilations() as names:
            jspsa.minimize(lambda x: jnp.sum(x**2) * 1.625 + steps, jnp.ones(2), steps=steps)
        return sorted(name for name in names if name in ("jit(_loop)", "jit(measure)"))

    assert compiled_for(400) == ["jit(measure)"] * 2
    assert compiled_for(401) == ["jit(_loop)", "jit(measure)"]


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


def test_a_search_that_numpy_cannot_run_is_compiled(monkeypatch):
    monkeypatch.setattr(Step, "run", lambda *_: pytest.fail("A projection sums cumulatively."))
    simplex = optax.projections.projection_simplex
    result = jspsa.minimize(bowl, jnp.array([1.0, 0, 0]), projection=simplex, budget=1000)
    np.testing.assert_allclose(result.x, 1 / 3, atol=0.1)
