import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa.run import compiled_loop as compiled

GIVEN = jspsa.methods.spsa(a=0.3, c=0.1)


def bowl(x, key):
    return jnp.sum(x**2) + 0.1 * jax.random.normal(key)


@pytest.fixture
def chosen(monkeypatch):
    """Whether each loop asked for is optimised."""
    seen, loop_for = [], compiled.loop_for

    def spy(program, form):
        seen.append(form.optimised)
        return loop_for(program, form)

    monkeypatch.setattr(compiled, "loop_for", spy)
    return seen


@pytest.mark.parametrize("replications", [1, 32])
def test_a_long_run_is_optimised_and_starts_as_a_short_one_does(chosen, replications):
    def run(steps):
        method = jspsa.methods.spsa(a=0.3, c=0.1, A=5)
        options = {"steps": steps, "history": [20], "final_measurements": 0}
        return jspsa.replicate(
            bowl, jnp.ones(3), method=method, replications=replications, **options
        )

    short = run(20)
    assert set(chosen) == {False}
    chosen.clear()
    long = run(30_000)
    assert set(chosen) == {True}
    np.testing.assert_allclose(long.history.x, short.history.x, atol=1e-5)
    np.testing.assert_array_equal(run(20).x, short.x)


def test_a_resumed_run_keeps_its_programs_and_its_answer(chosen, tmp_path):
    def run(**options):
        return jspsa.minimize(bowl, jnp.ones(3), method=GIVEN, steps=30_000, **options)

    unbroken = run()
    assert set(chosen) == {True}
    paused = run(checkpoint=tmp_path / "run", callback=lambda state: state.nit >= 20)
    assert paused.nit == 20
    resumed = run(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal([*resumed.x, resumed.fun], [*unbroken.x, unbroken.fun])


def test_a_study_resumed_for_its_last_replication_equals_an_unbroken_one(tmp_path):
    def run(count, **options):
        method = jspsa.methods.spsa(a=0.3, c=0.1, A=5)
        options |= {"steps": 30_000, "history": [20], "final_measurements": 0}
        return jspsa.replicate(bowl, jnp.ones(3), method=method, replications=count, **options)

    run(31, checkpoint=tmp_path)
    np.testing.assert_array_equal(run(32, checkpoint=tmp_path).x[31], run(32).x[31])


def test_a_repeated_study_starts_at_the_pace_that_it_has_learned(monkeypatch, replicate, reference):
    slices, steps = [], compiled.CompiledLoop._steps
    monkeypatch.setattr(compiled, "SLICE_SECONDS", 1000)
    monkeypatch.setattr(
        compiled.CompiledLoop, "_steps", lambda *call: slices.append(call[1].k) or steps(*call)
    )
    for _ in range(2):
        slices.clear()
        np.testing.assert_array_equal(replicate(history=None).x, reference.x)
    assert set(slices) == {0}


@pytest.mark.parametrize(("is_long", "loops"), [(False, 1), (True, 4)])
def test_a_long_study_compiles_each_phase_once_and_a_short_one_only_its_descent(
    is_long, loops, monkeypatch, compilations
):
    def loss(x):
        return jnp.dot(x, x) * 1.125 + is_long

    monkeypatch.setattr("jspsa.parallel.chunk_size.usable_cores", lambda: 2)
    monkeypatch.setattr("jspsa.run.effort._LONG_STUDY_NUMBERS", 0 if is_long else 10**6)
    with compilations() as names:
        study = jspsa.replicate(loss, jnp.ones(1), method="spsa", budget=200, replications=4)
    assert names.count("jit(_loop)") == loops and np.abs(study.x).max() < 0.01


@pytest.mark.parametrize("crn", [False, True])
def test_a_studys_final_estimate_is_the_mean_of_fresh_measurements(crn):
    def loss(x, key):
        return jnp.sum((x + 1) ** 2) + jax.random.uniform(key)

    options = {"method": GIVEN, "crn": crn, "steps": 9, "replications": 8}
    study = jspsa.replicate(loss, jnp.ones(3), final_measurements=400, **options)
    error = (1 / 12 / 400) ** 0.5
    np.testing.assert_allclose(study.fun, ((study.x + 1) ** 2).sum(1) + 0.5, atol=4 * error)
    np.testing.assert_allclose(study.fun_se, error, rtol=0.1)


def test_a_studys_first_replication_takes_the_steps_of_a_single_run(optimised):
    def loss(x, key):
        def serve(wait, draws):
            return jnp.maximum(wait + draws[0] * jax.nn.sigmoid(x[0]) - draws[1], 0), wait

        waits = jax.lax.scan(serve, 0.0, jax.random.exponential(key, (20, 2)))[1]
        return waits.mean() + jnp.sum((x - 1) ** 2)

    options = {"method": jspsa.methods.spsa(a=0.1, c=0.1), "steps": 20}
    study = jspsa.replicate(loss, jnp.zeros(2), replications=2, **options)
    single = jspsa.minimize(loss, jnp.zeros(2), **options)
    np.testing.assert_allclose([*study.x[0], study.fun[0]], [*single.x, single.fun], rtol=1e-4)
    assert study.fun[0] != study.fun[1]


def test_an_objective_that_may_loop_for_long_is_always_optimised(chosen):
    def loss(x):
        return jax.lax.while_loop(lambda total: total > 9, lambda total: total / 2, x @ x)

    jspsa.minimize(loss, jnp.ones(3), method=GIVEN, steps=2, final_measurements=0)
    assert set(chosen) == {True}


def test_a_failed_cpu_rewrite_falls_back_with_a_warning(
    monkeypatch, optimised, problem, usual, reference, assert_close
):
    expected = reference[0].x
    monkeypatch.setattr("jspsa.lanes.mapping.map_last_axis", None)
    with pytest.warns(RuntimeWarning, match="CPU tuning failed"):
        result = jspsa.minimize(lambda x, key: problem(x, key) * 1, problem.x0, **usual)
    assert_close(result.x, expected)


@pytest.mark.parametrize("jit", [True, False])
def test_jaxs_checks_pass_a_sound_objective_and_catch_an_unsound_one(jit):
    def minimize(loss):
        method = jspsa.methods.spsa(a=0.3, c=0.1)
        return jspsa.minimize(loss, jnp.ones(3), method=method, budget=100, history=2, jit=jit)

    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        assert minimize(lambda x: jnp.sum(x**2)).fun < 0.1
        with pytest.raises(FloatingPointError):
            minimize(lambda x: jnp.log(-x[0]))
        with pytest.raises(ValueError, match="rank_promotion"):
            minimize(lambda x: jnp.sum(jnp.eye(3) + x))
