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
