import jax
import jax.numpy as jnp

import jspsa
from jspsa.drivers.parallel import chunk_size
from jspsa.drivers.setup.compiled_or_host import prepare
from jspsa.drivers.setup.options import Options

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
