import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.core import jaxpr_as_fun

from jspsa.lanes.alike import with_alike_joined

ANGLES = np.random.default_rng(0).normal(size=(2, 4, 3)).astype(np.float32)


def gate(angles, scale):
    cos, sin = jnp.cos(angles[0] * scale), jnp.sin(angles[1:].sum())
    return jnp.array([[cos, -1j * sin], [sin, cos]]) @ jnp.diag(jnp.exp(1j * angles[::2]))


def circuit(angles):
    state = jnp.ones(2, jnp.complex64)
    for layer in angles:
        for triple in layer:
            state = gate(triple, angles.max()) @ state
    return state


def test_a_circuits_gates_are_built_at_once(both_ways):
    jaxpr = jax.make_jaxpr(circuit)(ANGLES)
    assert str(jaxpr).count(" cos ") == 8
    assert str(with_alike_joined(jaxpr, [True])).count(" cos ") == 1
    lanes = np.stack([ANGLES, -ANGLES, 2 * ANGLES], -1)
    np.testing.assert_allclose(*both_ways(lambda x, _: circuit(x), lanes), atol=1e-5)


PLACES = st.tuples(st.integers(0, 1), st.integers(0, 3))
STEPS = [
    lambda a, b: a * b,
    lambda a, b: a[::-1] - b,
    lambda a, b: a + b[1],
    lambda a, b: (a > 0) * b[0],
    lambda a, b: (a.reshape(3, 1) * b)[1],
]


@settings(max_examples=10)
@given(
    st.lists(st.tuples(PLACES, PLACES), min_size=6, max_size=8, unique=True),
    st.lists(st.sampled_from(STEPS), min_size=1, max_size=3),
)
def test_any_repeated_expression_keeps_its_values(pairs, steps):
    def repeated(x):
        results = []
        for first, second in pairs:
            results.append(x[first])
            for step in steps:
                results.append(step(results[-1], x[second]))
        return results

    joined = jaxpr_as_fun(with_alike_joined(jax.make_jaxpr(repeated)(ANGLES), [True]))
    found = jax.jit(joined, compiler_options={"xla_backend_optimization_level": 0})(ANGLES)
    np.testing.assert_allclose(found, repeated(ANGLES), atol=1e-5)
