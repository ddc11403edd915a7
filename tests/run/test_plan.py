import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jspsa
from jspsa.arguments.compiled_or_host import prepare
from jspsa.run.options import Options


@given(st.integers(60, 10**6), st.integers(1, 4), st.booleans())
def test_a_plan_spends_its_budget_and_no_more(budget, directions, has_target):
    method = jspsa.methods.spsa(a=1, c=1, directions=directions)
    options = Options(method=method, budget=budget, target=0 if has_target else None)
    plan = prepare(None, np.ones(2), options).plan
    spent = plan.measurements(plan.length) + plan.final + 4 * len(plan.checks)
    assert budget - 2 * directions < spent <= budget
