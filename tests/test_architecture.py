"""Imports point one way: between the parts of the package, and within each folder."""

import ast
import graphlib
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jspsa"
FOLDERS = sorted(path.parent for path in PACKAGE.rglob("__init__.py"))
PUBLIC = re.findall(r"^## `(jspsa.*)`", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)


def imports_of(path):
    """Full names, also of what is imported inside a function or only for type checking."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def imports_between_children(folder):
    """For each file and folder in ``folder``, the others there that it imports."""
    prefix = folder.relative_to(ROOT).parts
    children = {path.stem for path in (*folder.glob("*.py"), *FOLDERS) if path.parent == folder}
    graph = {child: set() for child in children}
    for path in folder.rglob("*.py"):
        child = Path(path.relative_to(folder).parts[0]).stem
        for parts in (tuple(name.split(".")) for name in imports_of(path)):
            if parts[: len(prefix)] == prefix and len(parts) > len(prefix):
                target = parts[len(prefix)]
                graph[child] |= {target if target in children else "__init__"} - {child}
    return graph


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: str(folder.relative_to(ROOT)))
def test_no_folder_has_a_circle_of_imports(folder):
    graph = imports_between_children(folder)
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_each_part_imports_only_those_above_it_in_the_manual():
    table = (ROOT / "docs" / "architecture.md").read_text().partition("| Part |")[2]
    cells = re.findall(r"^\| (`.*?) \|", table.partition("\n\n")[0], re.MULTILINE)
    order = ["_version", *re.findall(r"`(\w+)`", " ".join(cells))]
    graph = imports_between_children(PACKAGE)
    assert set(graph) - set(order) == {"__init__", "__main__", "_pickled"}
    for place, part in enumerate(order):
        assert graph[part] <= set(order[:place]), part


def test_nothing_imports_private_jax_or_goes_past_the_door_of_a_component():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0]
        for name in imports_of(path):
            inside = re.match(r"jspsa\.(lanes|_eager)\.\w+\.", name)
            assert "._src" not in name and (not inside or inside[1] == part), (path, name)


@pytest.mark.parametrize("module", PUBLIC)
def test_every_public_name_is_in_the_api_page(module):
    page = (ROOT / "docs" / "api.md").read_text()
    section = page.partition(f"## `{module}`\n")[2].partition("\n## ")[0]
    names = importlib.import_module(module).__all__
    assert [name for name in names if not re.search(rf"`{name}\b", section)] == []
