import jax
import jax.numpy as jnp
import pytest

import jspsa


@pytest.fixture(scope="session")
def both_ways():
    """``function(lane, shared)`` for each lane on the last axis: by ``jit_vmap``, and by JAX.

    It runs inside a loop, as an objective does, and so as one kernel wherever that is allowed.
    """

    def compare(function, lanes, shared=None):
        def looped(lane, shared):
            rows = jax.lax.scan(lambda *_: (None, function(lane, shared)), None, length=1)[1]
            return jax.tree.map(lambda leaf: leaf[0], rows)

        ours = jspsa.jit_vmap(looped, (-1, None))(lanes, shared)
        plain = jax.vmap(function, (-1, None))
        quickly = {"xla_backend_optimization_level": 0}
        return ours, jax.jit(plain, compiler_options=quickly)(lanes, shared)

    return compare


@pytest.fixture
def compiled_text(monkeypatch):
    """XLA's final program for a call of ``jit_vmap``."""

    def text_of(function, *args, in_axes=0):
        jit, texts = jax.jit, []

        def spy(f, compiler_options=None, **options):
            jitted = jit(f, compiler_options=compiler_options, **options)
            if compiler_options is None:
                return jitted
            return lambda *given: texts.append(jitted.lower(*given).compile().as_text())

        with monkeypatch.context() as patch:
            patch.setattr(jax, "jit", spy)
            jspsa.jit_vmap(function, in_axes)(*map(jnp.asarray, args))
        return "".join(texts)

    return text_of
