import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

import jspsa


def blas_threads():
    found = threadpoolctl.threadpool_info()
    return {library["num_threads"] for library in found if library["user_api"] == "blas"}


def test_blas_has_one_thread_for_the_method_and_all_of_them_for_the_objective():
    in_method, in_objective = set(), set()

    def schedule(k):
        jax.debug.callback(lambda: in_method.update(blas_threads()))
        return 0.1

    def loss(x):
        in_objective.update(blas_threads())
        return float(x @ x)

    jnp.linalg.cholesky(jnp.eye(2))  # This loads SciPy's BLAS.
    with threadpoolctl.threadpool_limits(3, "blas"):
        usual = blas_threads()  # A library that was built for one thread keeps to it.
        jspsa.minimize(
            loss, np.ones(2), method=jspsa.methods.newton_spsa(a=schedule, c=0.1), steps=2
        )
        assert (in_method, in_objective, blas_threads()) == ({1}, usual, usual) and 3 in usual
