import itertools
import types

import numpy as np
import pytest

import jspsa
from jspsa import Status

METHOD = jspsa.methods.spsa(a=0.5, A=10, c=0.3)
both_loops = pytest.mark.parametrize("jit", [True, False])


def sphere(x):
    return (x**2).sum()


def minimize(fun=sphere, **options):
    return jspsa.minimize(
        fun, np.array([1.0, -2.0]), **{"method": METHOD, "budget": 4000} | options
    )


@both_loops
def test_the_first_rule_to_fire_ends_the_run_and_is_named(jit):
    settled = minimize(tol=1e-4, target=-1, jit=jit)
    assert settled.status == Status.TOLERANCE and settled.nfev < 2000 and settled.fun < 1e-5
    # The probes alone never measure below 2 c^2, so this needs measurements at the answer.
    reached = minimize(tol=1e-30, target=1e-3, jit=jit)
    assert reached.status == Status.TARGET and reached.fun <= 1e-3 and reached.nfev < 500
    spent = minimize(tol=1e-300, target=-1, jit=jit, budget=300)
    assert spent.status == Status.BUDGET and 290 < spent.nfev <= 300


def test_checks_of_the_target_are_counted_and_noise_does_not_trip_them():
    noise, calls = np.random.default_rng(0), itertools.count()
    result = minimize(lambda x: next(calls) * 0 + 1 + 0.3 * noise.normal(), target=0.3, budget=1000)
    assert result.status == Status.BUDGET and result.nfev == next(calls) <= 1000


def test_max_time_stops_by_the_clock(monkeypatch):
    now = [0.0]
    clock = types.SimpleNamespace(monotonic=lambda: now[0])
    monkeypatch.setattr("jspsa.run.stop_rules.time", clock)
    monkeypatch.setattr("jspsa.run.host_loop.time", clock)

    def slow(x):
        now[0] += 1
        return float(x @ x)

    result = minimize(slow, max_time=10, jit=False)
    assert (result.status, result.nit, result.nfev) == (Status.TIME, 5, 12)


@both_loops
def test_a_callback_sees_each_iteration_and_can_stop_the_run(jit):
    seen = []
    result = minimize(callback=lambda now: seen.append(now.x) or now.nit == 3, jit=jit, history=[4])
    assert (result.status, result.nit, len(seen)) == (Status.CALLBACK, 3, 3)
    np.testing.assert_array_equal(seen[1:], [result.history.x[0], result.x])
    assert minimize(callback=lambda now: next(iter(())), jit=jit).nit == 1
    assert minimize(callback=lambda now: 17, jit=jit, budget=20).status == Status.BUDGET


def test_history_counts_measurements_or_iterations():
    by_budget = minimize(history=[0, 5, 100, 4000]).history
    assert by_budget.nfev.tolist() == [0, 4, 100, 3980]
    by_steps = minimize(budget=None, steps=100, history=2).history
    assert by_steps.nit.tolist() == [0, 50, 100]
    np.testing.assert_array_equal(by_steps.x[:2], by_budget.x[[0, 2]])


def test_the_bar_shows_on_long_runs_in_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setattr("jspsa.run.progress._QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    for terminal, progress, shown in [("0", None, False), ("1", False, False), ("1", None, True)]:
        monkeypatch.setenv("TTY_COMPATIBLE", terminal)
        monkeypatch.setenv("TTY_INTERACTIVE", terminal)
        minimize(progress=progress)
        assert ("spsa" in capsys.readouterr().err) == shown
