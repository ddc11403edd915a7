"""Checkpoints that release 0.1 wrote with ``auto`` or calibration, beside what it said of them."""

import json
import shutil

import numpy as np
import pytest

import jspsa
from jspsa._core.archive import read_archive, write_archive

START = np.array([1.0, -2.0])
OPTIONS = {"budget": 300, "history": 5, "bounds": (-3, 3)}
#: The calls after which each run was interrupted, and its options.
CASES = {
    "auto-in-a-survey": (13, {}),
    "auto-in-the-search": (151, {"target": -1.0}),
    "auto-nearly-spent": (285, {}),
    "auto-finished": (None, {}),
    "auto-by-steps": (100, {"budget": None, "steps": 20}),
    "spsa-in-the-descent": (151, {"method": "spsa"}),
    "spsa-in-a-survey": (13, {"method": "spsa"}),
}


def true(x):  # The minimum lies on a face.
    return (x[0] - 4) ** 2 + x[1] ** 2


class Simulator:
    def __init__(self, stop_after=None):
        self.stop_after, self.calls = stop_after, 0

    def __call__(self, x, seed):
        if self.calls == self.stop_after:
            raise KeyboardInterrupt
        self.calls += 1
        return true(x) + 0.01 * np.random.default_rng(seed).normal()


@pytest.fixture
def released(stored_files, tmp_path):
    shutil.copytree(stored_files / "migration-1", tmp_path, dirs_exist_ok=True)
    return json.loads((tmp_path / "results.json").read_text())


def resume(name, folder, simulator):
    options = OPTIONS | CASES[name][1]
    return jspsa.minimize(simulator, START, checkpoint=folder / f"{name}.npz", **options)


@pytest.mark.parametrize("name", CASES)
def test_the_answer_the_counts_and_the_history_are_kept(name, released, tmp_path):
    then, opened = released[name], resume(name, tmp_path, Simulator(0))
    np.testing.assert_allclose(opened.x, then["x"], rtol=1e-12)
    assert (opened.nfev, opened.nit) == (then["nfev"], then["nit"])
    assert then["fun"] in (None, opened.fun)

    first, second = Simulator(7), Simulator()
    resume(name, tmp_path, first)
    result = resume(name, tmp_path, second)
    assert result.success and true(result.x) < 1.05
    assert result.nfev == then["nfev"] + first.calls + second.calls
    assert result.nit == 20 if name == "auto-by-steps" else 270 < result.nfev <= 300
    kept = len(then["counts"])
    assert result.history.nfev[:kept].tolist() == then["counts"]
    assert result.history.x[:kept].tolist() == then["history"]
    assert len(result.history.x) == 6
    np.testing.assert_array_equal(result.history.x[-1], result.x)


@pytest.mark.parametrize("name", ["auto-in-a-survey", "auto-in-the-search"])
def test_measurements_of_an_unfinished_iteration_steer_nothing(name, released, tmp_path):
    other = tmp_path / "other"
    other.mkdir()
    saved = read_archive(tmp_path / f"{name}.npz", "checkpoint", 1)
    assert saved["pending"]
    saved["pending"] = dict.fromkeys(saved["pending"], -1e6)
    write_archive(other / f"{name}.npz", "checkpoint", 1, saved)
    np.testing.assert_array_equal(*(resume(name, at, Simulator()).x for at in (tmp_path, other)))


def test_a_study_keeps_its_finished_replications(released, tmp_path):
    simulator = Simulator()
    study = jspsa.replicate(
        simulator, START, replications=2, checkpoint=tmp_path / "study", **OPTIONS
    )
    assert study.x[0].tolist() == released["study"]["x"]
    assert study.nfev.tolist() == [released["study"]["nfev"], simulator.calls]
    assert study.success.all() and np.isfinite(study.settings["probe_size"]).all()
    np.testing.assert_array_equal(study.history.x[:, -1], study.x)
