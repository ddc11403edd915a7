"""An objective is compiled only where that leaves its behaviour as it is."""

import functools
import itertools
import os
import random
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa.drivers.setup.arguments import Options, prepare

METHOD = jspsa.methods.spsa(a=0.1, c=0.1)
GENERATOR = np.random.default_rng(0)
OFFSET = 0.0


class Drifting:
    def __init__(self):
        self.calls = 0

    def __call__(self, x):
        self.calls += 1
        return (x**2).sum() + (self.calls > 50)


class Cached:
    @functools.cached_property
    def weights(self):
        return np.arange(2.0)

    def loss(self, x):
        return (self.weights * x).sum()


def noise_inside_scan(x):
    return jax.lax.scan(lambda total, v: (total + v * np.random.randn(), None), x[0], x)[0]


def with_counter(x, counter=itertools.count()):  # noqa: B008
    return x.sum() + next(counter)


RANDOM = {
    "numpy's global": lambda x: (x**2).sum() + np.random.randn(),
    "random": lambda x: (x**2).sum() + random.random(),
    "a generator": lambda x: (x**2).sum() + GENERATOR.normal(),
    "a rare event": lambda x: (x**2).sum() + (GENERATOR.random() < 1e-9),
    "a fresh generator": lambda x: (x + np.random.default_rng().normal(size=2)).sum(),
    "the system": lambda x: x.sum() + int.from_bytes(os.urandom(3)),
    "inside scan": noise_inside_scan,
    "an iterator": with_counter,
}


def is_compiled(fun, **options):
    return (
        prepare(fun, jnp.ones(2), Options(method=METHOD, steps=1, **options)).objective is not None
    )


@pytest.mark.parametrize("fun", RANDOM.values(), ids=RANDOM)
def test_own_randomness_runs_on_the_host_or_is_refused(fun):
    assert not is_compiled(fun)
    with pytest.raises(TypeError, match=r"frozen.*`key`"):
        is_compiled(fun, jit=True)


def test_pure_objectives_are_compiled():
    assert is_compiled(lambda x, key: jnp.sum(x) + jax.random.normal(key))
    assert is_compiled(jax.jit(lambda x: np.sum(x**2)))
    assert is_compiled(Cached().loss)
    assert is_compiled(jspsa.smooth(jspsa.problems.l1_norm(2, noise=0.1), 0.01))


def test_untraceable_objectives_fall_back_or_say_why():
    assert not is_compiled(lambda x: float(x[0]))
    assert not is_compiled(lambda x: 1.0 if x[0] > 0 else 2.0)
    with pytest.raises(TypeError, match=r"cannot trace.*leave `jit` out"):
        is_compiled(lambda x: float(x[0]), jit=True)


def test_a_subprocess_is_never_launched_with_placeholders(tmp_path):
    marker = tmp_path / "launched"
    assert not is_compiled(lambda x: subprocess.run(["touch", marker, str(x[0])]).returncode)
    assert not marker.exists()


def test_the_trial_leaves_no_mark_on_counters_logs_or_generators():
    drifting, log, tally = Drifting(), [], np.zeros(1)
    ours, reference = np.random.default_rng(3), np.random.default_rng(3)

    def loss(x, notes):
        log.append(ours.normal())
        notes["calls"] += 1
        tally[0] += 1
        return drifting(x)

    notes = {"calls": 0}
    result = jspsa.minimize(loss, jnp.ones(2), method=METHOD, budget=100, args=(notes,))
    assert drifting.calls == notes["calls"] == tally[0] == result.nfev == 100
    assert log == reference.normal(size=100).tolist()


def test_state_in_an_object_or_in_args_runs_on_the_host():
    assert not is_compiled(Drifting())
    assert not is_compiled(lambda x, log: log.append(1) or x.sum(), args=([],))


def test_with_jit_a_second_call_does_not_trace_again():
    traces = []

    def loss(x, shift):
        traces.append(1)
        return ((x - shift) ** 2).sum()

    options = {"method": METHOD, "steps": 500, "jit": True}
    jspsa.minimize(loss, jnp.ones(2), args=(jnp.zeros(2),), **options)
    assert traces
    traces.clear()
    result = jspsa.minimize(loss, jnp.ones(2), args=(jnp.full(2, 1.5),), key=1, **options)
    assert not traces
    np.testing.assert_allclose(result.x, 1.5, atol=0.05)


def test_a_changed_global_or_array_is_never_stale(monkeypatch):
    shift = np.zeros(1, np.float32)

    def loss(x):
        return (0 * x + shift).sum() + OFFSET

    def value():
        objective = prepare(loss, jnp.ones(1), Options(method=METHOD, steps=1)).objective
        return float(objective(jnp.ones(1), jax.random.key(0)))

    assert value() == 0
    monkeypatch.setitem(globals(), "OFFSET", 2.0)
    assert value() == 2
    shift += 1
    assert value() == 3


def test_the_key_goes_where_the_signature_puts_it():
    def first(x, key, data):
        return (x - data).sum() + 0 * jax.random.normal(key)

    def last(x, data, *, key):
        return first(x, key, data)

    assert is_compiled(first, args=(jnp.ones(2),), jit=True)
    assert is_compiled(last, args=(jnp.ones(2),), jit=True)


def test_an_objective_may_close_over_a_vmapped_value():
    def solve(center):
        return jspsa.minimize(lambda x: (x - center) ** 2, 0.0, method=METHOD, steps=500).x

    np.testing.assert_allclose(jax.vmap(solve)(jnp.array([1.0, -2.0])), [1, -2], atol=0.05)


def test_compiled_calls_match_nfev_and_no_key_repeats():
    seen = []

    def loss(x, key):
        jax.debug.callback(
            lambda words: seen.append(tuple(words.tolist())), jax.random.key_data(key)
        )
        return jnp.sum(x**2)

    study = jspsa.replicate(loss, jnp.ones(2), method=METHOD, budget=21, replications=3, jit=True)
    jax.effects_barrier()
    assert len(seen) == len(set(seen)) == study.nfev.sum() == 60
