import json
import re

import pytest

from jspsa.cli import main


def test_the_demo_shows_the_saving_the_default_and_the_speed(tmp_path, capsys):
    table, plot = tmp_path / "demo.json", tmp_path / "demo.png"
    assert main(["demo", "--replications", "8", "--json", str(table), "--plot", str(plot)]) == 0
    fdsa, spsa, default = json.loads(table.read_text())["rows"]
    assert spsa["saving"] == pytest.approx(fdsa["measurements"] / spsa["to match FDSA"])
    assert 5 < spsa["saving"] < 80  # Asymptotically it is the dimension, 20.
    assert default["loss left"] < 0.01 and default["failures"] == 0
    assert re.search(r"0\.32 million measurements .* million a second", capsys.readouterr().out)
    assert plot.read_bytes().startswith(b"\x89PNG")
