import dataclasses
import decimal
import pathlib
import shutil
import signal
import subprocess
import sys
import zipfile
from unittest import mock

import jax
import numpy as np
import optax
import pandas
import pytest
from scipy import sparse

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
def test_a_run_keeps_others_out_until_it_is_killed_and_then_resumes_to_the_same_answer(tmp_path):
    script = """
import os, signal, time, numpy as np, jspsa
from jspsa._core.archive import read_archive
def simulator(x, seed):
    if read_archive("run", "checkpoint", 99)["t"] > 0:
        print("under way", flush=True)
        input()
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.05)
    return float(x @ x) + 0.01 * np.random.default_rng(seed).normal()
method = jspsa.methods.spsa(a=0.2, c=0.1, momentum=0.3, average=True)
jspsa.minimize(
    simulator, [1, -2], method=method, budget=300, history=4, bounds=(-3, 3), checkpoint="run"
)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as process:
        assert process.stdout.readline() == b"under way\n"
        with pytest.raises(ValueError, match="in use by another run"):
            minimize(checkpoint=tmp_path / "run")
        process.communicate(b"\n", timeout=300)
    assert process.returncode == -signal.SIGKILL
    rest = Simulator()
    assert_same(minimize(rest, checkpoint=tmp_path / "run"), minimize())
    assert 0 < rest.calls < 300


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"key": 1}, "key"),
        ({"budget": 200}, "budget"),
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


@dataclasses.dataclass(slots=True)
class Config:
    rate: float
    rng: np.random.Generator = dataclasses.field(default_factory=np.random.default_rng)


ARGUMENTS = {
    "float": float,
    "bool": bool,
    "string": lambda n: f"site {n}",
    "path": lambda n: pathlib.Path(f"{n}.csv"),
    "dict key": lambda n: {f"k{n}": 1},
    "nesting": lambda n: [[1], 2] if n else [1, [2]],
    "shape": lambda n: np.zeros((2, 3) if n else (3, 2)),
    "set": lambda n: {"a", "b", n},
    "decimal": decimal.Decimal,
    "object": Config,
    "object array": lambda n: np.array([str(n), None]),
    "data frame": lambda n: pandas.DataFrame({"y": [1.0, n]}),
    "sparse": lambda n: sparse.csr_array([[1.0, n]]),
    "closure": lambda n: lambda x: n * x,
}


@pytest.mark.parametrize("make", ARGUMENTS.values(), ids=ARGUMENTS)
def test_other_args_of_any_kind_are_refused_and_equal_ones_resume(tmp_path, make):
    def run(argument):
        options = {"args": (argument,), "budget": 4, "checkpoint": tmp_path / "run"}
        return minimize(lambda x, _: float(x @ x), history=None, **options)

    assert_same(run(make(0)), run(make(0)))
    with pytest.raises(ValueError, match="differs in args"):
        run(make(1))


def test_a_resumed_run_goes_the_way_it_began_and_makes_no_trial(tmp_path):
    calls = []

    def loss(x):
        calls.append(x)
        return x @ x

    paused = minimize(loss, checkpoint=tmp_path / "run", callback=lambda now: now.nit == 9)
    calls.clear()
    assert minimize(loss, checkpoint=tmp_path / "run").nfev == len(calls) + 2 * paused.nit
    # Release 0.1 compiled plain operators whatever the start.
    minimize(lambda x: x @ x, checkpoint=tmp_path / "old", jit=True, callback=lambda now: True)
    assert minimize(lambda x: x @ x, checkpoint=tmp_path / "old").compiled


def test_two_live_runs_on_one_file_are_refused(tmp_path):
    def intrude(_):
        with pytest.raises(ValueError, match="in use by another run"):
            jspsa.AskTell(START, checkpoint=tmp_path / "." / "run", **OPTIONS)
        return True

    assert minimize(checkpoint=tmp_path / "run", callback=intrude).status == Status.CALLBACK
    first, second = (jspsa.AskTell(START, checkpoint=tmp_path / "run", **OPTIONS) for _ in "12")
    first.tell([1.0, 2.0])
    saved = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match="Another run has saved"):
        second.tell([3.0, 4.0])
    assert (tmp_path / "run").read_bytes() == saved and second.result().nit == 1


def test_a_full_disk_loses_no_result_and_hides_no_exception(tmp_path, monkeypatch):
    def run(name, simulator):
        def loss(x, seed):
            monkeypatch.setattr("os.fsync", mock.Mock(side_effect=OSError("disk full")))
            return simulator(x, seed)

        monkeypatch.undo()
        return minimize(loss, checkpoint=tmp_path / name)

    with pytest.warns(RuntimeWarning, match="could not save.*disk full"):
        assert_same(run("whole", Simulator()), minimize())
        assert run("stopped", Simulator(9, KeyboardInterrupt)).nfev == 9
    with pytest.raises(ZeroDivisionError, match="could not save") as caught:
        run("broken", Simulator(9, ZeroDivisionError))
    assert caught.value.result.nfev == 9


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
    with pytest.raises(OSError, match="disk full") as caught:
        run.tell([1.0, 2.0])
    assert caught.value.result.nit == 1
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize("name", ["spsa", "auto", "newton_spsa"])
def test_format_1_resumes(tmp_path, stored_files, name):
    """Each file was written by ``minimize(Simulator(151, KeyboardInterrupt), method=...)``."""
    shutil.copy(stored_files / f"checkpoint-1-{name}.npz", tmp_path / "run")
    rest = Simulator()
    result = minimize(rest, method=METHOD if name == "spsa" else name, checkpoint=tmp_path / "run")
    assert result.success and rest.calls == result.nfev - 151
    assert result.x @ result.x < 0.05


@pytest.mark.parametrize("version", [1, 2])
def test_with_given_gains_each_format_ends_as_an_unbroken_run(tmp_path, stored_files, version):
    shutil.copy(stored_files / f"checkpoint-{version}-spsa.npz", tmp_path / "run")
    resumed, unbroken = minimize(checkpoint=tmp_path / "run"), minimize()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), resumed, unbroken)


def test_a_run_that_diverged_before_a_pause_is_still_no_success(tmp_path):
    options = {"method": jspsa.methods.spsa(a=99, alpha=0, c=0.1), "checkpoint": tmp_path / "run"}
    minimize(Simulator(41, KeyboardInterrupt), np.full(1, 0.1), **options)
    assert minimize(x0=np.full(1, 0.1), **options).status == Status.DIVERGED
