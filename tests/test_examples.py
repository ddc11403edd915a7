"""Every example in the README, the docs and the notebooks runs. Docstrings run as doctests."""

import re
import sys
import types
from pathlib import Path

import matplotlib
import nbformat
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def run_blocks(tmp_path, monkeypatch):
    def run(path, blocks):
        module = types.ModuleType("example")
        monkeypatch.setitem(sys.modules, "example", module)
        for number, block in enumerate(blocks, start=1):
            exec(compile(block, f"{path.name}, block {number}", "exec"), vars(module))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JSPSA_SMALL", "1")
    monkeypatch.setattr(pyplot, "show", lambda: None)
    matplotlib.use("agg")
    yield run
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
)
def test_page_runs(page, run_blocks):
    run_blocks(page, python_blocks(page))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_runs_and_stores_no_output(path, run_blocks):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert cells and not any(cell.outputs for cell in cells)
    run_blocks(path, [cell.source for cell in cells])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
