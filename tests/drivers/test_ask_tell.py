import itertools

import jax
import numpy as np
import pytest

import jspsa
from jspsa import Status

START = np.array([1.0, -2.0])


def simulator(x, seed):
    return np.abs(x).sum() + np.random.default_rng(seed).uniform(-0.01, 0.01)


def test_ask_tell_makes_the_same_run_as_minimize():
    run = jspsa.AskTell(START, method="spsa", budget=200, target=0.05)
    with pytest.raises(ValueError, match="one real number for each"):
        run.tell([1.0] * 99)
    while not run.done:
        assert run.result().status == Status.RUNNING
        np.testing.assert_array_equal(run.ask(), run.ask())
        run.tell(list(map(simulator, run.ask(), run.seeds)))
    expected = jspsa.minimize(simulator, START, method="spsa", budget=200, target=0.05)
    jax.tree.map(np.testing.assert_array_equal, run.result(), expected)
    with pytest.raises(RuntimeError, match="run is over"):
        run.ask()


def all_asked(size, **options):
    run, asked = jspsa.AskTell(np.ones(size), **options), []
    while not run.done:
        asked.append(np.array(run.ask()))
        run.tell(list(map(simulator, run.ask(), run.seeds)))
    return asked


@pytest.mark.parametrize("name", ["spsa", "rdsa", "fdsa"])
def test_a_first_order_method_asks_for_each_probe_beside_its_opposite(name):
    options = {} if name == "fdsa" else {"directions": 2}
    points = all_asked(2, method=jspsa.methods.FACTORIES[name](a=0.1, c=0.1, **options), steps=1)[0]
    np.testing.assert_allclose((points[0::2] + points[1::2]) / 2, np.ones((2, 2)))


def test_auto_asks_for_as_many_points_and_in_the_order_that_the_manual_says():
    asked = all_asked(10, budget=2000)
    assert [count for count, _ in itertools.groupby(map(len, asked))] == [22, 8, 14, 3, 20]
    for points in (each for each in asked if len(each) in (22, 8, 14)):
        probes, opposites = np.split(points[:-2], 2)
        assert np.allclose((probes + opposites) / 2, points[-2])
