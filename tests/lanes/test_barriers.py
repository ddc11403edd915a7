"""A kernel that reads one array under two names must not write over it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jspsa
from jspsa.lanes import mapping
from jspsa.lanes.barriers import unshared
from jspsa.lanes.one_kernel import in_one_kernel
from jspsa.lanes.storage import Storage

ROWS = np.arange(64)
SHIPPED = mapping._compiler_options(mapping._Way.ACROSS_LANES)


def mixed(x, renamed):
    """XLA would put the last mix where its first operand is."""
    mix = jnp.bitwise_xor if x.dtype == bool else jnp.add
    x = mix(x, x[ROWS ^ 3])
    x = mix(x, x[ROWS ^ 5])
    return renamed(mix(x, renamed(x)[ROWS ^ 1]))[ROWS[:50] ^ 1]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: mixed(x, Storage(16).store),
        lambda x: in_one_kernel(lambda: mixed(x, Storage(16, in_kernel=True).store)),
        lambda x: mixed(x, lambda y: in_one_kernel(lambda: y)),
    ],
    ids=["barrier", "fence", "result of a kernel"],
)
def test_an_array_is_not_overwritten_while_it_is_read(function):
    numbers = np.random.default_rng(0).integers(-1, 2, (64, 16))
    compiled = jax.jit(function, compiler_options=SHIPPED)
    for dtype in (np.float32, np.complex64, np.int32, bool):
        x = numbers.astype(dtype)
        np.testing.assert_array_equal(compiled(x), mixed(x, np.asarray))


@pytest.mark.parametrize("dtype", [np.float16, jnp.bfloat16, np.float32, np.complex128])
def test_no_number_changes(dtype, x64):
    bits = jnp.finfo(dtype)
    x = np.array([-0.0, 1 / 3, bits.max, bits.smallest_subnormal, -np.inf, np.nan], dtype)
    assert np.asarray(jax.jit(unshared)(x)).tobytes() == x.tobytes()


def test_a_key_keeps_its_kind():
    key = jax.random.key(3, impl="rbg")
    assert unshared(key) == key


STEPS = [
    lambda a, b, n: a + b[ROWS ^ n] / 2,
    lambda a, b, n: a / 2 + a[ROWS ^ n] * b[n],
    lambda a, b, n: jnp.cos(a) + a[::-1],
    lambda a, b, n: a.at[n].set(b[0]) + jnp.roll(a, n),
    lambda a, b, n: (jnp.exp(1j * a) * b[ROWS ^ n]).imag + a,
]
steps = st.tuples(st.sampled_from(STEPS), st.integers(0, 1), st.integers(1, 15))


@settings(max_examples=8)
@given(st.lists(steps, min_size=5, max_size=7), st.sampled_from([1, 4, 8]), st.booleans())
def test_any_program_that_shuffles_its_arrays_equals_vmap(program, width, optimised):
    def run(_, x):
        values = [x, x]
        for step, back, number in program:
            values.append(step(values[-1], values[-1 - back], number))
        return values[-1][ROWS ^ 3]

    lanes = np.random.default_rng(0).uniform(-1, 1, (64, width)).astype(np.float32)
    ours = jspsa.jit_vmap(run, (None, -1), optimize=optimised)((), lanes)
    expected = jax.jit(jax.vmap(run, (None, -1)))((), lanes)
    np.testing.assert_allclose(ours, expected, rtol=1e-3, atol=1e-3)


def test_every_argument_of_a_kernel_keeps_a_reader():
    """Or XLA would abort. Here one is simplified away, one is a constant, and one is empty."""
    numbers = np.random.default_rng(0).normal(size=(8, 8192)).astype(np.float32)

    def program(x, needless):
        table, empty = jax.lax.copy_p.bind(numbers), x[:0]
        return in_one_kernel(
            lambda: x * table + jnp.where(jnp.bool_(True), x, needless) + empty.sum()
        )

    compiled = jax.jit(program).lower(numbers, numbers).compile(SHIPPED)
    np.testing.assert_allclose(compiled(numbers, -numbers), numbers**2 + numbers, atol=1e-5)
    (name,) = re.findall(r"to_apply=(%[\w.]+).*xla_cpu_small_call", compiled.as_text())
    (body,) = re.findall(rf"^{name} (.*?)^}}", compiled.as_text(), re.DOTALL | re.MULTILINE)
    arguments = re.findall(r"(%\S+) = \S+ parameter", body)
    assert len(arguments) == 3 and all(body.count(argument) > 1 for argument in arguments)
