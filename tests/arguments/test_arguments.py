from concurrent.futures import Executor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds

import jspsa
from jspsa.arguments.compiled_or_host import prepare
from jspsa.run.options import Options

METHOD = jspsa.methods.spsa(a=0.1, c=0.1)


def sphere(x):
    return (x**2).sum()


BAD = [
    ({"fun": lambda x: x}, r"scalar.*shape \(3,\)"),
    ({"fun": lambda x: np.array(x)}, r"scalar.*shape \(3,\)"),
    ({"fun": lambda x: None}, "real scalar.*NoneType"),
    ({"fun": lambda x: x.sum() * 1j}, "complex"),
    ({"fun": 3}, "must be a function"),
    ({"x0": [1.0, np.nan]}, "finite.*parameter 1"),
    ({"x0": np.zeros(0)}, "empty"),
    ({"x0": {}}, "empty"),
    ({"x0": {"name": "a"}}, "real numbers"),
    ({"x0": np.ones(2, complex)}, "real numbers"),
    ({"bounds": (2, -2)}, "crossed"),
    ({"bounds": (2, 3)}, "outside `bounds`: parameter 0"),
    ({"bounds": (np.zeros(2), 3)}, r"`bounds` has shape \(2,\)"),
    ({"bounds": (np.zeros((3, 1)), 3)}, r"`bounds` has shape \(3, 1\)"),
    ({"bounds": [(0, 2)] * 4}, "pair for each of the 3"),
    ({"bounds": (0, np.nan)}, "NaN"),
    ({"x0": np.ones(2), "bounds": ((0, 1), (2, 3))}, "ambiguous"),
    ({"x0": {"a": 1.0}, "fun": lambda x: x["a"], "bounds": ({"b": 0}, 2)}, "pytree like"),
    ({"bounds": (0, 2), "projection": jnp.abs}, "cannot be combined"),
    ({"projection": lambda x: x[:2]}, "shapes of `x0`"),
    ({"projection": lambda x: np.array(x)}, "jax.numpy"),
    ({"probe_outside": True}, "no effect"),
    ({"integer": [0, 2]}, "not their indices"),
    ({"x0": [0.5], "integer": True, "bounds": (0.2, 0.8)}, "hold none"),
    ({"budget": 1}, "too small.*at least 3"),
    ({"budget": 6, "method": jspsa.methods.fdsa(a=1, c=1)}, "too small.*at least 7"),
    ({"budget": 2**40}, "at most"),
    ({"budget": 10.5}, "whole number"),
    ({"budget": None}, "exactly one"),
    ({"steps": 5}, "exactly one"),
    ({"method": "spas"}, "Unknown method 'spas'. Did you mean 'spsa'"),
    ({"method": jspsa.methods.spsa}, r"Call the factory: spsa\(\)"),
    ({"key": "seed"}, "`key` must be"),
    ({"key": np.zeros((4, 2), np.uint32)}, "one JAX key"),
    ({"args": np.ones(3)}, r"args=\(value,\)"),
    ({"crn": True}, "parameter named `key`"),
    ({"jit": "yes"}, "`jit` must be"),
    ({"jit": True, "batched": True}, "host loop"),
    ({"batched": True, "executor": Executor()}, "drop `executor`"),
    ({"executor": 4}, "concurrent.futures"),
    ({"history": [50, 10]}, "rising order"),
    ({"history": [500]}, "past the run's 100"),
    ({"tol": -1}, "tol"),
    ({"max_time": 0}, "max_time"),
    ({"callback": 1}, "callback"),
    ({"progress": "on"}, "progress"),
    ({"checkpoint": "no/such/folder/run.npz"}, "folder no/such/folder does not exist"),
]


@pytest.mark.parametrize(("change", "words"), BAD, ids=[words for _, words in BAD])
def test_bad_input_names_its_cause(change, words):
    arguments = {"fun": sphere, "x0": np.ones(3), "method": METHOD, "budget": 100} | change
    with pytest.raises((TypeError, ValueError, OSError), match=words):
        jspsa.minimize(**arguments)


def test_python_stop_rules_are_refused_under_jit():
    with pytest.raises(ValueError, match=r"inside jax\.jit"):
        jax.jit(lambda x: jspsa.minimize(sphere, x, method=METHOD, steps=9, tol=1))(jnp.ones(2))


@pytest.mark.parametrize(
    "bounds",
    [
        (np.array([0, -np.inf]), np.array([2, 3])),
        ([0, None], [2, 3]),
        [(0, 2), (None, 3)],
        Bounds([0, -np.inf], [2, 3]),
    ],
)
def test_every_way_to_write_bounds_reads_the_same(bounds):
    space = prepare(None, np.ones(2), Options(method=METHOD, steps=1, bounds=bounds)).space
    assert (space.lower.tolist(), space.upper.tolist()) == ([0, -np.inf], [2, 3])


@given(
    st.floats(-100, 100), st.floats(1, 10), st.sampled_from([np.float16, np.float32, jnp.bfloat16])
)
def test_bounds_round_inwards_and_a_start_on_one_is_accepted(lower, width, dtype):
    options = Options(method=METHOD, steps=1, bounds=(lower, lower + width))
    space = prepare(None, np.array([lower, lower + width]).astype(dtype), options).space
    low, high = (side.astype(dtype).astype(float)[0] for side in (space.lower, space.upper))
    assert lower <= low <= high <= lower + width


def test_inputs_are_untouched_and_integers_become_floats():
    def vandal(x):
        value = float(x @ x)
        x[:] = 0
        return value

    x0 = np.array([3, 4])
    result = jspsa.minimize(vandal, x0, method=METHOD, steps=3)
    clean = jspsa.minimize(sphere, x0, method=METHOD, steps=3)
    assert x0.tolist() == [3, 4] and result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, clean.x)
    assert np.any(result.x != np.round(result.x))
