from concurrent.futures import Executor, Future

import numpy as np
import pytest

import jspsa

OPTIONS = {"method": jspsa.methods.spsa(a=0.3, c=0.1), "budget": 100}
START = np.array([1.0, -2.0])


def loss(x):
    return float(x @ x)


class Stuck(Future):
    """Never ends, and says so at once when given a time limit, so that no test waits."""

    def exception(self, timeout=None):
        assert timeout is not None, "This would wait for ever."
        return super().exception(0)


class Hanging(Executor):
    """Measures at once, except for the calls whose numbers are in ``stuck``."""

    def __init__(self, stuck):
        self.stuck, self.calls = stuck, 0

    def submit(self, task, *args):
        self.calls += 1
        future = Stuck() if self.calls in self.stuck else Future()
        future.set_running_or_notify_cancel()
        if self.calls not in self.stuck:
            try:
                future.set_result(task(*args))
            except TimeoutError as error:
                future.set_exception(error)
        return future


def test_a_late_measurement_costs_what_nan_would():
    calls = iter(range(1, 101))
    wanted = jspsa.minimize(
        lambda x: np.nan if next(calls) == 11 else loss(x), START, jit=False, **OPTIONS
    )
    with pytest.warns(Warning, match="measurement_timeout=5"):
        study = jspsa.replicate(
            loss, START, replications=1, executor=Hanging({11}), measurement_timeout=5, **OPTIONS
        )
    assert np.array_equal(study[0].x, wanted.x) and study[0].skipped == 1


@pytest.mark.parametrize(
    ("stuck", "has_estimate"), [({11}, True), (range(11, 101), False), ({99}, False)]
)
def test_max_time_leaves_a_worker_behind_and_the_run_resumes(stuck, has_estimate, tmp_path):
    pool, path = Hanging(stuck), tmp_path / "run.npz"
    result = jspsa.minimize(loss, START, executor=pool, max_time=1e3, checkpoint=path, **OPTIONS)
    assert result.status is jspsa.Status.TIME and result.nfev == pool.calls <= 100
    assert np.isfinite(result.fun) == has_estimate and loss(result.x) < loss(START)
    resumed = jspsa.minimize(loss, START, executor=Hanging(()), checkpoint=path, **OPTIONS)
    whole = jspsa.minimize(loss, START, jit=False, **OPTIONS)
    assert np.array_equal(resumed.x, whole.x) and resumed.fun == whole.fun


def test_the_objectives_own_timeout_is_raised():
    def fails(x):
        raise TimeoutError("of the instrument")

    with pytest.raises(TimeoutError, match="of the instrument"):
        jspsa.minimize(fails, START, executor=Hanging(()), measurement_timeout=5, **OPTIONS)


@pytest.mark.parametrize(
    ("executor", "seconds", "words"),
    [(None, 1, "needs an `executor`"), (Hanging(()), 0, "timeout")],
)
def test_a_timeout_that_cannot_act_is_refused(executor, seconds, words):
    with pytest.raises(ValueError, match=words):
        jspsa.minimize(loss, START, executor=executor, measurement_timeout=seconds, **OPTIONS)
