"""A checkpoint knows the functions among its arguments by what they compute."""

import dataclasses
import functools
import os
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import NonlinearConstraint

import jspsa
from jspsa import methods

GIVEN = methods.spsa(a=0.1, c=0.1)
SETTINGS = {"number": 1.0}


def number():
    """No name, closure or constant of a function that calls this shows a change."""
    return SETTINGS["number"]


def warming_up():
    return optax.warmup_cosine_decay_schedule(0, 0.1 * number(), 5, 50)


def signs(key, shape, dtype):
    return jnp.where(jax.random.bernoulli(key, 0.5 / number(), shape), 1, -1).astype(dtype)


def late_drop():
    return optax.piecewise_constant_schedule(0.1, {30 + int(number()): 0.5})


ARGUMENTS = {
    "method.a": lambda: {"method": methods.spsa(a=warming_up(), c=0.1)},
    "method.c": lambda: {"method": methods.spsa(a=0.1, c=late_drop())},
    "method.injected_noise": lambda: {
        "method": methods.spsa(a=0.1, c=0.1, injected_noise=lambda k: 1e-9 * number())
    },
    "method.optimizer": lambda: {"method": methods.spsa(c=0.1, optimizer=optax.adam(late_drop()))},
    "method.estimator.perturbation.sample": lambda: {
        "method": methods.rdsa(
            a=0.1, c=0.1, perturbation=jspsa.perturbations.custom(signs, second_moment=1)
        )
    },
    "method.positive_definite.function": lambda: {
        "method": methods.newton_spsa(
            a=0.1, c=0.1, positive_definite=lambda h: h @ h + number() * jnp.eye(2)
        )
    },
    "projection": lambda: {"projection": lambda x: jnp.clip(x, -500 * number(), 5)},
    "constraints": lambda: {
        "constraints": NonlinearConstraint(
            lambda x: np.maximum(x @ x, 50) * number() - 50 * number(), -9, 9
        )
    },
}


def run(path, **options):
    """It is stopped after one iteration."""
    options = {"method": GIVEN, "steps": 40, "jit": False, "callback": lambda _: True} | options
    return jspsa.minimize(lambda x, *_: float(x @ x), np.ones(2), checkpoint=path, **options)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_function_that_computes_something_else_is_refused(name, tmp_path, monkeypatch):
    path = tmp_path / "run"
    assert [run(path, **ARGUMENTS[name]()).nit for _ in range(2)] == [1, 2]
    before = path.read_bytes()
    monkeypatch.setitem(SETTINGS, "number", 2.0)
    with pytest.raises(ValueError, match=f"{name}.* computes something else"):
        run(path, **ARGUMENTS[name]())
    assert path.read_bytes() == before


def test_one_that_is_only_written_otherwise_resumes(tmp_path):
    def step_size(k, scale=1.0):
        return scale / (10 * k + 10)

    box = functools.partial(optax.projections.projection_box, lower=0, upper=3)
    first = {"method": methods.spsa(a=lambda k: 0.1 / (k + 1), c=0.1), "projection": box}
    second = {"method": methods.spsa(a=step_size, c=0.1), "projection": lambda x: x.clip(0, 3)}
    assert [run(tmp_path / "run", **options).nit for options in (first, second)] == [1, 2]


def test_a_function_in_args_is_known_by_its_code(tmp_path):
    adding, subtracting = lambda v: v + 1, lambda v: v - 1
    assert [run(tmp_path / "run", args=(adding,)).nit for _ in range(2)] == [1, 2]
    with pytest.raises(ValueError, match="args computes something else"):
        run(tmp_path / "run", args=(subtracting,))


def test_a_method_of_ones_own_is_known_by_its_code(tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Own(methods.Method):
        name = "own"

        def plan(self, task):
            return GIVEN.plan(task)

    assert [run(tmp_path / "run", method=Own()).nit for _ in range(2)] == [1, 2]
    Own.plan = lambda self, task: methods.spsa(a=0.2, c=0.1).plan(task)
    with pytest.raises(ValueError, match="method computes something else"):
        run(tmp_path / "run", method=Own())


def study(folder, simulate=lambda x: float(x @ x), **options):
    options = {"method": methods.spsa(a=warming_up(), c=0.1), "steps": 9, "jit": False} | options
    return jspsa.replicate(simulate, np.ones(2), replications=2, checkpoint=folder, **options)


def interrupted_study(folder):
    replies = iter([1.0] * 6)

    def simulate(x):
        if next(replies, None) is None:
            raise KeyboardInterrupt
        return float(x @ x)

    with pytest.raises(KeyboardInterrupt):
        study(folder, simulate)


@pytest.mark.parametrize("begin", [study, interrupted_study])
def test_a_study_is_refused_too(begin, tmp_path, monkeypatch):
    begin(tmp_path)
    monkeypatch.setitem(SETTINGS, "number", 2.0)
    with pytest.raises(ValueError, match=r"method\.a computes something else"):
        study(tmp_path)


def test_what_killed_saves_have_left_is_removed_and_nothing_else(tmp_path):
    (tmp_path / "folder").mkdir()
    left = [".run[1].0123abcd.tmp", ".study.89abcdef.tmp", "folder/.chunk-7-9.npz.0123abcd.tmp"]
    others = [".other.0123abcd.tmp", ".run[1].notes.tmp", "folder/.notes.tmp"]
    for name in (*left, *others):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (0, 0))
    run(tmp_path / "run[1]")
    study(tmp_path / "folder").save(tmp_path / "study")
    assert [name for name in (*left, *others) if (tmp_path / name).exists()] == others


def stored_arguments():
    return {"method": methods.spsa(a=warming_up(), c=0.1), "projection": lambda x: x.clip(0, 3)}


def test_files_of_format_3_open(stored_files, tmp_path):
    folder = Path(shutil.copytree(stored_files / "format-3", tmp_path / "files"))
    options = stored_arguments() | {"callback": None}
    resumed, unbroken = run(folder / "run.npz", **options), run(None, **options)
    np.testing.assert_allclose(resumed.x, unbroken.x, rtol=1e-6)
    expected = study(None).x
    np.testing.assert_allclose(study(folder / "chunks", pytest.fail).x, expected, rtol=1e-6)
    np.testing.assert_allclose(study(folder / "journal").x, expected, rtol=1e-6)
    np.testing.assert_allclose(jspsa.load_study(folder / "study.npz").x, expected, rtol=1e-6)


if __name__ == "__main__":  # Writes the files for the test above.
    target = Path(sys.argv[1])
    target.mkdir()
    run(target / "run.npz", **stored_arguments())
    study(target / "chunks").save(target / "study.npz")
    interrupted_study(target / "journal")
