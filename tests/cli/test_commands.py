import csv
import json
import shlex
import subprocess
import sys

import pytest

import jspsa
from jspsa.cli import main
from jspsa.cli.values import read_methods
from jspsa.studies import EXPERIMENTS

MODEL = """
import numpy as np
from model_constants import TARGET

x0 = [0.0, 0.0]

def exact(x):
    return float(np.sum((x - TARGET) ** 2))

def simulate(x, seed):
    return exact(x) + 0.01 * np.random.default_rng(seed).normal()

def broken(x, seed):
    raise ValueError("the solver\\ndid not start")

def interrupted(x, seed):
    raise KeyboardInterrupt
"""
METHODS = """
import jspsa

ready = jspsa.methods.spsa(a=0.5, c=0.1)

def heavy(a=0.1):
    return jspsa.methods.spsa(a=a, c=0.1)

def forgetful():
    jspsa.methods.spsa()
"""
GIVEN = "-m spsa:a=0.5,c=0.1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "model_constants.py").write_text("TARGET = 3\nidentity = lambda x: x")
    (tmp_path / "mine.py").write_text(METHODS)
    (tmp_path / "typo.py").write_text("def f(:")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def run(line):
    return main(shlex.split(line))


def test_the_module_runs_as_a_command():
    output = subprocess.check_output([sys.executable, "-m", "jspsa", "--version"], text=True)
    assert output.strip() == f"jspsa {jspsa.__version__}"


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_experiment_is_listed_and_has_help(name, capsys):
    assert run("study") == 0
    assert name in capsys.readouterr().out
    with pytest.raises(SystemExit, match="0"):
        run(f"study {name} --help")
    assert "--replications" in capsys.readouterr().out


def test_a_study_prints_and_writes_ours_beside_the_published(folder, capsys):
    assert run("study momentum --momentum 0.4 --json a.json --csv a.csv --plot a.svg") == 0
    output = capsys.readouterr().out
    assert output.count("3.73e-4") == 3 and "This run has 0.4" in output
    saved = json.loads((folder / "a.json").read_text())
    assert saved["rows"][3]["mean"] == pytest.approx(saved["rows"][3]["published"], 2e-3, abs=0)
    assert len(saved["studies"][1]["scores"]) == 50
    assert saved["studies"][1]["settings"]["method"]["momentum"] == 0.4
    rows = list(csv.DictReader((folder / "a.csv").read_text().splitlines()))
    assert [float(row["mean"]) for row in rows] == [row["mean"] for row in saved["rows"]]
    assert "<svg" in (folder / "a.svg").read_text()


def test_compare_on_a_built_in_problem_is_the_librarys(folder, capsys):
    line = f"compare sphere -p 2 {GIVEN} spsa:a=0.01,c=0.1 --budget 2e2 --replications 8 --seed 3"
    assert run(f"{line} --json a.json --latex a.tex --plot a.png --plot-kind paths") == 0
    assert "minus that of spsa:a=0.5,c=0.1" in capsys.readouterr().out
    methods = [jspsa.methods.spsa(a=a, c=0.1) for a in (0.5, 0.01)]
    problem = jspsa.problems.sphere(2, noise=0.1)
    expected = jspsa.analysis.compare(problem, methods=methods, budget=200, replications=8, key=3)
    first, second = json.loads((folder / "a.json").read_text())["rows"]
    assert (first["mean"], first["difference"]) == (expected["spsa #1"].score.mean, None)
    assert second["difference"] == expected.difference("spsa #2", "spsa #1").mean
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")
    assert r"\begin{tabular}" in (folder / "a.tex").read_text()


@pytest.mark.parametrize(
    ("flags", "expected"), [("", 0), ("--loss model.py:exact --x0 -1 -p 2 --bounds -2 2,5", 1)]
)
def test_compare_on_the_users_simulator(folder, flags, expected):
    line = f"compare model.py:simulate {GIVEN} --budget 200 --replications 2 --json a.json {flags}"
    assert run(line) == 0
    [row] = json.loads((folder / "a.json").read_text())["rows"]
    assert row["mean"] == pytest.approx(expected, abs=0.2)
    assert ("fresh" in row["metric"]) == (not flags)


def test_compare_takes_methods_from_the_users_file(folder):
    own = "mine.py:ready mine.py:heavy:a=0.5,mine.py:heavy"
    assert run(f"compare sphere -p 2 {GIVEN} {own} --budget 200 --replications 8 --json a") == 0
    given, ready, made, other = (r["mean"] for r in json.loads((folder / "a").read_text())["rows"])
    assert given == ready == made != other


def test_methods_are_read_with_their_options():
    found = read_methods(["rdsa:a=1,perturbation=gaussian,average=true,fdsa", "random-search"])
    assert list(found) == ["rdsa:a=1,perturbation=gaussian,average=true", "fdsa", "random-search"]
    assert next(iter(found.values())).average == 0.5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare spere", "Did you mean 'sphere'"),
        ("compare sphere -m spas", "Did you mean 'spsa'"),
        ("compare sphere -m spsa:momentun=0.5", "Did you mean 'momentum'"),
        ("compare sphere -m spsa:a=-1", "`a` must be finite and positive"),
        ("compare sphere -m spsa:a", "Give `a` one value"),
        ("compare sphere -m spsa spsa", "listed twice"),
        ("compare sphere -m fdsa:a=1,c=1 --budget 5", "for method 'fdsa:a=1,c=1' on 'sphere'"),
        ("compare sphere -m mine.py", "like model.py:my_method"),
        ("compare sphere -m mine.py:redy", "Did you mean 'ready'"),
        ("compare sphere -m mine.py:ready:a=1", "make it a function"),
        ("compare sphere -m mine.py:forgetful", "must return a method"),
        ("compare sphere -m mine.py:heavy:a=-1", "(at line 7 of mine.py)"),
        ("compare sphere --baseline other", "Unknown baseline"),
        ("compare sphere --x0 1 2 -p 3", "has 2 parameters, but -p is 3"),
        ("compare sphere --plot a.png --plot-kind paths", "needs 2 parameters"),
        ("compare sphere --plot-kind spread", "needs --plot"),
        ("compare model.py", "like model.py:loss"),
        ("compare absent.py:f", "no file absent.py"),
        ("compare typo.py:f", "not valid Python"),
        ("compare model.py:simulat", "Did you mean 'simulate'"),
        ("compare model_constants.py:identity", "needs a start"),
        ("compare model.py:simulate --noise 1", "built-in problems only"),
        (f"compare model.py:broken {GIVEN}", "the solver did not start (at line 14 of model.py)"),
        ("compare model.py:broken --csv absent/a.csv", "folder absent does not exist"),
        ("compare model.py:broken --csv a --json ./a", "both name"),
        ("compare model.py:broken --plot a.doc", "Unknown kind of picture 'doc'"),
        ("study momentum --json .", "it is a folder"),
        ("study momentum --momentum 1", "in [0, 1)"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(line, message, capsys):
    assert run(line) == 2
    output = capsys.readouterr()
    assert message in output.err
    assert (output.out, output.err.count("\n")) == ("", 1)


def test_traceback_and_interruption(capsys):
    with pytest.raises(ValueError, match="solver"):
        run(f"--traceback compare model.py:broken {GIVEN}")
    problems = "model.py:simulate model.py:interrupted"
    assert run(f"compare {problems} {GIVEN} --budget 20 --replications 2") == 130
    assert "These rows had finished:\nLoss" in capsys.readouterr().out
