import sys

import pytest
from rich.console import Console

from jspsa.run import progress


@pytest.fixture
def notebook_without_widgets(monkeypatch):
    monkeypatch.setattr("rich.console.Console", lambda **_: Console(force_jupyter=True))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)


@pytest.mark.parametrize(("show", "warnings"), [(None, 0), (True, 1)])
def test_a_notebook_without_widgets_warns_only_if_a_bar_was_asked_for(
    notebook_without_widgets, recwarn, show, warnings
):
    with progress.ProgressBar("spsa", 10, show) as bar:
        bar.advance(5)
    assert ["pip install ipywidgets" in str(each.message) for each in recwarn] == [True] * warnings
