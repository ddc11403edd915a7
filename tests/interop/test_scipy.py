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
        ({"constraints": {"type": "eq", "fun": lambda x: x[0] ** 2 + 7}}, "may be empty"),
        ({"options": {"maxfevs": 5}}, "Did you mean 'maxfev'"),
        ({"options": {"maxfev": 50, "budget": 50}}, "one option"),
    ],
)
def test_scipy_options_that_cannot_act_are_refused(change, words):
    with pytest.raises(ValueError, match=words):
        optimize.minimize(optimize.rosen, START, method=jspsa.scipy_method, **change)


def test_basinhopping_may_hop_outside_the_bounds():
    seen = []

    def loss(x):
        seen.append(x)
        return float(np.sum((x - 0.9) ** 2))

    options = {"maxfev": 100, "method": jspsa.methods.fdsa(a=0.5, c=0.01)}
    local = {"method": jspsa.scipy_method, "bounds": [(0, 1)] * 2, "options": options}
    found = optimize.basinhopping(loss, [5, -5], niter=3, stepsize=3, minimizer_kwargs=local, rng=0)
    np.testing.assert_allclose(found.x, 0.9, atol=0.02)
    assert np.min(seen) >= 0 and np.max(seen) <= 1


@pytest.mark.parametrize("jit", [False, True])
def test_a_callback_gets_the_mean_of_the_last_measurements(jit):
    seen, method = [], jspsa.methods.fdsa(a=0.2, c=0.1, gamma=0)
    result = optimize.minimize(
        lambda x: 7 - x @ x,
        START,
        method=jspsa.scipy_method,
        callback=lambda intermediate_result: seen.append(intermediate_result),
        options={"maxiter": 5, "method": method, "jit": jit, "maximize": True},
    )
    centres = np.array([START, *(each.x for each in seen[:-1])])
    wanted = 7 - np.sum(centres**2, axis=1) - 0.1**2
    np.testing.assert_allclose([each.fun for each in seen], wanted)
    assert result.compiled == jit


def minimized(callback=None, **options):
    calls = []
    options = {"method": jspsa.methods.spsa(a=0.1, c=0.1)} | options
    given = {"method": jspsa.scipy_method, "options": options, "callback": callback}
    result = optimize.minimize(lambda x: calls.append(x) or float(x @ x), START, **given)
    assert result.nfev == len(calls)
    return result


@pytest.mark.parametrize(
    ("limits", "nit", "nfev"),
    [
        ({"maxiter": 10, "maxfev": 60}, 10, 22),
        ({"maxiter": 100, "maxfun": 60}, 29, 60),
        ({"maxiter": 30, "maxfev": 61}, 29, 60),
        ({"maxiter": None, "maxfev": 6e1}, 29, 60),
        ({"maxiter": 10, "maxfev": np.inf}, 10, 22),
        ({"maxiter": None, "maxfev": None, "maxfun": None, "disp": None}, 196, 400),
    ],
)
def test_the_first_limit_to_be_reached_ends_the_run(limits, nit, nfev):
    result = minimized(**limits)
    assert (result.nit, result.nfev, result.success) == (nit, nfev, True)


@pytest.mark.parametrize("maxfev", [60, 100, 200, 400])
def test_the_default_method_keeps_to_both_limits(maxfev):
    result = minimized(method="auto", maxiter=5, maxfev=maxfev)
    assert result.nit <= 5 and result.nfev <= maxfev


def test_stop_iteration_ends_as_in_scipy():
    def stop(x):
        raise StopIteration

    ours = minimized(stop, maxiter=10)
    theirs = optimize.minimize(optimize.rosen, START, method="Nelder-Mead", callback=stop)
    assert [ours[name] for name in ("success", "status", "message")] == [
        theirs[name] for name in ("success", "status", "message")
    ]
    assert ours.nit == 1
