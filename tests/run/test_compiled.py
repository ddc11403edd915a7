import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa._core.compiling import available
from jspsa.arguments.compiled_or_host import prepare
from jspsa.arguments.options import Options
from jspsa.methods.calibration.check import StartCheck
from jspsa.run import compiled_loop as compiled
from jspsa.run.cursor import Run
from jspsa.run.loops import Loops, Tuning
from jspsa.run.stepping import PerLane

GIVEN = jspsa.methods.spsa(a=0.3, c=0.1)


def bowl(x, key):
    return jnp.sum(x**2) + 0.1 * jax.random.normal(key)


@pytest.fixture
def chosen(monkeypatch):
    """Whether each loop asked for is optimised."""
    seen, loop_for = [], compiled.loop_for

    def spy(program, tuning):
        seen.append(tuning.optimised)
        return loop_for(program, tuning)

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
    slices, advance = [], compiled.CompiledDriver._advance
    monkeypatch.setattr(compiled, "SLICE_SECONDS", 1000)
    monkeypatch.setattr(
        compiled.CompiledDriver, "_advance", lambda *call: slices.append(call[3:]) or advance(*call)
    )
    for _ in range(2):
        slices.clear()
        np.testing.assert_array_equal(replicate(history=None).x, reference.x)
    assert {first for first, _ in slices} == {0}


def test_a_verdict_at_the_last_step_does_not_get_its_loop_optimised():
    setup = prepare(bowl, jnp.ones(3), Options(method="spsa", budget=5000, jit=True))
    run = Run(setup, PerLane(np.arange(8)), PerLane(np.ones((8, 3), np.float32)))
    while not isinstance(run.next_request().stepper.phase, StartCheck):
        run.pass_over()
    stepper, carry, *_ = run.next_request()
    driver = compiled.CompiledDriver(setup, Tuning(rewrite=True, lanes_last=True), runs=1000)
    assert not driver._own_loop(stepper, carry).optimised


def test_an_objective_that_may_loop_for_long_is_always_optimised(chosen):
    def loss(x):
        return jax.lax.while_loop(lambda total: total > 9, lambda total: total / 2, x @ x)

    jspsa.minimize(loss, jnp.ones(3), method=GIVEN, steps=2, final_measurements=0)
    assert set(chosen) == {True}


@pytest.mark.parametrize("replications", [None, 1])
def test_compiling_ahead_makes_just_the_programs_that_the_run_uses(
    monkeypatch, compilations, replications
):
    def programs(scale):
        with compilations() as names:
            options = {"method": "spsa", "budget": 200, "jit": True}
            if replications:
                jspsa.replicate(
                    lambda x: scale * x @ x, jnp.ones(3), replications=replications, **options
                )
            else:
                jspsa.minimize(lambda x: scale * x @ x, jnp.ones(3), **options)
        return names.count("jit(_loop)") + names.count("jit(measure)")

    ahead = programs(1.25)
    monkeypatch.setattr(compiled, "compile_ahead", lambda *_: None)
    assert ahead == programs(1.75) > 1


def test_a_failed_cpu_rewrite_falls_back_with_a_warning(
    monkeypatch, optimised, problem, usual, reference, assert_close
):
    expected = reference[0].x
    monkeypatch.setattr("jspsa.run.loops.map_last_axis", None)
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


@pytest.mark.parametrize(("depth", "is_newer"), [(3, False), (12, True)])
def test_a_long_chain_of_gathers_is_kept_from_the_older_generator(depth, is_newer, monkeypatch):
    def loss(x):
        for number in range(depth):
            x = jax.jit(lambda x, flip=number % 3 + 1: x + x[np.arange(4) ^ flip])(x) / 2
        return jnp.sum((x - 1) ** 2)

    chosen, jit = [], jax.jit
    setup = prepare(loss, jnp.ones(4), Options(method="spsa", steps=9, jit=True))
    loops = Loops.of(setup.objective.program)
    monkeypatch.setattr(jax, "jit", lambda f, **k: chosen.append(k["compiler_options"]) or jit(f))
    loops.loop(Tuning(rewrite=True))
    loops.measure(batched=False, optimised=False)
    newer = [options.get("xla_cpu_use_fusion_emitters") for options in chosen]
    assert newer == [is_newer if available({"xla_cpu_use_fusion_emitters": True}) else None] * 2
