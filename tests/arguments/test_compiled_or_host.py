"""An objective is compiled only where that leaves its behaviour as it is."""

import collections
import contextlib
import csv
import datetime
import functools
import io
import itertools
import logging
import os
import random
import subprocess
import threading
import time
import types
import warnings

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen
from hypothesis import given
from hypothesis import strategies as st

import jspsa
from jspsa.arguments.compiled_or_host import prepare
from jspsa.run.options import Options

METHOD = jspsa.methods.spsa(a=0.1, c=0.1)
GENERATOR = np.random.default_rng(0)
OFFSET = 0.0
SIMULATOR = types.SimpleNamespace(parts={"arrivals": np.random.RandomState(1)})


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
    "rare, from a fresh generator": lambda x: x.sum() + (np.random.default_rng().random() < 1e-9),
    "rare, from deep in an object": lambda x: x.sum() + SIMULATOR.parts["arrivals"].poisson(1e-9),
    "rare, from a spawned one": lambda x: x.sum() + GENERATOR.spawn(1)[0].poisson(1e-9),
    "an iterator": with_counter,
}


both_starts = pytest.mark.parametrize("x0", [np.ones(2), jnp.ones(2)], ids=["numpy", "jax"])


def setup_of(fun, x0=None, **options):
    options = {"method": METHOD, "steps": 1} | options
    return prepare(fun, jnp.ones(2) if x0 is None else x0, Options(**options))


def is_compiled(fun, x0=None, **options):
    return setup_of(fun, x0, **options).objective is not None


def minimize(fun, x0, **options):
    return jspsa.minimize(fun, x0, **{"method": METHOD, "budget": 100} | options)


@pytest.mark.parametrize("fun", RANDOM.values(), ids=RANDOM)
def test_own_randomness_runs_on_the_host_or_is_refused(fun):
    assert not is_compiled(fun)
    with pytest.raises(TypeError, match=r"frozen.*`key`.*`seed`"):
        is_compiled(fun, jit=True)


@pytest.mark.parametrize("now", [lambda: time.time() < 0, lambda: datetime.datetime.now().year])
def test_a_clock_that_changes_no_value_yet_is_a_doubt(now):
    assert not is_compiled(lambda x: x.sum() + now())
    with pytest.warns(RuntimeWarning, match="reads a clock"):
        assert is_compiled(lambda x: x.sum() + now(), jit=True)


def pure_objectives():
    plant = types.SimpleNamespace(input=jnp.ones(2), system=np.eye(2), rows=iter([]))
    network = equinox.nn.Linear(2, 1, key=jax.random.key(0))
    weights = {"params": {"kernel": jnp.ones((2, 1)), "bias": jnp.ones(1)}}
    single = jnp.zeros(2)

    def indexed_in_a_loop(x, data):
        return jax.lax.fori_loop(0, 2, lambda i, total: total + x[i] * data[i], 0.0)

    def logged_quietly(x):
        logging.getLogger("unheard").debug("at %s", x)
        return jnp.sum(x)

    return {
        "a key": lambda x, key: jnp.sum(x) + jax.random.normal(key),
        "jitted": jax.jit(lambda x: np.sum(x**2)),
        "smoothed": jspsa.smooth(jspsa.problems.l1_norm(2, noise=0.1), 0.01),
        "any names": lambda x: jnp.sum(plant.system @ x - plant.input),
        "equinox": lambda x: network(x)[0],
        "flax": lambda x: linen.Dense(1).apply(weights, x)[0],
        "x.at": lambda x: x.at[0].set(0).sum(),
        "indexed in a loop": functools.partial(indexed_in_a_loop, data=jnp.ones(2)),
        "float32 only": lambda x: jax.lax.scan(lambda s, _: (s + x, 0), single, length=2)[0][0],
        "a fixed sample": lambda x: jnp.sum(x * np.random.RandomState(0).randn(2)),
        "a silent log": logged_quietly,
    }


@both_starts
def test_pure_jax_code_is_compiled(x0):
    reasons = {name: setup_of(fun, x0).host_reason for name, fun in pure_objectives().items()}
    assert reasons == dict.fromkeys(reasons)


def test_plain_operators_are_compiled_for_those_who_work_in_jax():
    def loss(x):
        return (x**2).sum()

    assert is_compiled(loss) and is_compiled(Cached().loss)
    assert is_compiled(loss, np.ones(2), jit=True)
    assert is_compiled(loss, np.ones(2), memory_limit=1e9)
    assert setup_of(loss, np.ones(2)).host_reason == "it returns no JAX array"


def test_float32_code_gives_a_float64_start_its_dtype_back():
    result = minimize(pure_objectives()["float32 only"], np.ones(2), bounds=(0.1, 2))
    assert result.compiled and result.x.dtype == np.float64 and 0.1 <= result.x[0] < 0.1 + 1e-6


@both_starts
@pytest.mark.parametrize("finish", [float, np.float64])
def test_numpy_code_never_sees_a_tracer_so_its_penalty_stays_unused(x0, finish):
    def loss(x):
        if isinstance(x, jax.core.Tracer):
            pytest.fail("It was traced.")
        try:
            x[0] = abs(x[0])
            return finish(np.linalg.norm(x - 0.5) ** 2)
        except Exception:
            return finish(1e6)

    result = minimize(loss, x0)
    assert not result.compiled and "since it returns no JAX array" in repr(result)
    np.testing.assert_array_equal(result.x, minimize(loss, x0, jit=False).x)


def test_jax_code_that_cannot_be_traced_falls_back_or_says_why():
    def guarded(x, rest=1):
        with contextlib.suppress(Exception):
            return jnp.sum(x) * rest + np.asarray(x)[0]
        return jnp.sum(x) if rest else jnp.float32(1e6)

    assert (
        "cannot trace" in setup_of(lambda x: jnp.sum(x) if x[0] > 0 else jnp.ones(())).host_reason
    )
    assert "catches that error" in setup_of(guarded).host_reason
    assert "does not depend" in setup_of(lambda x, key: jax.random.normal(key)).host_reason
    with pytest.raises(TypeError, match=r"cannot trace.*leave `jit` out"):
        is_compiled(lambda x: float(x[0]), jit=True)
    with pytest.raises(TypeError, match="catches that error"):
        is_compiled(guarded, args=(0,), jit=True)


@both_starts
def test_an_index_out_of_range_is_not_hidden_by_jax(x0):
    with pytest.raises(IndexError):
        minimize(lambda x: jnp.sum(x) + x[2], x0)


def test_a_subprocess_is_never_launched_with_placeholders(tmp_path):
    def loss(x):
        subprocess.run(["touch", tmp_path / str(x[0])])
        return jnp.sum(x)

    assert "another program" in setup_of(loss).host_reason
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.9", "1.1"]


def recorders():
    """For each way to keep state, a function that does so and one that counts its calls."""
    items, table, tally, queue = [], {}, np.zeros(1), collections.deque()
    rows, lines, numbers, drifting = io.StringIO(), io.StringIO(), itertools.count(), Drifting()
    writer, log, calls = csv.writer(rows), logging.Logger("own"), 0
    log.addHandler(logging.StreamHandler(lines))

    def count(_):
        nonlocal calls
        calls += 1

    class Shared:
        calls = 0

    return {
        "list": (items.append, items.__len__),
        "dict": (lambda x: table.update({len(table): x}), table.__len__),
        "array": (lambda _: np.add(tally, 1, out=tally), lambda: tally[0]),
        "deque": (queue.append, queue.__len__),
        "closure": (count, lambda: calls),
        "attribute": (drifting, lambda: drifting.calls),
        "class": (lambda _: setattr(Shared, "calls", Shared.calls + 1), lambda: Shared.calls),
        "iterator": (lambda _: next(numbers), lambda: next(numbers)),
        "csv": (lambda x: writer.writerow([x]), lambda: rows.getvalue().count("\n")),
        "logging": (lambda x: log.error("%s", x), lambda: lines.getvalue().count("\n")),
    }


@pytest.mark.parametrize("total", [jnp.sum, np.sum], ids=["jax", "numpy"])
@pytest.mark.parametrize("name", recorders())
def test_an_objective_with_state_is_called_exactly_nfev_times(name, total):
    record, calls = recorders()[name]

    def loss(x):
        record(x)
        return total(x**2)

    with pytest.warns(match="in place") if name == "array" else contextlib.nullcontext():
        result = minimize(loss, jnp.ones(2))
    assert not result.compiled and calls() == result.nfev == 100


@pytest.mark.parametrize("method", [METHOD, jspsa.methods.rdsa(a=0.1, c=0.1)], ids=["spsa", "rdsa"])
def test_the_trial_is_the_first_measurement_of_the_run(method):
    def run(**options):
        noise, seen = np.random.default_rng(3), []

        def loss(x, log):
            log.append(x.tolist())
            return jnp.sum(x**2) + noise.normal()

        options = {"method": method, "budget": 20, "args": (seen,), "replications": 2} | options
        assert jspsa.replicate(loss, jnp.ones(2), **options).nfev.sum() == len(seen)
        return seen

    assert run() == run(jit=False)


def test_a_failure_in_the_trial_keeps_what_was_measured():
    def run(error):
        replies = iter([jnp.float32(1), error])

        def loss(x):
            if isinstance(reply := next(replies), BaseException):
                raise reply
            return reply

        return minimize(loss, jnp.ones(2))

    stopped = run(KeyboardInterrupt())
    assert (stopped.status, stopped.nfev) == (jspsa.Status.INTERRUPTED, 1)
    with pytest.raises(OSError, match="broke") as caught:
        run(OSError("broke"))
    assert caught.value.result.nfev == 1


def test_what_another_thread_writes_meanwhile_stays():
    readings, written = [], itertools.count()

    def loss(x):
        sensor = threading.Thread(target=lambda: readings.append(next(written)))
        sensor.start()
        sensor.join()
        return jnp.sum(x**2)

    assert minimize(loss, jnp.ones(2)).nfev == next(written) == len(readings)


def test_a_log_switched_on_later_gets_no_tracer():
    log, lines = logging.Logger("own", "ERROR"), io.StringIO()
    log.addHandler(logging.StreamHandler(lines))

    def loss(x):
        log.log(level, "%s", x)
        return jnp.sum(x**2)

    level = logging.INFO
    assert is_compiled(loss)
    level = logging.ERROR
    assert minimize(loss, jnp.ones(2)).nfev == len(lines.getvalue().splitlines())


def test_a_long_host_run_says_once_that_it_could_be_compiled():
    def hints(fun, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert not is_compiled(fun, np.ones(2), **{"steps": 10**5} | options)
        return sum("`jit=True`" in str(warning.message) for warning in caught)

    assert hints(lambda x: (x**2).sum()) == 1
    assert hints(lambda x: (x**2).sum(), steps=100) == hints(lambda x: x.sum(), jit=False) == 0
    assert hints(lambda x: np.sin(x).sum()) == hints(lambda x: x.max() if x[0] else x[0]) == 0


def test_a_repeated_call_compiles_nothing_even_for_other_large_data(compilations):
    table = np.zeros(5000, np.float32)

    def loss(x, shift):
        step = lambda total, _: (total + jax.nn.relu(table).mean(), None)  # noqa: E731
        return jnp.sum((x - jax.lax.scan(step, shift, length=1)[0]) ** 2)

    assert minimize(loss, jnp.ones(2), args=(jnp.zeros(2),), budget=1000).compiled
    table += 1
    shift, x0 = jnp.array([0.5, 0.5]), jnp.ones(2)
    with compilations() as compiled:
        result = minimize(loss, x0, args=(shift,), budget=1000, key=1)
    assert compiled == []
    np.testing.assert_allclose(result.x, 1.5, atol=0.05)


SOURCE = types.SimpleNamespace(small=np.zeros(2, np.float32), power=1, index=0, flip=False)


def of_many_sources(x):
    y = x[::-1] if SOURCE.flip else x
    return (y[SOURCE.index] - y[1]) ** SOURCE.power + jnp.dot(SOURCE.small, y) + OFFSET


@given(st.integers(0, 1), st.integers(1, 2), st.booleans(), st.integers(0, 1), st.integers(0, 1))
def test_a_program_always_computes_what_the_objective_does_now(index, power, flip, small, offset):
    SOURCE.index, SOURCE.power, SOURCE.flip, SOURCE.small[0] = index, power, flip, small
    globals()["OFFSET"] = offset
    x = np.float32([2, 5])
    assert setup_of(of_many_sources).objective(x, jax.random.key(0)) == of_many_sources(x)


def test_jaxprs_that_cannot_be_read_are_still_run_and_never_confused(monkeypatch):
    monkeypatch.setattr("jspsa._tracing.jaxprs.Fingerprint._read", None)
    monkeypatch.setattr("jspsa._tracing.lapack.factorizes", None)
    x, key = jnp.ones(2), jax.random.key(0)
    assert [setup_of(lambda x, n=n: n * jnp.sum(x)).objective(x, key) for n in (1, 2)] == [2, 4]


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
