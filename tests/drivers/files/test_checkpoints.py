import shutil
import signal
import subprocess
import sys
import zipfile

import jax
import numpy as np
import optax
import pytest

import jspsa
from jspsa import Status

START = np.array([1.0, -2.0])
METHOD = jspsa.methods.spsa(a=0.2, c=0.1, momentum=0.3, average=True)
OPTIONS = {"method": METHOD, "budget": 300, "history": 4, "bounds": (-3, 3)}


class Simulator:
    def __init__(self, fail_at=None, error=None):
        self.calls, self.fail_at, self.error = 0, fail_at, error

    def __call__(self, x, seed):
        if self.calls == self.fail_at:
            raise self.error
        self.calls += 1
        return float(x @ x) + 0.01 * np.random.default_rng(seed).normal()


def minimize(fun=None, x0=START, **options):
    return jspsa.minimize(fun or Simulator(), x0, **OPTIONS | options)


def assert_same(result, expected):
    jax.tree.map(np.testing.assert_array_equal, result, expected)


@pytest.mark.parametrize("method", [METHOD, "auto", "newton_spsa"], ids=["spsa", "auto", "newton"])
@pytest.mark.parametrize("fail_at", [1, 151, 277])
def test_after_a_crash_the_run_resumes_and_repeats_no_measurement(tmp_path, method, fail_at):
    options = {"method": method, "target": -1, "tol": 1e-30}
    with pytest.raises(OSError, match="disk") as caught:
        minimize(Simulator(fail_at, OSError("disk")), checkpoint=tmp_path / "run", **options)
    assert (caught.value.result.nfev, caught.value.result.status) == (fail_at, Status.ERROR)
    mended = Simulator()
    resumed = minimize(mended, checkpoint=tmp_path / "run", **options)
    assert_same(resumed, minimize(**options))
    assert fail_at + mended.calls == resumed.nfev


def test_ctrl_c_returns_the_progress_and_a_finished_run_measures_nothing(tmp_path):
    stopped = minimize(Simulator(101, KeyboardInterrupt), checkpoint=tmp_path / "run")
    assert (stopped.status, stopped.success, stopped.nit) == (Status.INTERRUPTED, False, 50)
    assert stopped.x @ stopped.x < START @ START
    finished = minimize(checkpoint=tmp_path / "run")
    assert_same(minimize(Simulator(0, AssertionError), checkpoint=tmp_path / "run"), finished)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_compiled_run_paused_by_its_callback_resumes_bit_for_bit(tmp_path):
    problem = jspsa.problems.sphere(2, noise=0.1)
    paused = minimize(
        problem, problem.x0, checkpoint=tmp_path / "run", callback=lambda r: r.nit > 9
    )
    assert paused.compiled and paused.nit == 10
    assert_same(
        minimize(problem, problem.x0, checkpoint=tmp_path / "run"), minimize(problem, problem.x0)
    )


def test_ask_tell_continues_in_a_new_object_after_every_tell(tmp_path):
    options = OPTIONS | {"budget": 30}
    while not (run := jspsa.AskTell(START, checkpoint=tmp_path / "run", **options)).done:
        run.tell(list(map(Simulator(), run.ask(), run.seeds)))
    assert_same(run.result(), minimize(budget=30))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
def test_a_run_killed_in_the_middle_resumes_to_the_same_answer(tmp_path):
    script = """
import os, signal, time, numpy as np, jspsa
from jspsa.drivers.files.archive import read_archive
def simulator(x, seed):
    if read_archive("run", "checkpoint", 1)["t"] > 0:
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.05)
    return float(x @ x) + 0.01 * np.random.default_rng(seed).normal()
method = jspsa.methods.spsa(a=0.2, c=0.1, momentum=0.3, average=True)
jspsa.minimize(
    simulator, [1, -2], method=method, budget=300, history=4, bounds=(-3, 3), checkpoint="run"
)
"""
    assert (
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGKILL
    )
    rest = Simulator()
    assert_same(minimize(rest, checkpoint=tmp_path / "run"), minimize())
    assert 0 < rest.calls < 300


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"key": 1}, "key"),
        ({"budget": 400}, "budget"),
        ({"x0": START / 2}, "x0"),
        ({"bounds": (-4, 4)}, "bounds"),
        ({"crn": True}, "crn"),
        ({"method": jspsa.methods.spsa(a=0.3, c=0.1, momentum=0.3, average=True)}, "method"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_left_alone(tmp_path, change, name):
    path = tmp_path / "run"
    minimize(Simulator(9, KeyboardInterrupt), checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(
        ValueError, match=f"{path.name} belongs to another run: it differs in {name}"
    ):
        minimize(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_schedules_and_optimizers_are_matched_by_their_numbers(tmp_path):
    def open_with(rate):
        method = jspsa.methods.spsa(optimizer=optax.adam(rate), c=optax.constant_schedule(0.1))
        return jspsa.AskTell(START, method=method, steps=3, checkpoint=tmp_path / "run")

    open_with(0.1).tell([1.0, 2.0])
    assert open_with(0.1).result().nit == 1
    with pytest.raises(ValueError, match="differs in method"):
        open_with(0.2)


def flip_a_stored_number(content):
    place = content.index(np.float64(-2).tobytes())
    return content[:place] + b"\x01" + content[place + 1 :]


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda _: b"my notes", lambda b: b[: len(b) // 2], flip_a_stored_number],
)
def test_a_damaged_checkpoint_is_refused_by_name_and_left_alone(tmp_path, damage):
    path = tmp_path / "precious"
    minimize(checkpoint=path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(ValueError, match="precious is damaged"):
        minimize(checkpoint=path)
    assert path.read_bytes() == damaged


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "run", "w") as archive:
        archive.writestr("header.json", '{"kind": "checkpoint", "format_version": 99}')
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        minimize(checkpoint=tmp_path / "run")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    run = jspsa.AskTell(START, checkpoint=tmp_path / "run", **OPTIONS)
    before = (tmp_path / "run").read_bytes()
    monkeypatch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError("disk full")))
    with pytest.raises(OSError, match="disk full"):
        run.tell([1.0, 2.0])
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize("name", ["spsa", "auto", "newton_spsa"])
def test_format_1_resumes(tmp_path, stored_files, name):
    """Each file was written by ``minimize(Simulator(151, KeyboardInterrupt), method=...)``."""
    shutil.copy(stored_files / f"checkpoint-1-{name}.npz", tmp_path / "run")
    rest = Simulator()
    result = minimize(rest, method=METHOD if name == "spsa" else name, checkpoint=tmp_path / "run")
    assert result.success and rest.calls == result.nfev - 151
    assert result.x @ result.x < 0.05
