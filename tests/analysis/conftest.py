import pytest

import jspsa
from jspsa.analysis import compare


@pytest.fixture(scope="session")
def bowl():
    return jspsa.problems.sphere(2, noise=0.1)


@pytest.fixture(scope="session")
def rivals():
    """Three gains of one method, so that one compiled program serves."""
    gains = {"good": 0.3, "slow": 0.01, "wild": 1e20}
    return {label: jspsa.methods.spsa(a=a, c=0.5) for label, a in gains.items()}


@pytest.fixture(scope="session")
def comparison(bowl, rivals):
    return compare(bowl, methods=rivals, budget=200, replications=8, history=10)
