import jax
import jax.numpy as jnp
import pytest

import jspsa
from jspsa.arguments.compiled_or_host import prepare
from jspsa.parallel import chunk_size
from jspsa.run.compiled_loop import CompiledLoop, loop_for
from jspsa.run.options import Options

METHOD = jspsa.methods.spsa(a=0.5, A=10, c=0.5)


def planned(setup, count, limit):
    """By the first guess alone."""
    return chunk_size.plan_chunks(setup, count, jax.devices("cpu")[:1], limit, lambda _: 0)


@pytest.mark.parametrize("method", ["auto", "newton_spsa", METHOD])
def test_the_programs_that_run_keep_to_the_memory_limit(method, monkeypatch):
    def loss(x):
        return jnp.sum(jnp.sort(jnp.outer(x, x), axis=1) * x)

    def watched(loop, request, form):
        program = loop_for(loop._objective.program, form).compiled_for(*loop.arguments(request))
        sizes = program.memory_analysis()
        held.append(sizes.temp_size_in_bytes + sizes.output_size_in_bytes)
        return steps(loop, request, form)

    held, steps, limit = [], CompiledLoop._steps, 400_000
    monkeypatch.setattr(CompiledLoop, "_steps", watched)
    monkeypatch.setattr(chunk_size, "usable_cores", lambda: 1)
    monkeypatch.setattr(chunk_size, "_lane_bytes", lambda setup: 1)  # A guess that is far too low.
    options = {"method": method, "steps": 8, "replications": 400, "memory_limit": limit}
    assert jspsa.replicate(loss, jnp.ones(10), **options).x.shape == (400, 10)
    assert limit / 8 < max(held) <= limit


def test_asking_the_compiler_compiles_nothing_twice(compilations):
    with compilations() as names:
        jspsa.replicate(
            lambda x: jnp.sum(x**8), jnp.ones(7), method=METHOD, steps=9, replications=9
        )
    assert names.count("jit(_loop)") == 1


def test_an_unreadable_jaxpr_costs_the_estimate_and_not_the_study(monkeypatch):
    monkeypatch.setattr("jspsa._tracing.work.Graph", None)
    setup = prepare(lambda x: jnp.sum(x**6), jnp.ones(2), Options(method=METHOD, steps=1, jit=True))
    assert 1 <= planned(setup, 10_000, 1e6).width < 100


@pytest.mark.parametrize(
    ("count", "size", "width"),
    [(1, 2, 1), (2, 2, 1), (10, 2, 4), (20, 2, 8), (40, 2, 16), (10, 5000, 3)],
)
def test_few_replications_fill_up_a_vector_unless_their_own_are_long(
    count, size, width, monkeypatch
):
    monkeypatch.setattr(chunk_size, "usable_cores", lambda: 4)
    setup = prepare(lambda x: x @ x, jnp.ones(size), Options(method=METHOD, steps=10**8))
    plan = planned(setup, count, None)
    assert plan.width == width


def test_filling_a_vector_never_passes_the_memory_limit(monkeypatch):
    monkeypatch.setattr(chunk_size, "usable_cores", lambda: 1)
    setup = prepare(lambda x: x @ x, jnp.ones(2), Options(method=METHOD, steps=10))
    limit = 5 * chunk_size._lane_bytes(setup)
    assert planned(setup, 5, limit).width == 5
