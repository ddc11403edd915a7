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
        (NonlinearConstraint(lambda x: x @ x, -2, -1), {}, r"is 2, not in .* may be empty"),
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


@pytest.mark.parametrize(
    ("constraints", "options", "wanted"),
    [
        (LinearConstraint(SUM, ub=1), {}, [0.5, 0.5]),
        (NonlinearConstraint(np.prod, 4, 9), {}, [2, 2]),
        (LinearConstraint(SUM, lb=7), {"bounds": [(2, 3), (0, 9)]}, [3, 4]),
        (LinearConstraint([3, 5], 16, 16), {"integer": True}, [2, 2]),
        (NonlinearConstraint(lambda x: x @ x, 17.5, 18.5), {"integer": True}, [3, 3]),
    ],
)
def test_a_start_that_breaks_them_moves_to_the_nearest_feasible_point(constraints, options, wanted):
    run = jspsa.AskTell([1, 1], budget=100, constraints=constraints, **options)
    np.testing.assert_allclose(run.result().x, wanted, atol=1e-5)


def test_a_start_from_another_solver_and_a_sparse_matrix_are_taken():
    setup = read(LinearConstraint(scipy.sparse.csr_array(SUM), 2, 2), x0=(1, 1 + 1e-9))
    np.testing.assert_array_equal(setup.constraints.region(setup.layout).matrix, SUM)


@pytest.mark.parametrize("nothing", [(), LinearConstraint(SUM)])
def test_constraints_that_limit_nothing_cost_nothing(nothing):
    assert read(nothing).constraints is None
