import re

import jax
import jax.numpy as jnp
import numpy as np

from jspsa.lanes.one_kernel import as_one_kernel, in_one_kernel
from jspsa.lanes.rewrite import map_last_axis
from jspsa.run.loops import Tuning

NUMBERS = np.random.default_rng(0).normal(size=(8, 8192)).astype(np.float32)


def test_plain_operations_give_numpys_values_in_one_call():
    def centred(x):
        return x - x.mean(axis=1, keepdims=True) + x.max(axis=0)

    whole = as_one_kernel(centred, NUMBERS, {})
    np.testing.assert_allclose(whole(NUMBERS), centred(NUMBERS), atol=1e-5)
    lowered = whole.lower(NUMBERS)
    assert "callback" in lowered.as_text() and "custom-call" not in lowered.compile().as_text()


def test_every_argument_of_a_kernel_keeps_a_reader():
    """Or XLA would abort. Here one is simplified away, one is a constant, and one is empty."""

    def program(x, needless):
        table, empty = jax.lax.copy_p.bind(NUMBERS), x[:0]
        return in_one_kernel(
            lambda: x * table + jnp.where(jnp.bool_(True), x, needless) + empty.sum()
        )

    options = Tuning(rewrite=True, lanes_last=True).compiler_options()
    compiled = jax.jit(program).lower(NUMBERS, NUMBERS).compile(options)
    np.testing.assert_allclose(compiled(NUMBERS, -NUMBERS), NUMBERS**2 + NUMBERS, atol=1e-5)
    (name,) = re.findall(r"to_apply=(%[\w.]+).*xla_cpu_small_call", compiled.as_text())
    (body,) = re.findall(rf"^{name} (.*?)^}}", compiled.as_text(), re.DOTALL | re.MULTILINE)
    arguments = re.findall(r"(%\S+) = \S+ parameter", body)
    assert len(arguments) == 3 and all(body.count(argument) > 1 for argument in arguments)


def test_a_program_that_calls_a_library_is_left_alone():
    assert as_one_kernel(jnp.sort, NUMBERS, {}) is None


def test_an_untested_jaxlib_gets_ordinary_loops(monkeypatch):
    def halved(_, x):
        return jax.lax.fori_loop(0, 3, lambda _, x: x / 2, x)

    def has_kernel():
        lowered = jax.jit(lambda lanes: map_last_axis(halved, (), lanes)).lower(NUMBERS)
        return "xla_cpu_small_call" in lowered.as_text()

    assert has_kernel()
    monkeypatch.setattr("jaxlib.version.__version_info__", (1, 0, 0))
    assert not has_kernel() and as_one_kernel(jnp.negative, NUMBERS, {}) is None
