import subprocess
import sys

import jax
import numpy as np

import jspsa


def test_chunks_that_factorize_matrices_do_not_deadlock():
    script = """
import jax.numpy as jnp, numpy as np, jspsa
def loss(x):
    matrix = jnp.diag(x) + 0.1
    return jnp.linalg.eigvalsh(matrix)[-1] + jnp.linalg.solve(matrix, x).sum()
method = jspsa.methods.spsa(a=1e-3, c=0.01)
study = jspsa.replicate(loss, jnp.ones(24), method=method, steps=20, replications=64)
np.testing.assert_allclose(study.fun[-1], loss(study.x[-1]), rtol=1e-4)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


def test_scoped_settings_reach_the_threads(problem, usual, replicate, reference, assert_close):
    with jax.threefry_partitionable(False):
        one, many = jspsa.minimize(problem, problem.x0, **usual), replicate(1)
    assert_close(many.x[0], one.x)
    assert not np.allclose(one.x, reference.x[0], atol=1e-4)


def test_computation_follows_the_start_unless_devices_are_given():
    script = """
import jax, jax.numpy as jnp, jspsa
from jspsa.run.compiled_loop import CompiledLoop, loop_for
jax.config.update("jax_num_cpu_devices", 2)
first, second = jax.devices("cpu")
used, steps = set(), CompiledLoop._steps
def watched(loop, request, form):
    carry = loop_for(loop._objective.program, form)(*loop.arguments(request))
    used.update(carry.tally.taken.devices())
    return steps(loop, request, form)
CompiledLoop._steps = watched
def ran_on(driver, start_on, data_on, **options):
    used.clear()
    x0, data = jax.device_put(jnp.zeros(4), start_on), jax.device_put(jnp.ones(4), data_on)
    options |= {"method": jspsa.methods.spsa(a=0.1, c=0.1), "steps": 9, "args": (data,)}
    x = driver(lambda x, data: jnp.sum((x - data) ** 2), x0, **options).x
    return used.copy(), x.devices()
assert ran_on(jspsa.minimize, second, first) == ({second}, {second})
assert ran_on(jspsa.minimize, None, second)[0] == {second}
assert ran_on(jspsa.replicate, second, None, replications=4) == ({second}, {second})
moved = ran_on(jspsa.replicate, first, first, replications=4, devices=[second])
assert moved == ({second}, {first})
split = jax.NamedSharding(jax.sharding.Mesh([first, second], "x"), jax.P("x"))
assert ran_on(jspsa.minimize, split, None)[1] == {first, second}
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
