import jax
import jax.numpy as jnp
import pytest

import jspsa
from jspsa.arguments.compiled_or_host import prepare
from jspsa.parallel import chunk_size
from jspsa.run.options import Options

METHOD = jspsa.methods.spsa(a=0.5, A=10, c=0.5)


def test_chunks_keep_to_the_memory_limit():
    def loss(x):
        return jnp.sum(jnp.sort(jnp.outer(x, x), axis=1) * x)

    limit = 2e6
    setup = prepare(loss, jnp.ones(100), Options(method=METHOD, steps=10**6))
    plan = chunk_size.plan_chunks(setup, 10_000, jax.devices(), limit)
    at_once = plan.width * len(plan.workers)
    one = jax.jit(loss).lower(jnp.ones(100)).compile().memory_analysis().temp_size_in_bytes
    assert at_once * 2 * one <= limit


def test_an_unreadable_jaxpr_costs_the_estimate_and_not_the_study(monkeypatch):
    monkeypatch.setattr(chunk_size, "Graph", None)
    setup = prepare(lambda x: jnp.sum(x**6), jnp.ones(2), Options(method=METHOD, steps=1, jit=True))
    assert 1 <= chunk_size.plan_chunks(setup, 10_000, jax.devices(), 1e6).width < 100


@pytest.mark.parametrize(
    ("count", "size", "width"),
    [(1, 2, 1), (2, 2, 1), (10, 2, 4), (20, 2, 8), (40, 2, 16), (10, 5000, 3)],
)
def test_few_replications_fill_up_a_vector_unless_their_own_are_long(
    count, size, width, monkeypatch
):
    monkeypatch.setattr(chunk_size, "usable_cores", lambda: 4)
    setup = prepare(lambda x: x @ x, jnp.ones(size), Options(method=METHOD, steps=10**8))
    plan = chunk_size.plan_chunks(setup, count, jax.devices("cpu")[:1], None)
    assert plan.width == width


def test_filling_a_vector_never_passes_the_memory_limit(monkeypatch):
    monkeypatch.setattr(chunk_size, "usable_cores", lambda: 1)
    setup = prepare(lambda x: x @ x, jnp.ones(2), Options(method=METHOD, steps=10))
    limit = 5 * chunk_size._lane_bytes(setup)
    assert chunk_size.plan_chunks(setup, 5, jax.devices("cpu")[:1], limit).width == 5
