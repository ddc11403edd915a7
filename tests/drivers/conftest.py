"""One small study, which the tests of replication compare with and share their programs with."""

import jax
import numpy as np
import pytest

import jspsa


@pytest.fixture(scope="session")
def problem():
    return jspsa.problems.fourth_order(3, noise=0.1)


@pytest.fixture(scope="session")
def usual():
    return {"method": jspsa.methods.spsa(a=0.5, A=10, c=0.5), "budget": 400, "history": 2}


@pytest.fixture(scope="session")
def replicate(problem, usual):
    def run(replications=37, x0=problem.x0, **options):
        return jspsa.replicate(problem, x0, replications=replications, **usual | options)

    return run


@pytest.fixture(scope="session")
def reference(replicate):
    return replicate()


@pytest.fixture(scope="session")
def assert_close():
    def compare(found, expected):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), found, expected)

    return compare
