import argparse
import csv
from collections import Counter

import numpy as np
import pytest

from jspsa.cli import ecg


def run(*words):
    parser = argparse.ArgumentParser()
    ecg.add_parser(parser.add_subparsers())
    arguments = parser.parse_args(["ecg", *map(str, words)])
    arguments.run(arguments)


def test_the_example_ecg_needs_no_record(capsys):
    run("--stop", 30, "--classes", 2)
    output = capsys.readouterr().out
    assert "Leads MLII at 360 Hz" in output
    assert "detected beats of 33 dimensions" in output


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # wfdb 4.3 with pandas 3.1.
def test_classes_and_outliers_are_printed_written_and_drawn(tmp_path, capsys):
    import wfdb

    time = np.arange(30 * 250) / 250
    width = np.where(time.astype(int) % 3 == 2, 0.04, 0.012)
    signal = np.exp(-(((time % 1 - 0.5) / width) ** 2) / 2)
    signal += np.random.default_rng(0).normal(0, 0.05, len(time))
    signal[2630:2640] += 2
    signal[5125] = np.nan
    wfdb.wrsamp("rec", 250, ["mV"], ["II"], signal[:, None], fmt=["16"], write_dir=tmp_path)
    samples = np.r_[3, 125 + 250 * np.arange(30)]
    wfdb.wrann("rec", "atr", samples, list("N" + "NNV" * 10), write_dir=tmp_path)

    table, picture = tmp_path / "beats.csv", tmp_path / "classes.svg"
    run(tmp_path / "rec.hea", "--classes", 2, "--csv", table, "--plot", picture)
    output = capsys.readouterr().out
    for text in (
        "1 at the record's edge, 1 in gaps (annotated N 1, V 1)",
        "N 19",
        "V 9",
        ": 1.000",
        "Outliers: 1",
    ):
        assert text in output
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [int(row["sample"]) for row in rows] == samples.tolist()
    assert (rows[11]["seconds"], rows[11]["status"]) == ("10.5000", "outlier")
    assert Counter(row["class"] for row in rows) == {"0": 19, "1": 9, "": 3}
    assert "class 1 (9)" in picture.read_text()


def test_a_csv_file_is_read_at_its_rate_and_what_is_left_out_is_said(tmp_path, capsys):
    time, path = np.arange(20 * 250) / 250, tmp_path / "ecg.csv"
    signal = np.exp(-(((time % 1 - 0.5) / 0.012) ** 2)) * (abs(time - 10) > 3)
    np.savetxt(path, np.c_[signal, np.sin(time)], "%.3f", ";", header="II;Resp")
    with pytest.raises(ValueError, match="is the recording itself"):
        run(path, "--rate", 250, "--csv", path)
    run(path, "--rate", 250, "--classes", 1)
    output = capsys.readouterr().out
    for text in ("II at 250 Hz", "not used: Resp", "14 detected", "No beats from 6.5 s to 13.5 s"):
        assert text in output


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["nowhere/100"], "header nowhere/100.hea is missing"),
        (["--leads", "V9"], "Unknown lead 'V9'"),
        (["--stop", 1.5], r"fewer beats \(\d\) than classes \(4\)"),
        (["--csv", "nowhere/beats.csv"], "folder nowhere does not exist"),
    ],
)
def test_bad_arguments_are_named(words, message):
    with pytest.raises((ValueError, OSError), match=message):
        run(*words)
