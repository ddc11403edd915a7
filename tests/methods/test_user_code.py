"""A schedule, projection or optimizer is compiled as it is now, and only once."""

import types

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa
from jspsa.methods import fdsa

NOW = types.SimpleNamespace(size=np.zeros(1))


def size(_):
    return NOW.size[0]


# From 0 on a slope of -1, one step ends at `size`.
USES = {
    "schedule": {"method": fdsa(a=size, c=0.5)},
    "optimizer": {"method": fdsa(optimizer=optax.sgd(size), c=0.5)},
    "projection": {
        "method": fdsa(a=9.0, c=0.5),
        "projection": lambda x: jnp.minimum(x, NOW.size),
        "probe_outside": True,
    },
}


@pytest.mark.parametrize(("name", "jit"), [*((name, False) for name in USES), ("schedule", True)])
def test_a_changed_variable_acts_and_an_unchanged_one_compiles_nothing(name, jit, compilations):
    def end(value):
        NOW.size[0] = value
        options = USES[name] | {"steps": 1, "final_measurements": 0, "jit": jit}
        return jspsa.minimize(lambda x: -x[0], [0.0], **options).x[0]

    assert [end(1), end(2)] == [1, 2]
    with compilations() as compiled:
        assert end(1) == 1
    assert compiled == []


def test_an_eager_newton_update_reads_its_schedule_anew():
    tx, x = jspsa.transforms.newton(size, c=1.0, recursion="regular"), jnp.ones(1)

    def update(value):
        NOW.size[0] = value
        return tx.update(None, tx.init(x), x, value_fn=lambda x: jnp.sum(x**2))[0][0]

    assert update(0.2) == pytest.approx(2 * update(0.1))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"method": fdsa(a=lambda k: np.random.rand(), c=1)}, "method"),
        ({"method": fdsa(a=1, c=1), "projection": lambda x: x + np.random.rand()}, "projection"),
    ],
)
def test_noise_in_them_is_refused(options, name):
    with pytest.raises(TypeError, match=f"`{name}` is compiled.*frozen"):
        jspsa.minimize(sum, [0.0], steps=1, **options)
