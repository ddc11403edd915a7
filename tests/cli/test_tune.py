"""``jspsa tune``, with real processes."""

import csv
import json
import os
import signal
import subprocess
import sys
import threading
import time

import pytest
from distributed import LocalCluster

from jspsa import cli
from jspsa.cli.parameter_file import Parameter, read_parameters
from jspsa.cli.program import Program

BOWL = """import random, sys, time
given = dict(word.split("=") for word in sys.argv[1:])
chance = random.Random(int(given["seed"]))
time.sleep(float(given.get("wait", 0)))
if chance.random() < 0.05:
    sys.exit("=it broke")
loss = (float(given["speed"]) - 3) ** 2 + (int(given["n"]) - 9) ** 2 / 9
print("loss:", loss + chance.gauss(0, 0.01))
"""
TABLE = "name,start,low,high,whole\nspeed,1.5,0,10,no\nn,4,1,30,yes\n"
PARAMETERS = [
    Parameter("speed", 1.5, 0, 10, False, False, None),
    Parameter("n", 4, 1, 30, True, False, None),
]
PYTHON = [sys.executable, "-S"]


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bowl.py").write_text(BOWL)
    (tmp_path / "params.csv").write_text(TABLE)
    words = ["--", *PYTHON, str(tmp_path / "bowl.py"), "{params}", "seed={seed}"]
    return lambda flags, *more: ["tune", "params.csv", *flags.split(), *words, *more]


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def wait_for_rows(path, count):
    for _ in range(3000):
        if len(rows_of(path)) >= count:
            return
        time.sleep(0.05)
    raise TimeoutError


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "\ufeffsep=;\nName;Value;Min;Max;Integer;\n\nspeed;1,5;0;10;;\n;;;;\nn;4;1;30;x\n".encode(),
        b'# mine\nwhole,name,start,low,high\rFALSE,speed,"1,5",0,1e1\rTRUE,n,4,1,30',
        b"speed, float, 1.5, 0.0, 10.0, 0.5, 0.002\nn, int, 4.0, 1.0, 30.0, 2.0, 0.002\n",
    ],
)
def test_files_are_read_as_people_save_them(content, tmp_path):
    (tmp_path / "p").write_bytes(content)
    assert read_parameters(tmp_path / "p")[0] == PARAMETERS


def test_fishtests_input_is_whole_numbers(tmp_path):
    (tmp_path / "p").write_text("n,4,1,30,1.5,0.0020\n")
    assert read_parameters(tmp_path / "p") == (PARAMETERS[1:], True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "lists no parameters"),
        (TABLE + "n,1,0,2,no", "Line 4 .* listed twice"),
        (TABLE + "m,5,0,2,no", "Line 4 .* from 0 to 2"),
        (TABLE + "m,1,5,0,2,no", "6 cells"),
        (TABLE + 'm,1,0,"1,200"', "Write 1.200 or 1200"),
        (TABLE + "m,one,0,2", "not a number"),
        (TABLE.replace("whole", "hole"), "hole"),
    ],
)
def test_a_bad_file_is_refused_by_line(text, message, tmp_path):
    (tmp_path / "p").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_parameters(tmp_path / "p")


def test_names_and_values_stay_text():
    program = Program(
        ["-a={a; b}", "{rival.a; b}", "{seed}{other}", "{params}"], {"a; b": True}, None
    )
    assert program.filled({"a; b": 2.0}, {"a; b": 3.0}, 7) == ["-a=2", "3", "7{other}", "a; b=2"]
    with pytest.raises(ValueError, match=r"does not use \{b\}"):
        Program(["{a}"], {"a": True, "b": True}, None).check(paired=False)


def test_a_time_out_ends_the_children_too(tmp_path):
    child = f"import time; time.sleep(2); open({str(tmp_path / 'alive')!r}, 'w')"
    parent = f"import subprocess; subprocess.run({[*PYTHON, '-c', child]})"
    assert "timed out" in Program([*PYTHON, "-c", parent], {}, 0.7).alone({}, 0).reason
    time.sleep(2.5)
    assert not (tmp_path / "alive").exists()


def test_it_stops_if_the_first_runs_all_fail(command, capsys, tmp_path):
    (tmp_path / "bowl.py").write_text("print('licence expired')")
    assert cli.main(command("--budget 100")) == 2
    assert "printed no number last; output: licence expired" in capsys.readouterr().err


def test_a_killed_run_goes_on_and_writes_its_files(command, tmp_path):
    flags = "--workers 4 --checkpoint run.npz --log log.csv --json out.json --plot out.png"
    process = subprocess.Popen([sys.executable, "-m", "jspsa", *command(f"--budget 200 {flags}")])
    wait_for_rows(tmp_path / "log.csv", 60)
    process.send_signal(signal.SIGKILL)
    process.wait()
    assert cli.main(command(f"--budget 300 {flags}")) == 0
    found, rows = json.loads((tmp_path / "out.json").read_text()), rows_of(tmp_path / "log.csv")
    assert found["x"] == {"speed": pytest.approx(3, abs=0.4), "n": pytest.approx(9, abs=1)}
    assert len({row["id"] for row in rows}) == pytest.approx(found["nfev"], abs=4)
    assert any("=it broke" in row["failure"] for row in rows) and (tmp_path / "out.png").exists()


def test_a_dask_worker_may_die_on_the_way(command, tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with LocalCluster(
        n_workers=2, threads_per_worker=2, worker_dashboard_address="127.0.0.1:0", **local
    ) as cluster:

        def kill_one():
            wait_for_rows(tmp_path / "log.csv", 30)
            os.kill(cluster.workers[0].pid, signal.SIGKILL)

        killer = threading.Thread(target=kill_one)
        killer.start()
        flags = "--budget 150 --workers 4 --log log.csv --json out.json"
        flags += f" --dask {cluster.scheduler_address}"
        assert cli.main(command(flags, "wait=0.02")) == 0
        killer.join()
    assert json.loads((tmp_path / "out.json").read_text())["fun"] < 1
