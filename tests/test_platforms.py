"""What differs between Pythons, systems, containers and JAX's default generators."""

import math
import sys
from concurrent.futures import Future

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jspsa
from jspsa._core.machine import cpu_quota

OPTIONS = {"method": jspsa.methods.spsa(a=0.1, c=0.1), "steps": 3}


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_that_cannot_be_evaluated_are_never_read():
    def loss(x: Unknown, key: Unknown) -> Unknown:  # noqa: F821
        return jnp.sum(x**2)

    def callback(intermediate_result: Unknown):  # noqa: F821
        seen.append(intermediate_result.nit)

    seen, x = [], jnp.ones(2)
    assert jspsa.minimize(jspsa.smooth(loss, 0.1), x, **OPTIONS).compiled
    assert jspsa.grad(loss)(x, key=0).shape == (2,)
    tx = jspsa.transforms.spsa(0.1, value_fn=loss)
    assert tx.update(None, tx.init(x), x)[0].shape == (2,)
    optimize.minimize(np.sum, [1], method=jspsa.scipy_method, callback=callback, options=OPTIONS)
    assert seen == [1, 2, 3]


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_a_legacy_key_equals_the_typed_one_under_any_default_generator(generator):
    def answers(key):
        result = jspsa.minimize(lambda x: jnp.sum(x**2), jnp.arange(5.0), key=key, **OPTIONS)
        return [*result.x, *jax.jit(jspsa.grad(jnp.sum))(jnp.ones(9), key=key)]

    with jax.default_prng_impl(generator):
        typed, legacy = answers(jax.random.key(3)), answers(jax.random.PRNGKey(3))
        assert typed == legacy != answers(jax.random.PRNGKey(4))


def test_no_wait_for_a_measurement_is_long_so_that_ctrl_c_works_on_windows():
    timeouts = []

    class Late(Future):
        def exception(self, timeout=None):
            timeouts.append(timeout)
            if len(timeouts) % 3:
                raise TimeoutError
            self.set_result(self.work())

    class Executor:
        def submit(self, function, *args):
            future = Late()
            future.work = lambda: function(*args)
            return future

    result = jspsa.minimize(lambda x: float(x @ x), [1.0], executor=Executor(), **OPTIONS)
    assert len(timeouts) == 3 * result.nfev and max(timeouts) <= 0.1


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, math.inf),
        ({"cpu.max": "max 100000\n"}, math.inf),
        ({"cpu.max": "250000 100000\n"}, 2.5),
        ({"pod/cpu.max": "100000 100000", "pod/box/cpu.max": "400000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, math.inf),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 0.5),
    ],
)
def test_a_containers_quota_is_read(files, cores, tmp_path):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": "0::/pod/box\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == cores
