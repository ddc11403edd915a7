import pickle
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jspsa

OPTIONS = {"method": jspsa.methods.spsa(a=0.2, c=0.1), "budget": 20}
START = np.array([1.0, -2.0])


class Copying(Executor):
    """Like a pool of processes, it runs a pickled copy of each task."""

    def submit(self, function, /, *args):
        function, args = pickle.loads(pickle.dumps((function, args)))
        future = Future()
        future.set_result(function(*args))
        return future


class Simulator:
    def __init__(self):
        self.rng = np.random.RandomState(3)

    def own_noise(self, x):
        return x @ x + (self.rng.rand() < 0.01)

    def ignores_its_seed(self, x, seed):
        return self.own_noise(x)

    def reseeded(self, x, seed):
        self.rng.seed(seed)
        return x @ x + self.rng.randn()

    def exact(self, x):
        return x @ x


def with_generator(x, rng):
    return x @ x + rng.normal()


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (Simulator().own_noise, ()),
        (Simulator().ignores_its_seed, ()),
        (with_generator, (np.random.default_rng(0),)),
    ],
)
def test_a_generator_copied_for_each_task_is_refused(fun, args):
    with pytest.raises(ValueError, match=r"same noise.*`seed`"):
        jspsa.minimize(fun, START, args=args, executor=Copying(), **OPTIONS)


@pytest.mark.parametrize(
    ("name", "crn"), [("reseeded", False), ("reseeded", True), ("exact", False)]
)
def test_a_generator_that_is_reseeded_or_unused_may_be_copied(name, crn):
    fun, options = getattr(Simulator(), name), OPTIONS | {"crn": crn}
    copied = jspsa.minimize(fun, START, executor=Copying(), **options)
    np.testing.assert_array_equal(copied.x, jspsa.minimize(fun, START, **options).x)


def test_threads_share_a_generator_and_get_the_callers_settings():
    simulator, seen = Simulator(), set()

    def loss(x):
        seen.add(jax.default_matmul_precision.value)
        return simulator.own_noise(x)

    with ThreadPoolExecutor(2) as pool, jax.default_matmul_precision("highest"):
        assert jspsa.minimize(loss, START, executor=pool, **OPTIONS).nfev == 20
    assert seen == {"highest"}
