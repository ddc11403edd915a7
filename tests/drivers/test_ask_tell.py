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
