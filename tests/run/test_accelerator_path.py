"""The programs that a GPU gets, run on the CPU beside the plain loop."""

import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa import methods
from jspsa.arguments import compiled_or_host
from jspsa.constraints import functions
from jspsa.lanes import mapping
from jspsa.run import blocks, compiled_loop

MATRIX = np.triu(np.ones((3, 3), np.float32))
GIVEN = methods.spsa(a=0.05, A=5, c=0.2)


def loss(x, key):
    return jnp.sum((MATRIX @ x) ** 2) + 0.01 * jax.random.normal(key)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Switches to a GPU's programs, and gives the blocks that have run since."""
    seen, plan_blocks, choose_platform = [], blocks.plan_blocks, jax.lax.platform_dependent

    def as_for_cuda(*args, **branches):
        return branches["cuda"](*args) if "cuda" in branches else choose_platform(*args, **branches)

    def switch():
        monkeypatch.setattr(compiled_loop, "default_platform", lambda: "gpu")
        monkeypatch.setattr(mapping, "default_platform", lambda: "gpu")
        monkeypatch.setattr(jax.lax, "platform_dependent", as_for_cuda)
        monkeypatch.setattr(
            compiled_loop, "plan_blocks", lambda *a: seen.append(plan_blocks(*a)) or seen[-1]
        )
        return seen

    return switch


@pytest.mark.parametrize(
    ("method", "block"),
    [
        (GIVEN, blocks.Blocks(8)),
        (methods.rdsa(a=0.05, c=0.2, momentum=0.3, average=True), blocks.Blocks(8)),
        ("spsa", blocks.Blocks(8)),
        (methods.newton_spsa(refresh=6), blocks.Blocks(6, 0)),
        (methods.newton_spsa(a=0.05, c=0.3, refresh=10, blocking=1.0), blocks.Blocks(5, 4)),
    ],
)
def test_a_study_in_blocks_has_the_plain_loops_answers_and_counts(as_on_a_gpu, method, block, x64):
    def study():
        options = {"steps": 131, "history": [7, 64, 131], "replications": 4}
        return jspsa.replicate(loss, jnp.ones(3), method=method, **options)

    plain, seen = study(), as_on_a_gpu()
    blocked = study()
    assert block in seen
    np.testing.assert_allclose(blocked.history.x, plain.history.x, atol=1e-6)
    chex.assert_trees_all_equal(*((s.nfev, s.nit, s.status) for s in (blocked, plain)))


def test_noisy_constraints_are_told_their_means_in_the_right_steps(as_on_a_gpu, x64):
    def study():
        options = {"budget": 4000, "replications": 2, "noisy_constraints": 1, "method": "spsa"}
        return jspsa.replicate(lambda x, key: (loss(x, key), 1 - x[0]), jnp.ones(3), **options)

    plain, seen = study(), as_on_a_gpu()
    np.testing.assert_allclose(study().x, plain.x, atol=1e-6)
    assert any(block.place is not None for block in seen)


@pytest.mark.parametrize("method", [GIVEN, methods.newton_spsa(a=0.05, c=0.3, refresh=8)])
def test_where_a_slice_ends_never_changes_the_result(as_on_a_gpu, monkeypatch, method):
    def run():
        return jspsa.minimize(loss, jnp.ones(3), method=method, steps=300)

    as_on_a_gpu()
    whole, steps = run(), compiled_loop.CompiledLoop.__call__
    monkeypatch.setattr(
        compiled_loop.CompiledLoop,
        "__call__",
        lambda loop, run, asked: steps(
            loop, run, asked._replace(stop=min(asked.stop, asked.k + 11))
        ),
    )
    chex.assert_trees_all_equal(run(), whole)


def test_no_step_is_dropped_where_that_would_show_or_cost(as_on_a_gpu):
    def counted(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return x @ x

    def long_episode(x):
        return jax.lax.fori_loop(0, 5000, lambda _, y: jnp.cos(y), x).sum()

    calls, seen, options = [], as_on_a_gpu(), {"method": GIVEN, "steps": 70, "jit": True}
    result = jspsa.minimize(counted, jnp.ones(2), **options)
    jax.effects_barrier()
    assert len(calls) == result.nfev
    jspsa.minimize(long_episode, jnp.ones(2), **options)
    jspsa.minimize(loss, jnp.ones(3), callback=lambda _: None, **options)
    assert set(seen) == {blocks.Blocks()}


def test_float64_that_nobody_asked_for_is_told_once(monkeypatch):
    monkeypatch.setattr(compiled_or_host, "default_platform", lambda: "gpu")
    compiled_or_host._tell_of_float64.cache_clear()
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        jspsa.minimize(loss, jnp.ones(3), method=GIVEN, steps=1)
        with jax.enable_x64(True):
            jspsa.minimize(loss, np.ones(3), method=GIVEN, steps=1)
        assert not told
        for _ in range(2):
            jspsa.minimize(loss, [1.0, 1.0, 1.0], method=GIVEN, steps=1)
    assert ["float64" in str(each.message) for each in told] == [True]


def test_a_numpy_constraint_without_a_cpu_backend_names_the_fix(monkeypatch):
    from scipy.optimize import NonlinearConstraint

    monkeypatch.setattr(functions, "first_cpu", lambda: None)
    ball = NonlinearConstraint(lambda x: float(np.linalg.norm(x)), 0, 5)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        jspsa.minimize(loss, jnp.ones(3), method=GIVEN, steps=1, constraints=ball)
