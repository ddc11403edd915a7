"""What release 0.2 stored opens whole, and its runs with given gains keep their iterates.

The files in ``tests/files/release-0.2`` were written by running this file with that release on the
path, and the folder as its argument.
"""

import contextlib
import json
import pickle
import shutil
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from scipy.optimize import LinearConstraint

import jspsa
from jspsa import methods, transforms

START = np.array([1.0, -2.0, 0.5])
GIVEN = methods.spsa(a=0.2, c=0.1)
BUDGET, PAUSE = 600, 301


class Simulator:
    """It counts its calls, and is interrupted after ``limit`` of them."""

    def __init__(self, limit=None):
        self.calls, self.limit = 0, limit

    def __call__(self, x, seed):
        if self.calls == self.limit:
            raise KeyboardInterrupt
        self.calls += 1
        return float(x @ x) + 0.01 * np.random.default_rng(seed).normal()


def loss(x, key):
    return jnp.sum(x**2) + 0.01 * jax.random.normal(key, dtype=jnp.float32)


CHECKPOINTS = {
    "auto": {},
    "calibrated": {"method": "spsa", "history": 3},
    "newton": {"method": "newton_spsa"},
    "schedule": {"method": methods.spsa(a=jspsa.gains.step_size(0.2), c=0.1)},
    "projection": {"method": GIVEN, "projection": lambda x: jnp.clip(x, -3, 3)},
    "constraints": {"method": GIVEN, "constraints": LinearConstraint([[1, 1, 1]], ub=1)},
}


def on_host(name, simulator, **options):
    return jspsa.minimize(simulator, START, budget=BUDGET, **CHECKPOINTS[name] | options)


def compiled(**options):
    return jspsa.minimize(loss, jnp.asarray(START), method=GIVEN, steps=60, **options)


def study(fun=loss, **options):
    return jspsa.replicate(fun, START, method=GIVEN, steps=20, replications=3, **options)


def given_gains():
    """The iterates and counts of each kind of run, as lists."""
    runs = {
        "compiled": compiled(history=2),
        "host": jspsa.minimize(Simulator(), START, method=GIVEN, budget=100, history=2),
        "study": study(history=2),
        "host study": study(Simulator(), history=2),
        **{
            method.name: jspsa.minimize(loss, START, method=method, steps=20, history=2)
            for method in (methods.rdsa(a=0.2, c=0.1), methods.fdsa(a=0.2, c=0.1))
        },
    }
    return {
        name: [np.asarray(field).tolist() for field in (run.history.x, run.fun, run.nfev, run.nit)]
        for name, run in runs.items()
    }


def optimizer(tx):
    def advance(carry):
        params, state = carry
        updates, state = tx.update(None, state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return (jnp.asarray(START), tx.init(jnp.asarray(START))), jax.jit(advance)


def own_loop():
    kernel = jspsa.kernel(loss, jnp.asarray(START), method=GIVEN, steps=10)
    return kernel.init(jnp.asarray(START), key=1), kernel.step


#: Each gives a first state, and the function that makes the next.
LOOPS = {
    "given rate": lambda: optimizer(transforms.spsa(0.05, momentum=0.5)),
    "automatic rate": lambda: optimizer(transforms.spsa()),
    "newton": lambda: optimizer(transforms.newton(0.1, c=0.1)),
    "kernel": own_loop,
}


def five_steps(advance, state):
    for _ in range(5):
        state = advance(state)
    return state


@pytest.fixture
def released(stored_files, tmp_path):
    return shutil.copytree(stored_files / "release-0.2", tmp_path / "release")


def test_runs_with_given_gains_keep_their_iterates_and_counts(released):
    now = given_gains()
    for name, fields in json.loads((released / "given-gains.json").read_text()).items():
        for found, expected in zip(now[name], fields, strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes_with_no_measurement_repeated(released, name):
    rest = Simulator()
    result = on_host(name, rest, checkpoint=released / f"{name}.npz")
    assert result.success and rest.calls == result.nfev - PAUSE
    assert result.x @ result.x < 0.01


def test_a_compiled_checkpoint_ends_as_an_unbroken_run(released):
    resumed = compiled(checkpoint=released / "compiled.npz")
    chex.assert_trees_all_close(resumed, compiled(), atol=1e-5)


def test_a_finished_and_an_unfinished_study_resume(released):
    chex.assert_trees_all_close(study(checkpoint=released / "chunks").x, study().x, atol=1e-5)
    rest = Simulator()
    resumed = study(rest, checkpoint=released / "journal")
    assert rest.calls == resumed.nfev.sum() - 50
    np.testing.assert_allclose(resumed.x, study(Simulator()).x, atol=1e-9)


def test_a_saved_or_pickled_result_opens(released):
    result, pickled, table = pickle.loads((released / "results.pickle").read_bytes())
    assert isinstance(result, jspsa.Result) and result.status is jspsa.Status.STEPS
    assert table.rows[0]["a"] == 1
    for stored in (pickled, jspsa.load_study(released / "study.npz")):
        chex.assert_trees_all_close(stored.history, study(history=2).history, atol=1e-5)


@pytest.mark.parametrize("name", LOOPS)
def test_a_state_continues_as_it_did_there(released, name):
    first, advance = LOOPS[name]()
    stored = serialization.msgpack_restore((released / "states.msgpack").read_bytes())[name]
    state, expected = serialization.from_state_dict([first] * 2, stored)
    # A curvature is a difference of differences, which each version of JAX rounds otherwise.
    found = five_steps(advance, state)
    if name == "automatic rate":  # Its first level of the loss is now a mean.
        rule = expected[1][0].rule._replace(level=found[1][0].rule.level)
        expected = expected[0], (expected[1][0]._replace(rule=rule), *expected[1][1:])
    chex.assert_trees_all_close(found, expected, rtol=1e-2, atol=1e-4)
    pickled = pickle.loads((released / "states.pickle").read_bytes())[name]
    chex.assert_trees_all_equal(pickled, state)


def store(folder):
    folder.mkdir()
    (folder / "given-gains.json").write_text(json.dumps(given_gains()) + "\n")
    for name in CHECKPOINTS:
        on_host(name, Simulator(PAUSE), checkpoint=folder / f"{name}.npz")
    compiled(checkpoint=folder / "compiled.npz", callback=lambda result: result.nit == 25)
    study(checkpoint=folder / "chunks")
    with contextlib.suppress(KeyboardInterrupt):
        study(Simulator(50), checkpoint=folder / "journal")
    study(history=2).save(folder / "study.npz")
    results = jax.device_get(compiled()), study(history=2), jspsa.analysis.Table([{"a": 1}])
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
    states = {}
    for name, make in LOOPS.items():
        first, advance = make()
        state = five_steps(advance, first)
        states[name] = jax.device_get([state, five_steps(advance, state)])
    (folder / "states.msgpack").write_bytes(serialization.to_bytes(states))
    (folder / "states.pickle").write_bytes(pickle.dumps({n: s[0] for n, s in states.items()}))


if __name__ == "__main__":
    store(Path(sys.argv[1]))
