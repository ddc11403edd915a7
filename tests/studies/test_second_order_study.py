import numpy as np
import pytest

import jspsa
from jspsa.studies.second_order import second_order

EXPERIMENT = second_order()


def test_every_published_cell_is_run():
    assert len(EXPERIMENT.published) == 18
    assert [len(block["methods"]) for block in EXPERIMENT.problems.values()] == [14, 14]
    assert second_order(noise=0.0).published == {}


def test_published_variants_agree_with_an_independent_implementation():
    # Means of 60 replications of a separate NumPy implementation, good to about 5% or 20%.
    expected = {
        "warm start alone": (0.010, 0.05),
        "2SPSA-3 regular": (0.0095, 0.05),
        "2SPSA-3 improved": (0.12, 0.2),
        "2RDSA Bernoulli improved, e=1e-4": (0.0094, 0.05),
    }
    block = EXPERIMENT.problems["fourth-order"]
    block = block | {
        "methods": {name: block["methods"][name] for name in expected},
        "history": None,
    }
    comparison = jspsa.compare({"fourth-order": block}, replications=12)
    for entry in comparison:
        mean, relative_error = expected[entry.method]
        error = np.hypot(entry.score.standard_error, relative_error * mean)
        assert entry.score.mean == pytest.approx(mean, abs=3 * error), entry.method
    errors = [row["Hessian error"] for row in EXPERIMENT.table(comparison).rows]
    assert errors[0] is None and errors[1] < 1 and errors[2] > 10 and errors[3] > 1e30
