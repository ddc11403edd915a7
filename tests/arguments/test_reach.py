import functools
import math
import time
import types
from math import sqrt

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import tanh

import jspsa
from jspsa._core.objective import Caller
from jspsa._tracing import programs as tracing
from jspsa._tracing.reach import reach_of
from jspsa.arguments.compiled_or_host import prepare
from jspsa.arguments.options import Options

TABLE, WEIGHTS, LOG, CALLS = np.ones(2), jnp.ones(2), [], 0
SIZES = {"layers": (1, 2)}
METHOD = jspsa.methods.spsa(a=0.1, c=0.1)


def is_self_contained(fun, args):
    reach = reach_of(fun, args)
    return reach is not None and reach.changes_nothing


def layers(x, key, depth=2):
    outputs = []
    for _ in range(depth):
        x += tanh(WEIGHTS * x)
        outputs.append(jax.lax.scan(lambda total, v: (total + v, v), 0.0, x)[0])
    return jnp.stack(outputs).sum() + jax.random.normal(key)


def recursive(x, depth):
    return recursive(x, depth - 1) if depth else jnp.sum(x)


def stores(x):
    TABLE[0] = x[0]


def adds_in_place(x):
    table = TABLE
    table += x


def counts(x):
    global CALLS
    CALLS += 1


def imports(x):
    import os

    return os.getpid()


def counter():
    calls = 0

    def count(x):
        nonlocal calls
        calls += 1

    return count


def with_unbound_cell():
    def loss(x):
        return later

    return loss
    later = 1


CONTAINED = {
    "its own lists and sums": layers,
    "constants": lambda x: np.pi * math.exp(1) * sqrt(2) * np.float32(2) * x.sum(),
    "data that it only reads": lambda x: jnp.sort(TABLE * x)[len(SIZES["layers"]) - 1],
    "jitted": jax.jit(layers),
    "a partial": functools.partial(recursive, depth=2),
}
NOT_CONTAINED = {
    "a log": lambda x: LOG.append(x),
    "a log in a helper": lambda x: (lambda: LOG.extend(x))(),
    "a log as a default": lambda x, log=LOG: log.append(x),
    "a bound method": LOG.append,
    "an item": stores,
    "an array in place": adds_in_place,
    "an array as `out`": lambda x: x.cumsum(out=TABLE),
    "a global": counts,
    "a closure": counter(),
    "an import": imports,
    "output": lambda x: print(x),
    "a clock": lambda x: time.time(),
    "numpy's noise": lambda x: np.random.rand(),
    "a module passed on": lambda x: recursive(np, 0),
    "a private name": lambda x: TABLE.__setitem__(0, 1),
    "a jitted log": jax.jit(lambda x: LOG.append(x)),
    "a log behind a name of JAX's": functools.wraps(jnp.sum)(lambda x: LOG.append(x)),
    "a mapped log": jax.vmap(lambda x: LOG.append(x)),
    "a ufunc's third argument": lambda x: np.add(TABLE, 1, TABLE),
    "either's method": lambda x: (LOG if x.size else jnp).append(x),
    "a file": lambda x: x.tofile("x"),
    "an object": functools.partial(recursive, depth=types.SimpleNamespace()),
    "an unknown name": lambda x: unknown,  # noqa: F821
    "an unbound cell": with_unbound_cell(),
}


@pytest.mark.parametrize("name", CONTAINED | NOT_CONTAINED)
def test_only_code_that_can_change_nothing_passes(name):
    assert is_self_contained((CONTAINED | NOT_CONTAINED)[name], ()) == (name in CONTAINED)


def test_arguments_count_as_within_reach():
    assert is_self_contained(lambda x, data: x @ data, (TABLE,))
    assert not is_self_contained(lambda x, log: log.append(x), ([],))
    assert not is_self_contained(lambda x, call: call(x), (print,))
    assert not is_self_contained(lambda x, data: x, ([[0.5 * i] for i in range(2000)],))


@pytest.mark.parametrize("x0", [np.ones(2), jnp.ones(2)], ids=["numpy", "jax"])
def test_its_operations_are_not_compiled_one_by_one(compilations, x0):
    with compilations() as names:
        result = jspsa.minimize(
            lambda x: jnp.sum(jnp.arcsinh(x * jnp.ones((7, 1)))), x0, method=METHOD, steps=5
        )
    assert result.compiled and "jit(arcsinh)" not in names and "jit(_loop)" in names


def test_a_real_call_still_decides_if_the_trace_fails():
    def loss(x):
        return jnp.sum(x**2) if x[0] > 0 else jnp.ones(())

    result = jspsa.minimize(loss, jnp.ones(2), method=METHOD, budget=20)
    assert is_self_contained(loss, ()) and not result.compiled and result.nfev == 20


@pytest.fixture
def traces(monkeypatch):
    """Has an entry for each trace of an objective."""
    made, trace = [], tracing._Trace
    monkeypatch.setattr(tracing, "_Trace", lambda *args: made.append(None) or trace(*args))
    return made


def value_at(fun, x, *args, **options):
    setup = prepare(fun, x, Options(method=METHOD, steps=1, args=args, **options))
    return float(setup.objective(setup.start, jax.random.key(0)))


def scaled(x, factor=1.0, *, power=1):
    return factor * x**power


def from_everywhere():
    """A loss, and for each thing that it reads, a way to change that."""
    table, nested, frozen, offset = np.ones(2), {"rows": [1, (2,)]}, jnp.ones(2), 0.0
    helper = types.FunctionType(scaled.__code__, globals(), None, (1.0,))
    helper.__kwdefaults__, helper.bias = {"power": 1}, 0
    bound = functools.partial(helper, power=1)

    def loss(x, key, data, weight):
        known = table[1] + nested["rows"][0] + frozen[0] + helper.bias + SIZES["layers"][1] + CALLS
        signed = jnp.copysign(1, offset) + jnp.cos(x[0]) + jax.random.normal(key)
        return weight * (helper(x) + bound(x)) @ data + known + signed

    def rebind(name, value):
        loss.__closure__[loss.__code__.co_freevars.index(name)].cell_contents = value

    return loss, {
        "an entry of an array": lambda _: table.fill(3),
        "an item of a list": lambda _: nested["rows"].insert(0, 5),
        "a JAX array": lambda _: rebind("frozen", jnp.zeros(2)),
        "the sign of a zero": lambda _: rebind("offset", -0.0),
        "a default": lambda _: setattr(helper, "__defaults__", (2.0,)),
        "a keyword's default": lambda _: helper.__kwdefaults__.update(power=2),
        "a partial's keyword": lambda _: bound.keywords.update(power=3),
        "an attribute": lambda _: setattr(helper, "bias", 1),
        "code": lambda _: setattr(helper, "__code__", (lambda x, f=1, *, power: -x).__code__),
        "a global": lambda patch: patch.setitem(globals(), "CALLS", 7),
        "a global's item": lambda patch: patch.setitem(SIZES, "layers", (1, 4)),
        "a function of JAX's": lambda patch: patch.setattr(jnp, "cos", jnp.sin),
    }


@pytest.mark.parametrize("name", from_everywhere()[1])
def test_it_is_traced_again_only_once_something_within_reach_changes(traces, monkeypatch, name):
    (loss, changes), x = from_everywhere(), jnp.array([2.0, 3.0])
    before = value_at(loss, x, x, 1)
    traces.clear()
    assert value_at(loss, x, x, 1) == before and not traces
    changes[name](monkeypatch)
    now = float(loss(x, jax.random.key(0), x, 1))
    assert value_at(loss, x, x, 1) == pytest.approx(now) and now != pytest.approx(before)


def test_it_follows_the_arguments_the_options_and_the_settings_of_a_call(traces):
    (loss, _), x, key = from_everywhere(), jnp.array([2.0, 3.0]), jax.random.key(0)
    first = value_at(loss, x, x, 1)
    traces.clear()
    assert value_at(loss, x, -x, 1) == pytest.approx(loss(x, key, -x, 1)) and not traces
    assert value_at(loss, x, x, 2) == pytest.approx(loss(x, key, x, 2))
    assert value_at(loss, x, x, 1, maximize=True) == -first
    assert value_at(loss, x, x, 1) == first
    traces.clear()
    with jax.default_matmul_precision("bfloat16"):
        value_at(loss, x, x, 1)
    assert traces


def test_a_file_and_large_data_are_read_again(tmp_path):
    path, large = str(tmp_path / "data.npy"), np.zeros(2**18)
    losses = [lambda x: jnp.sum(x * jnp.load(path)), lambda x: jnp.sum(x) * large[-1]]
    for number in (1, 2):
        np.save(path, np.full(2, number))
        large[-1] = number
        assert [value_at(loss, jnp.ones(2), jit=True) for loss in losses] == [2 * number] * 2


def test_numpy_code_is_called_for_its_measurements_alone(monkeypatch):
    calls, call = [], Caller.__call__
    monkeypatch.setattr(Caller, "__call__", lambda *args: calls.append(None) or call(*args))
    result = jspsa.minimize(lambda x: np.sin(x).sum(), np.ones(2), method=METHOD, budget=20)
    assert len(calls) == result.nfev == 20


def test_a_jitted_helper_whose_cache_is_cleared_is_read_again():
    factor, x = [1.0], jnp.ones(2)
    helper = jax.jit(lambda x: factor[0] * jnp.sum(x))
    assert value_at(lambda x: helper(x), x) == 2
    factor[0] = 3.0
    for expected in (2, 6):  # JAX keeps the helper's first trace until it is told otherwise.
        assert value_at(lambda x: helper(x), x) == expected
        helper.clear_cache()


def test_many_arrays_are_not_all_copied():
    batches = [np.zeros(2**16) for _ in range(20)]
    contents = reach_of(lambda x: x @ batches[0]).contents
    assert len(repr(contents)) < 5 * 2**20  # A byte is written as four characters.
