import numpy as np
import pytest
from scipy import optimize

import jspsa

START = np.array([1.0, -2.0])


def test_scipy_minimize_passes_bounds_args_options_and_callbacks():
    seen = []
    result = optimize.minimize(
        lambda x, center: float(np.sum((x - center) ** 2)),
        [0, 0],
        args=(3.0,),
        method=jspsa.scipy_method,
        bounds=((None, 1), (-1, None)),
        callback=lambda intermediate_result: seen.append(intermediate_result.nit),
        options={"maxiter": 300, "method": jspsa.methods.fdsa(a=0.5, c=0.01)},
    )
    assert isinstance(result, optimize.OptimizeResult) and result.success
    assert not result.compiled and "no JAX array" in result.host_reason
    np.testing.assert_allclose(result.x, [1, 3], atol=1e-2)
    assert seen == list(range(1, 301))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"jac": lambda x: x}, "leave `jac` out"),
        ({"constraints": {"type": "eq", "fun": sum}}, "no `constraints`"),
        ({"options": {"maxfevs": 5}}, "Did you mean 'maxfev'"),
        ({"options": {"maxfev": 50, "budget": 50}}, "one option"),
    ],
)
def test_scipy_options_that_cannot_act_are_refused(change, words):
    with pytest.raises(ValueError, match=words):
        optimize.minimize(optimize.rosen, START, method=jspsa.scipy_method, **change)
