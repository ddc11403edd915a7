"""A short study is one run whose loop is shared among the cores. That must change no number."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa
from jspsa.arguments.compiled_or_host import prepare
from jspsa.arguments.options import Options
from jspsa.parallel import chunk_size
from jspsa.run.parts import InParts, may_run_in_parts
from jspsa.run.stepping import PerLane

pytestmark = pytest.mark.skipif(not may_run_in_parts(), reason="this jaxlib gets threads instead")


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr(chunk_size, "usable_cores", lambda: 3)


def loss(x, key):
    return jnp.sum(x**2) + 0.1 * jax.random.normal(key)


def test_each_part_gets_its_own_lanes_and_all_that_is_shared():
    def shifted(shift, lanes):
        rows, keys = lanes.value
        return rows + shift["by"], keys, jnp.full(len(rows), len(rows))

    rows, keys = np.arange(12.0).reshape(6, 2), jax.random.split(jax.random.key(0), 6)
    function = InParts.of(shifted, None).in_parts(3)
    moved, same, widths = function({"by": np.array([10.0, 20.0])}, PerLane((rows, keys)))
    np.testing.assert_array_equal(moved, rows + np.array([10, 20]))
    assert (same == keys).all() and widths.tolist() == [2] * 6


def test_a_study_in_parts_is_the_study_in_chunks(three_cores, monkeypatch, compilations):
    noisy = optax.chain(optax.add_noise(0.01, 0.5, key=0), optax.sgd(0.1))  # It carries a key.
    options = {"method": jspsa.methods.spsa(c=0.1, optimizer=noisy), "steps": 30, "history": 3}
    in_parts = jspsa.replicate(loss, jnp.ones(2), replications=41, **options)
    monkeypatch.setattr(chunk_size, "may_run_in_parts", lambda: False)
    with compilations() as names:
        in_chunks = jspsa.replicate(loss, jnp.ones(2), replications=41, **options)
    chex.assert_trees_all_equal(in_parts, in_chunks)
    assert len(set(in_parts.fun.tolist())) == 41
    assert "jit(_loop)" not in names


@pytest.mark.parametrize(
    ("count", "steps", "width", "parts"),
    [(300, 100, 312, 3), (300, 10**6, 104, 1), (3000, 100, 504, 1), (9, 100, 12, 3)],
    ids=["short", "long", "many", "few"],
)
def test_only_a_short_study_of_one_chunk_a_core_is_in_parts(
    count, steps, width, parts, three_cores
):
    setup = prepare(loss, jnp.ones(2), Options(method=jspsa.methods.spsa(a=1, c=1), steps=steps))
    plan = chunk_size.plan_chunks(setup, count, jax.devices("cpu")[:1], None)
    assert (plan.width, plan.tuning.parts, len(plan.workers)) == (width, parts, 3 // parts)
