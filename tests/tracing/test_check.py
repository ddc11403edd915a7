"""Every caller that compiles a user's function gets the same check."""

import contextlib
import gc
import importlib
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import NonlinearConstraint

import jspsa

X0, GIVEN = np.ones(2, np.float32), jspsa.methods.spsa(a=0.1, c=0.1)
SIMULATOR = """
import numpy as np

class Plant:
    rng = np.random.default_rng(1)

_parts = {"plant": Plant()}

def breaks_down():
    return _parts["plant"].rng.random() < 1e-9
"""


def bowl(x):
    return jnp.sum(x**2)


def minimize(fun=bowl, **options):
    return jspsa.minimize(fun, jnp.asarray(X0), **{"method": GIVEN, "steps": 3} | options)


def update_once(loss):
    tx = jspsa.transforms.spsa(0.1, value_fn=loss)
    return jax.eval_shape(lambda x: tx.update(None, tx.init(x), x), X0)


def step_once(loss):
    kernel = jspsa.kernel(loss, X0, method=GIVEN, steps=1)
    return jax.eval_shape(lambda: kernel.step(kernel.init(X0)))


#: Each is given a function that returns 0 or False, and puts it where it would be compiled.
CALLERS = {
    "minimize": lambda zero: minimize(lambda x: bowl(x) + zero(), jit=True),
    "kernel": lambda zero: step_once(lambda x: bowl(x) + zero()),
    "grad": lambda zero: jax.eval_shape(
        lambda x: jspsa.grad(lambda x: bowl(x) + zero())(x, key=0), X0
    ),
    "transform": lambda zero: update_once(lambda x: bowl(x) + zero()),
    "schedule": lambda zero: minimize(method=jspsa.methods.spsa(a=lambda k: 0.1 + zero(), c=0.1)),
    "projection": lambda zero: minimize(projection=lambda x: jnp.clip(x, -2, 2 + zero())),
    "constraint": lambda zero: minimize(
        constraints=NonlinearConstraint(lambda x: bowl(x) + zero(), 0, 9)
    ),
}


@pytest.fixture
def simulator(tmp_path, monkeypatch):
    """An installed package, whose generator no name in the user's code leads to."""
    packages = tmp_path / "site-packages"
    packages.mkdir()
    (packages / "plant_simulator.py").write_text(SIMULATOR)
    monkeypatch.syspath_prepend(packages)
    yield importlib.import_module("plant_simulator")
    del sys.modules["plant_simulator"]


@contextlib.contextmanager
def loader_thread():
    done, generator = threading.Event(), np.random.default_rng(0)

    def load_batches():
        while not done.wait(1e-4):
            np.random.rand(), generator.random()

    loader = threading.Thread(target=load_batches)
    loader.start()
    try:
        yield
    finally:
        done.set()
        loader.join()


@pytest.mark.parametrize("caller", CALLERS.values(), ids=CALLERS)
def test_rare_noise_from_an_installed_package_is_refused(caller, simulator):
    with pytest.raises((TypeError, ValueError), match="it draws random numbers outside JAX"):
        caller(simulator.breaks_down)


def test_by_default_that_noise_sends_the_run_to_the_host(simulator):
    result = minimize(lambda x: bowl(x) + simulator.breaks_down())
    assert not result.compiled and "random numbers outside JAX" in repr(result)


@pytest.mark.parametrize("caller", CALLERS.values(), ids=CALLERS)
def test_another_threads_draws_are_not_blamed_on_the_user(caller):
    with loader_thread():
        assert caller(lambda: 0) is not None


def test_own_noise_is_still_seen_beside_another_threads():
    own = np.random.default_rng(2)
    with loader_thread():
        assert minimize(lambda x: bowl(x) * 3).compiled
        assert not minimize(lambda x: bowl(x) + (own.random() < 1e-9)).compiled


def test_jit_true_warns_of_a_side_effect_and_compiles():
    calls = []
    with pytest.warns(RuntimeWarning, match="keeps state in Python"):
        assert minimize(lambda x: calls.append(1) or bowl(x), jit=True).compiled


@pytest.mark.parametrize("place", ["objective", "array", "schedule", "projection"])
def test_a_callback_that_changes_what_was_compiled_is_told_so(place):
    read = {"objective": 1.0, "schedule": 0.1, "projection": 5.0}
    data = np.zeros(2, np.float32)

    def change(result):
        if result.nit == 2 and place == "array":
            data[0] = 1
        elif result.nit == 2:
            read[place] /= 2

    with pytest.warns(RuntimeWarning, match="has changed during the run") as caught:
        minimize(
            lambda x, data: bowl(x - read["objective"] - data),
            args=(data,),
            method=jspsa.methods.spsa(a=lambda k: read["schedule"], c=0.1),
            projection=lambda x: optax.projections.projection_l2_ball(x, read["projection"]),
            callback=change,
        )
    assert len(caught) == 1


def test_on_the_host_such_a_change_takes_effect():
    stage = {"target": 1.0}
    result = minimize(
        lambda x: np.sum((x - stage["target"]) ** 2),
        method=jspsa.methods.spsa(a=0.2, alpha=0, c=0.1),
        steps=60,
        jit=False,
        callback=lambda result: stage.update(target=5.0),
    )
    np.testing.assert_allclose(result.x, 5, atol=0.01)


@pytest.mark.parametrize("generation", [0, 1, 2])
def test_the_search_for_generators_keeps_no_half_built_tuple_alive(generation):
    def gradients():
        gc.collect(generation)
        yield jax.eval_shape(lambda x: jspsa.grad(bowl)(x, key=0), X0).shape

    assert tuple(gradients()) == ((2,),)
