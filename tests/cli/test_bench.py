import json

import pytest

from jspsa.cli import main
from jspsa.studies import throughput


def test_writes_a_table_json_and_a_plot(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(throughput, "measure_apart", throughput.measure)
    sizes = ["--replications", "2", "--dimensions", "2", "3", "--fixed-replications", "2"]
    files = ["--json", str(tmp_path / "b.json"), "--plot", str(tmp_path / "b.png")]
    assert main(["bench", "--methods", "spsa", "--budget", "200", *sizes, *files]) == 0
    assert "measurements/s" in capsys.readouterr().out
    saved = json.loads((tmp_path / "b.json").read_text())
    assert [(row["replications"], row["dimension"]) for row in saved["rows"]] == [(2, 2), (2, 3)]
    for row in saved["rows"]:
        assert row["measurements/s"] * row["run, s"] == pytest.approx(400, abs=2)
        assert row["peak MB"] > 0 and row["median normalized loss"] < 0.1
    assert {"devices", "processor", "jax"} <= saved["machine"].keys()
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")


def test_a_missing_device_is_reported_from_its_own_process(capsys):
    assert main(["bench", "--device", "cpu:7"]) == 2
    assert "no device 'cpu:7'" in capsys.readouterr().err
