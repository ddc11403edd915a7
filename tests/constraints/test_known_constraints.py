import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jspsa
from jspsa.arguments.compiled_or_host import prepare
from jspsa.run.options import Options

SUM = [[1, 1]]


def read(constraints, x0=(1.0, 1.0), **options):
    return prepare(None, list(x0), Options(budget=100, constraints=constraints, **options))


@pytest.mark.parametrize(
    ("constraints", "options", "message"),
    [
        (LinearConstraint(SUM, ub=1), {}, r"constraint 0 is 2, not in \[-inf, 1\].*such as"),
        (NonlinearConstraint(np.prod, 2, 3), {}, r"is 1, not in \[2, 3\]. Start from a feasible"),
        (NonlinearConstraint(lambda x: np.nan, 0, 1), {}, "is nan, not in"),
        ([LinearConstraint(SUM, ub=2), LinearConstraint(SUM, lb=3)], {}, "set is empty"),
        (LinearConstraint(SUM, lb=5), {"bounds": (0, 2)}, "set is empty"),
        (LinearConstraint(SUM, 2.2, 2.8), {"integer": True}, "set is empty"),
        (LinearConstraint(SUM, 3, 1), {}, r"set is empty.*\[3, 1\]"),
        (LinearConstraint([1, 1, 1], ub=9), {}, "a column for each of the 2 parameters"),
        (NonlinearConstraint(np.abs, 0, [1, 2, 3]), {}, "has 2 values, but its limits"),
        (NonlinearConstraint(lambda x: x[0] < 2, 0, 1), {}, "must return real numbers"),
        (NonlinearConstraint(lambda x: np.random.rand(), 0, 1), {}, "`noisy_constraints=True`"),
        (NonlinearConstraint(np.abs, 0, 2, jac=np.sign), {}, "`jac` must have a row for each"),
        (np.sum, {}, "must be SciPy's LinearConstraint"),
        (LinearConstraint(SUM, ub=3), {"projection": abs}, "cannot be combined"),
        (LinearConstraint(SUM, ub=3, keep_feasible=True), {"probe_outside": True}, "Drop one"),
        (LinearConstraint(np.ones(501), ub=1), {"x0": np.zeros(501)}, "at most 500 parameters"),
    ],
)
def test_mistakes_are_named(constraints, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(constraints, **options)


def test_every_start_of_a_study_is_checked():
    options = {"budget": 100, "constraints": LinearConstraint(SUM, ub=3), "stacked_x0": True}
    with pytest.raises(ValueError, match="is 4, not in"):
        jspsa.replicate(np.sum, np.array([[1.0, 1], [2, 2]]), **options)


def test_a_start_from_another_solver_and_a_sparse_matrix_are_taken():
    setup = read(LinearConstraint(scipy.sparse.csr_array(SUM), 2, 2), x0=(1, 1 + 1e-9))
    np.testing.assert_array_equal(setup.constraints.region(setup.layout).matrix, SUM)


@pytest.mark.parametrize("nothing", [(), LinearConstraint(SUM)])
def test_constraints_that_limit_nothing_cost_nothing(nothing):
    assert read(nothing).constraints is None
