"""Every example in the README, the docs and the notebooks runs. Docstrings run as doctests."""

import os
import re
import shlex
import sys
import tomllib
import types
from pathlib import Path

import matplotlib
import nbformat
import pytest
from matplotlib import pyplot

import jspsa
from jspsa import cli

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
#: These need a GPU, the reader's own files or many minutes, so only their flags are checked.
NOT_RUN = re.compile(r"jspsa (bench --device gpu|ecg [^-]|study second-order)")
#: A later flag overrides an earlier one.
SMALLER = {"study": "--replications 2", "compare": "--replications 2", "ecg": "--stop 30"}


def for_each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


def blocks_of(page, *languages):
    return [block for block in BLOCK.findall(page.read_text()) if block[0] in languages]


def commands_of(block):
    return [shlex.split(line, comments=True) for line in block.splitlines()]


@pytest.fixture
def run_blocks(tmp_path, monkeypatch):
    def run(path, blocks):
        module = types.ModuleType("example")
        monkeypatch.setitem(sys.modules, "example", module)
        for number, (language, block) in enumerate(blocks, start=1):
            if language == "sh":
                for words in commands_of(block):
                    if words[:1] == ["jspsa"] and not NOT_RUN.match(shlex.join(words)):
                        assert cli.main([*words[1:], *SMALLER.get(words[1], "").split()]) == 0
            elif named := re.match(r"# (\w+\.(?:py|csv))\n", block):
                Path(named[1]).write_text(block)
            else:
                if "import nnx" in block:  # It can be broken for a while after a release of JAX.
                    pytest.importorskip("flax.nnx", exc_type=ImportError)
                exec(compile(block, f"{path.name}, block {number}", "exec"), vars(module))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JSPSA_SMALL", "1")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(pyplot, "show", lambda: None)
    matplotlib.use("agg")
    yield run
    pyplot.close("all")


@for_each([page for page in PAGES if blocks_of(page, "python", "sh")])
def test_page_runs(path, run_blocks):
    blocks = blocks_of(path, "python", "sh", "text")
    run_blocks(path, [block for block in blocks if block[0] != "text" or block[1][:2] == "# "])


@for_each(PAGES)
def test_no_example_hides_in_another_kind_of_block(path):
    assert {language for language, _ in BLOCK.findall(path.read_text())} <= {
        *("python", "sh", "text", "math")
    }
    assert not re.search("```|~~~", BLOCK.sub("", path.read_text()))


@for_each(PAGES)
def test_commands_name_flags_targets_extras_and_scripts_that_exist(path):
    prose = BLOCK.sub("", path.read_text())
    inline = re.findall(r"`(?:\w+=\w+ )?((?:jspsa|make|pip|python|pytest) [^`]*)`", prose)
    in_blocks = [words for _, block in blocks_of(path, "sh") for words in commands_of(block)]
    for words in [*in_blocks, *map(shlex.split, inline)]:
        match words:
            case ["jspsa", *_] if any(word.isupper() for word in words):
                pass  # A pattern, such as `jspsa compare PROBLEM`.
            case ["jspsa", command] | ["jspsa", command, "--help"]:
                with pytest.raises(SystemExit, match="0"):
                    cli.make_parser().parse_args([command, "--help"])
            case ["jspsa", *arguments]:
                cli.make_parser().parse_args(arguments)
            case ["make", target]:
                assert f"\n{target}:" in (ROOT / "Makefile").read_text()
            case ["pip", "install", what]:
                assert set(re.findall(r"\w+", what.partition("[")[2])) <= EXTRAS.keys()
            case ["python" | "pytest", script, *_]:
                assert script == "-m" or (ROOT / script).exists()
            case _:
                assert not words, f"Nothing checks the command {words}."


@for_each(PAGES)
def test_links_lead_somewhere(path):
    prose = re.sub(r"```.*?```|`.*?`", "", path.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def code_cells(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@for_each(NOTEBOOKS)
def test_notebook_runs(path, run_blocks):
    run_blocks(path, [("python", cell.source) for cell in code_cells(path)])


@for_each(NOTEBOOKS)
def test_notebook_stores_one_clean_run(path):
    cells = code_cells(path)
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(o.output_type == "error" or o.get("name") == "stderr" for o in outputs)
    for output in outputs:
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"(?<![\w.<])/[\w.-]+/|[A-Z]:\\| at 0x", text)  # Paths, addresses.
    assert path.stat().st_size < 200_000


def test_the_citation_names_this_release():
    assert f"\nversion: {jspsa.__version__}\n" in (ROOT / "CITATION.cff").read_text()
